"""A cohort in Parquet, on two worker processes of 2 GB each. It needs 9 GB of temporary disk."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best, duration, in_new_process, own_peak_memory, table

import fastmatch as fm

COLUMNS = [f"x{at}" for at in range(50)]
PARTITION_ROWS = 250_000


def _write(folder: Path, partitions: int) -> None:
    rng = np.random.default_rng(0)
    to_arm, to_outcome = rng.normal(0, 0.1, (3, 50)), rng.normal(size=50)
    for at in range(partitions):
        x = rng.standard_normal((50, PARTITION_ROWS))
        arm = (to_arm @ x + rng.gumbel(size=(3, PARTITION_ROWS))).argmax(0)
        y = to_outcome @ x + arm + rng.standard_normal(PARTITION_ROWS)
        frame = pd.DataFrame({"y": y, "arm": arm, **dict(zip(COLUMNS, x, strict=True))})
        frame.to_parquet(folder / f"{at:03}.parquet", compression=None, use_dictionary=False)


def measure(folder: str, partitions: int, where: str) -> None:
    """Print one row of the table. The scheduler runs in this process, so its memory counts as the caller's."""
    files = sorted(map(str, Path(folder).iterdir()))[:partitions]
    found = []

    def run(read: object, files: list[str] = files) -> None:
        found.append(fm.estimate("y", "arm", COLUMNS, data=read(files), reference=0))  # type: ignore[operator]

    if where == "memory":
        run(pd.read_parquet, files[:1])
        seconds, workers = best(lambda: run(pd.read_parquet), 0), ""
    else:
        import dask.dataframe as dd
        from distributed import Client, LocalCluster

        settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
        settings |= {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        with LocalCluster(**settings) as cluster, Client(cluster) as client:
            run(dd.read_parquet, files[:2])
            time.sleep(1)
            seconds = best(lambda: run(dd.read_parquet), 0, 2 if partitions < 20 else 1)
            workers = f"{max(client.run(own_peak_memory).values()) / 1e9:.2f} GB"
    effect = f"{found[-1].means[1] - found[-1].means[0]:.10f}"
    print(
        f"{partitions * PARTITION_ROWS:,}",
        where,
        duration(seconds),
        f"{own_peak_memory() / 1e9:.2f} GB",
        workers,
        effect,
        sep="|",
    )


def cluster() -> str:
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), 80)
        cases = [(folder, 8, "memory"), (folder, 8, "Dask"), (folder, 80, "Dask")]
        rows = [in_new_process(f"import cluster; cluster.measure{case!r}").strip().split("|") for case in cases]
    return table(
        ["rows × 50 covariates", "run on", "time, with reading", "caller's peak", "a worker's peak", "effect"], rows
    )
