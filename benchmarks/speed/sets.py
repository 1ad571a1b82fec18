"""Matching without replacement, beside our own match with replacement and MatchIt. RSCRIPT names another R."""

import os
import subprocess
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from timing import HERE, duration, table

import fastmatch as fm

COLUMNS = 10
MAHALANOBIS = {"method": "covariates"}


@dataclass(frozen=True)
class Case:
    name: str
    rows: int = 1_000_000
    shares: tuple[int, ...] = (1, 3)  # the arms' relative sizes; the first arm holds the targets
    binary: bool = False  # whether each covariate has two values, which makes heavy ties
    options: dict[str, object] = field(default_factory=dict)  # for the matches both with and without replacement
    order: str = "largest"


CASES = [
    Case("a quarter treated"),
    Case("a caliper of 0.2", options={"caliper": 0.2}),
    Case("a caliper on a column too", options={"caliper": {"x0": 0.1, "scores": 0.2}}),
    Case("closest first", order="closest"),
    Case("equal arms", shares=(1, 1)),
    Case("heavy ties", binary=True),
    Case("heavy ties, equal arms", shares=(1, 1), binary=True),
    Case("3 equal arms", shares=(1, 1, 1)),
    Case("5 equal arms", shares=(1, 1, 1, 1, 1)),
    Case("Mahalanobis", rows=100_000, options=MAHALANOBIS),
    Case("Mahalanobis, equal arms", rows=100_000, shares=(1, 1), options=MAHALANOBIS),
    Case("optimal, on the score", rows=40_000, order="optimal"),
    Case("optimal, Mahalanobis", rows=40_000, options=MAHALANOBIS, order="optimal"),
]


def cohort(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's arm and covariates."""
    rng = np.random.default_rng(0)
    shape = (case.rows, COLUMNS)
    x = rng.integers(0, 2, shape) * 2.0 - 1 if case.binary else rng.standard_normal(shape)
    slopes = rng.normal(0, 0.2, (COLUMNS, len(case.shares)))
    arm = (x @ slopes + np.log(case.shares) + rng.gumbel(size=(case.rows, len(case.shares)))).argmax(1)
    return arm, x


def time_match(arm: np.ndarray, x: np.ndarray, **options: object) -> float:
    """The shortest of three runs, or of fewer if they take over two seconds."""
    fm.match(arm[:2000], x[:2000], reference=0, **options)  # loads the kernels
    times: list[float] = []
    while len(times) < 3 and sum(times) < 2:
        start = time.perf_counter()
        fm.match(arm, x, reference=0, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def matchit() -> str:
    """MatchIt on the first two cases. Our own times for them stand in the table of `sets`."""
    arm, x = cohort(CASES[0])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cohort.csv")
        pd.DataFrame(x).add_prefix("x").assign(w=1 * (arm == 0)).to_csv(path, index=False)
        command = [os.environ.get("RSCRIPT", "Rscript"), HERE / "matchit.R", path]
        version, *r_times = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
    rows = []
    for case, r_seconds in zip(CASES[:2], map(float, r_times), strict=True):
        seconds = time_match(arm, x, replace=False, **case.options)
        rows.append([case.name, duration(r_seconds), f"**{r_seconds / seconds:,.0f}**"])
    return table(["a million rows, without replacement", f"MatchIt {version}", "times faster"], rows)


def sets() -> str:
    rows = []
    for case in CASES:
        arm, x = cohort(case)
        with_replacement = time_match(arm, x, **case.options)
        without_replacement = time_match(arm, x, replace=False, order=case.order, **case.options)
        times = [duration(with_replacement), duration(without_replacement)]
        rows.append([case.name, f"{case.rows:,}", *times, f"{without_replacement / with_replacement:.1f}"])
    return table(["case", "rows", "with replacement", "without", "ratio"], rows)
