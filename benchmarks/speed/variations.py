"""Variations on the workload `million`: other estimators, and awkward data.

The workload's own time stands in the table of workloads. It is timed again here only to divide by, so that both sides
of each ratio come from one run.
"""

import itertools
from functools import partial

import numpy as np
from assembled import WORKLOADS, cohort
from timing import best, best_in_turns, duration, in_new_process, peak_memory, table

import fastmatch as fm

ROWS, ARMS, COLUMNS = WORKLOADS["million"][:3]


def awkward() -> str:
    import pandas as pd
    import polars as pl

    y, arm, x = cohort(ROWS, ARMS, COLUMNS)
    rng = np.random.default_rng(1)
    order = np.lexsort((x[:, 0], arm))
    covariates = {f"x{column}": x[:, column].copy() for column in range(COLUMNS)}
    columns = {"y": y, "arm": arm, **covariates}
    unequal_arm = (0.3 * x[:, :ARMS] + np.log([0.9, 0.05, 0.05]) + rng.gumbel(size=(ROWS, ARMS))).argmax(1)
    heavy_tailed_x = x / np.sqrt(rng.chisquare(2, (ROWS, 1)) / 2)
    distant_x = x + 4 * (arm[:, None] == np.arange(COLUMNS))

    estimate = partial(fm.estimate, reference=0, correction="linear")
    calls = {
        "plain": partial(estimate, y, arm, x),
        "heavy tails (t₂)": partial(estimate, y, arm, heavy_tailed_x),
        "sorted rows": partial(estimate, y[order], arm[order], x[order]),
        "all-binary columns": partial(estimate, y, arm, (x > 0) * 1.0),
        "arms of 900k, 50k, 50k": partial(estimate, y, unequal_arm, x),
        "barely overlapping arms (means 5.7 SD apart)": partial(estimate, y, arm, distant_x),
        "`matches=10`": partial(estimate, y, arm, x, matches=10),
        "pandas input": partial(estimate, "y", "arm", list(covariates), data=pd.DataFrame(columns)),
        "polars input": partial(estimate, "y", "arm", list(covariates), data=pl.DataFrame(columns)),
        "50,000 exact cells": partial(estimate, y, arm, x, exact=rng.integers(0, ROWS // 20, ROWS)),
    }
    methods = ("vector", "gps")
    cases = list(itertools.product(calls, methods))
    times = best_in_turns([partial(calls[name], method=method) for name, method in cases], seconds=0.3)
    seconds = dict(zip(cases, times, strict=True))
    plain = seconds["plain", "vector"]
    rows = [[name, *(f"{seconds[name, method] / plain:.1f}" for method in methods)] for name in calls]
    binary_cost = in_new_process(f"import variations; variations.print_binary_cost({ROWS})").strip()
    ties = f"With 8 binary covariates, nearly every match is a tie. The default call then {binary_cost}."
    return table(["time over that of `million`", *methods], rows) + "\n\n" + ties


def print_binary_cost(rows: int) -> None:
    """Print the time and the peak memory of a cohort in which nearly every match is a tie."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (rows, 8))
    arm = rng.integers(0, ARMS, rows)
    y = rng.random(rows)
    seconds = best(partial(fm.estimate, y, arm, x), seconds=1)
    print(f"takes {duration(seconds)}, and the whole process peaks at {peak_memory() >> 20} MB")


def extras() -> str:
    y, arm, x = cohort(ROWS, ARMS, COLUMNS)
    matching = partial(fm.estimate, y, arm, x, method="vector", reference=0)
    calls = {
        "inverse probability weighting": lambda: fm.weight(arm, x, reference=0).estimate(y),
        "doubly robust weighting": lambda: fm.weight(arm, x, reference=0).estimate(y, correction="linear"),
        "`balance()` of a match": fm.match(arm, x, reference=0).balance,
    }
    matching_seconds, *times = best_in_turns([matching, *calls.values()])
    rows = [[name, f"{seconds / matching_seconds:.2f}"] for name, seconds in zip(calls, times, strict=True)]
    return table(["call", "time over that of `million`"], rows)
