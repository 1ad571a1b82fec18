"""What hazard ratios cost as the arms grow in number, and what the check for bias and the correction add.

Times are processor time on one thread, as multiples of an uncorrected estimate on the same match.

Usage: python benchmarks/speed/hazard_ratios.py
"""

import time
import warnings
from collections.abc import Callable

import numpy as np

import fastmatch as fm

SIZES = [(3, 3_000), (30, 3_000), (3, 30_000), (30, 30_000)]  # arms and rows


def processor_seconds(call: Callable[[], object], runs: int = 2) -> float:
    """The quickest run, so that the first may load the kernels."""
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return min(seconds)


def print_costs(arms: int, rows: int) -> None:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, 2))
    design = fm.match(rng.integers(0, arms, rows), x, threads=1)
    event_time = rng.exponential(np.exp(x[:, 0] / 2))
    follow_up = (np.minimum(event_time, 2), event_time < 2)

    def curves_and_ratios(**options: object) -> object:
        survival = design.survival(*follow_up, **options)
        return survival.curves, survival.hazard_ratios()

    calls = {"hazard ratios": lambda: design.survival(*follow_up).hazard_ratios()}
    if arms == 3:
        calls["with curves"] = curves_and_ratios
        calls["with curves, boosted"] = lambda: curves_and_ratios(correction="boosted")
    plain = processor_seconds(lambda: design.estimate(event_time, correction=None), runs=3)
    costs = "; ".join(f"{name} {processor_seconds(call) / plain:.0f}" for name, call in calls.items())
    print(f"{arms} arms, {rows:,} rows: plain estimate {1000 * plain:.1f} ms; {costs}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for arm_count, row_count in SIZES:
        print_costs(arm_count, row_count)
