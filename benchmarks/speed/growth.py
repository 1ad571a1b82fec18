"""How time and memory grow with rows, arms and threads. Times are given as ratios to those of the workloads."""

from functools import partial
from typing import NamedTuple

from assembled import WORKLOADS, cohort
from timing import DOCS, THREADS, best, best_in_turns, duration, in_new_process, peak_memory, reset_peak_memory, table

import fastmatch as fm

SIZES = [10_000, 100_000, 1_000_000, 10_000_000]
UNIT_SIZE = 1_000_000  # Each method's time at this size counts as 1.
MANY_ARMS = (100_000, 50, 200)  # rows, arms and covariates


class Cost(NamedTuple):
    seconds: float
    memory: float  # the peak above the input, as a multiple of the covariate matrix


def print_cost(size: int, arms: int, columns: int, method: str) -> None:
    y, arm, x = cohort(size, arms, columns)
    fm.estimate(*cohort(3_000, 3, 10), method=method, reference=0)  # loads the kernels
    reset_peak_memory()
    memory_before = peak_memory()
    call = partial(fm.estimate, y, arm, x, method=method, reference=0, variance_matches=1)
    seconds = best(call, least=1 if arms > 3 else 2)
    print(seconds, (peak_memory() - memory_before) / x.nbytes)


def measure_cost(size: int, arms: int, columns: int, method: str) -> Cost:
    """The cost in a new process, where no earlier case has left memory to reuse."""
    seconds, memory = in_new_process(f"import growth; growth.print_cost({size}, {arms}, {columns}, {method!r})").split()
    return Cost(float(seconds), float(memory))


def plot_growth(relative_times: dict[str, list[float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for (method, times), style in zip(relative_times.items(), ("o-", "s--"), strict=True):
        axes.loglog(SIZES, times, style, label=method)
    axes.set(xlabel="Rows (3 arms, 10 covariates, ATT)", ylabel="Time over that of a million rows")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "images" / "scaling.png", dpi=130)


def growth() -> str:
    rows = []
    relative_times = {}
    for method in ("vector", "gps"):
        costs = {size: measure_cost(size, 3, 10, method) for size in SIZES}
        relative_times[method] = [cost.seconds / costs[UNIT_SIZE].seconds for cost in costs.values()]
        rows.append([method, *(f"{ratio:.3g}" for ratio in relative_times[method]), f"{costs[SIZES[-1]].memory:.2f}"])
    plot_growth(relative_times)

    size, arms, columns = MANY_ARMS
    seconds = measure_cost(size, arms, columns, "gps").seconds
    many_arms = f"{size:,} rows with {arms} arms and {columns} covariates (gps, ATT) take {duration(seconds)}."
    return table(["method", *(f"{size:,} rows" for size in SIZES), "memory"], rows) + "\n\n" + many_arms


def threads() -> str:
    from stages import compute_loop

    rows = [["a loop of pure arithmetic", f"{compute_loop(THREADS) / compute_loop(1):.2f}"]]
    for name, (size, arms, columns, method, reference) in WORKLOADS.items():
        if name == "paper":  # It is too small to share among threads.
            continue
        y, arm, x = cohort(size, arms, columns)
        call = partial(fm.estimate, y, arm, x, method=method, reference=reference, variance_matches=1)
        serial, parallel = best_in_turns([partial(call, threads=1), partial(call, threads=THREADS)], turns=2)
        rows.append([name, f"{serial / parallel:.2f}"])
    return table(["workload", f"times faster on {THREADS} threads than on 1"], rows)
