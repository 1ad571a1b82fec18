"""How time and memory grow with rows, arms and threads."""

from functools import partial

from assembled import WORKLOADS, cohort
from timing import (
    DOCS,
    THREADS,
    best,
    best_in_turns,
    duration,
    in_new_process,
    own_peak_memory,
    reset_peak_memory,
    table,
)

import fastmatch as fm


def measure(size: int, arms: int, columns: int, method: str) -> None:
    """Print seconds, and the peak memory above the input as a multiple of the covariate matrix."""
    y, arm, x = cohort(size, arms, columns)
    fm.estimate(*cohort(3_000, 3, 10), method=method, reference=0)
    reset_peak_memory()
    before = own_peak_memory()
    seconds = best(
        partial(fm.estimate, y, arm, x, method=method, reference=0, variance_matches=1), 2, 1 if arms > 3 else 2
    )
    print(seconds, (own_peak_memory() - before) / x.nbytes)


def _measured(*case: int | str) -> list[float]:
    return list(map(float, in_new_process(f"import growth; growth.measure{case!r}").split()))


def growth() -> str:
    from matplotlib.figure import Figure

    sizes, rows = [10**power for power in range(4, 8)], []
    figure = Figure((5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for method, style in (("vector", "o-"), ("gps", "s--")):
        seconds, memory = zip(*(_measured(size, 3, 10, method) for size in sizes), strict=True)
        axes.loglog(sizes, seconds, style, label=method)
        rows.append([method, *map(duration, seconds), f"{seconds[-1] / seconds[-2]:.1f}", f"{memory[-1]:.2f}"])
    axes.set(xlabel="Rows (3 arms, 10 covariates, ATT)", ylabel="Seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "images" / "scaling.png", dpi=130)
    header = ["method", *(f"{size:,} rows" for size in sizes), "last step", "memory over X"]
    wide = duration(_measured(100_000, 50, 200, "gps")[0])
    return table(header, rows) + f"\n\n100,000 rows with 50 arms and 200 covariates (gps, ATT) take {wide}."


def threads() -> str:
    from stages import compute_loop

    rows = [["a pure compute loop", "", "", f"{compute_loop(THREADS) / compute_loop(1):.2f}"]]
    for name, (size, arms, columns, method, reference) in list(WORKLOADS.items())[1:]:
        call = partial(
            fm.estimate, *cohort(size, arms, columns), method=method, reference=reference, variance_matches=1
        )
        one, several = best_in_turns([partial(call, threads=count) for count in (1, THREADS)], 2)
        rows.append([name, duration(one), duration(several), f"{one / several:.2f}"])
    return table(["workload", "1 thread", f"{THREADS} threads", "speed-up"], rows)
