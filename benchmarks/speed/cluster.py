"""A cohort in Parquet, on two worker processes of 2 GB each. It needs 9 GB of temporary disk."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best, duration, in_new_process, peak_memory, table

import fastmatch as fm

COLUMNS = [f"x{column}" for column in range(50)]
PARTITION_ROWS = 250_000
FEW_PARTITIONS, MANY_PARTITIONS = 8, 80


def write_cohort(folder: Path, partitions: int) -> None:
    rng = np.random.default_rng(0)
    arm_slopes = rng.normal(0, 0.1, (3, len(COLUMNS)))
    outcome_slopes = rng.normal(size=len(COLUMNS))
    for partition in range(partitions):
        x = rng.standard_normal((len(COLUMNS), PARTITION_ROWS))
        arm = (arm_slopes @ x + rng.gumbel(size=(3, PARTITION_ROWS))).argmax(0)
        y = outcome_slopes @ x + arm + rng.standard_normal(PARTITION_ROWS)
        frame = pd.DataFrame({"y": y, "arm": arm, **dict(zip(COLUMNS, x, strict=True))})
        frame.to_parquet(folder / f"{partition:03}.parquet", compression=None, use_dictionary=False)


def print_row(folder: str, partitions: int, run_on: str) -> None:
    """Print one row of the table. The scheduler runs in this process, so its memory counts as the caller's."""
    files = sorted(map(str, Path(folder).iterdir()))[:partitions]
    results = []

    def analyse(read_parquet: Callable[[list[str]], pd.DataFrame], paths: list[str]) -> None:
        results.append(fm.estimate("y", "arm", COLUMNS, data=read_parquet(paths), reference=0))

    if run_on == "memory":
        analyse(pd.read_parquet, files[:1])  # loads the kernels
        seconds = best(lambda: analyse(pd.read_parquet, files), seconds=0)
        worker_peak = ""
    else:
        import dask.dataframe as dd
        from distributed import Client, LocalCluster

        settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
        settings |= {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        with LocalCluster(**settings) as local_cluster, Client(local_cluster) as client:
            analyse(dd.read_parquet, files[:2])  # loads the kernels on the workers
            time.sleep(1)
            runs = 2 if partitions <= FEW_PARTITIONS else 1
            seconds = best(lambda: analyse(dd.read_parquet, files), seconds=0, least=runs)
            worker_peak = f"{max(client.run(peak_memory).values()) / 1e9:.2f} GB"
    caller_peak = f"{peak_memory() / 1e9:.2f} GB"
    effect = f"{results[-1].means[1] - results[-1].means[0]:.10f}"
    print(f"{partitions * PARTITION_ROWS:,}", run_on, duration(seconds), caller_peak, worker_peak, effect, sep="|")


def cluster() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_cohort(Path(folder), MANY_PARTITIONS)
        for partitions, run_on in [(FEW_PARTITIONS, "memory"), (FEW_PARTITIONS, "Dask"), (MANY_PARTITIONS, "Dask")]:
            printed = in_new_process(f"import cluster; cluster.print_row({folder!r}, {partitions}, {run_on!r})")
            rows.append(printed.strip().split("|"))
    header = ["rows × 50 covariates", "run on", "time, with reading", "caller's peak", "a worker's peak", "effect"]
    return table(header, rows)
