"""How time and memory grow on awkward cohorts, with many ties, exact cells or arms, at ten times the size.

Run `python awkward_growth.py [ROWS] [WORD...]` for the cases whose names hold a word. Each match is followed by an
estimate, on one thread. A cost that grows in proportion has a ratio near 10, and a quadratic one near 100.
"""

import sys
import time
import tracemalloc
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from timing import duration, table

import fastmatch as fm

TIED = ["diabetic", "smoker", "female"]
CONTINUOUS = ["pressure", "weight"]
ROWS_PER_CELL = 30
SETS = {"reference": 0, "replace": False}
AGE = {"caliper": {"age": 5}}


class Case(NamedTuple):
    covariates: list[str]
    match: dict[str, object]
    estimate: dict[str, object] | None = None
    arms: int = 3


CASES = {
    "ties, caliper on age": Case(TIED, AGE),
    "ties, caliper on age, vector": Case(TIED, {**AGE, "method": "vector"}),
    "ties, caliper on age, covariates": Case(TIED, {**AGE, "method": "covariates"}),
    "ties, caliper on age, subgroups": Case(TIED, AGE, {"by": "female"}),
    "ties, caliper on age, 10 arms": Case(TIED, {**AGE, "reference": 0}, arms=10),
    "ties, calipers on two columns": Case(TIED, {"caliper": {"age": 5, "weight": 0.5}}),
    "ties, caliper on age, sets": Case(TIED, {**AGE, **SETS}),
    "ties, sets, sample variance": Case(TIED, SETS, {"variance": "sample", "correction": None}),
    "ties, closest": Case(TIED, {**SETS, "order": "closest"}),
    "ties, cells": Case(TIED, {"exact": "cell"}),
    "ties, cells, 10 arms": Case(TIED, {"exact": "cell", "reference": 0}, arms=10),
    "ties, cells, optimal": Case(TIED, {"exact": "cell", **SETS, "order": "optimal"}),
    "cells, vector": Case(CONTINUOUS, {"exact": "cell", "method": "vector"}),
    "cells, caliper on age": Case(CONTINUOUS, {"exact": "cell", "caliper": {"age": 20}}),
    "cells, closest": Case(CONTINUOUS, {"exact": "cell", **SETS, "order": "closest"}),
    "cells, optimal": Case(CONTINUOUS, {"exact": "cell", **SETS, "order": "optimal"}),
    "cells, optimal on a score": Case(CONTINUOUS, {"exact": "cell", **SETS, "order": "optimal", "method": "scalar"}),
    "closest, 10 arms": Case(CONTINUOUS, {**SETS, "order": "closest"}, arms=10),
}


def cohort(rows: int, arms: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    patients = pd.DataFrame(rng.integers(0, 2, (rows, len(TIED))), columns=TIED)
    patients[CONTINUOUS] = rng.standard_normal((rows, len(CONTINUOUS)))
    patients["age"] = rng.uniform(20, 70, rows)
    patients["cell"] = rng.integers(0, rows // ROWS_PER_CELL, rows)
    risk = patients[TIED + CONTINUOUS].to_numpy() @ [1, 0.6, -0.3, 0.5, -0.5]
    patients["arm"] = (np.outer(risk, np.linspace(-0.4, 0.4, arms)) + rng.gumbel(size=(rows, arms))).argmax(1)
    patients["outcome"] = risk + rng.standard_normal(rows)
    return patients


def cost(case: Case, rows: int) -> tuple[float, int]:
    """The processor's seconds and the peak of the bytes allocated. Tracing the memory adds a little to the time."""
    patients = cohort(rows, case.arms)
    tracemalloc.start()
    start = time.process_time()
    design = fm.match("arm", case.covariates, data=patients, threads=1, **case.match)
    design.estimate("outcome", **(case.estimate or {}))
    seconds = time.process_time() - start
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak


def main(rows: int, words: list[str]) -> None:
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    lines = []
    for name, case in CASES.items():
        if any(word in name for word in words or [""]):
            cost(case, rows)  # loads the kernels
            (small_time, small_peak), (large_time, large_peak) = cost(case, rows), cost(case, 10 * rows)
            ratios = f"{large_time / small_time:.0f}", f"{large_peak / small_peak:.0f}"
            lines.append([name, duration(large_time), ratios[0], f"{large_peak / 1e6:.0f} MB", ratios[1]])
    print(table(["case", f"time at {10 * rows:,} rows", "ratio", "memory", "ratio"], lines))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000, sys.argv[2:])
