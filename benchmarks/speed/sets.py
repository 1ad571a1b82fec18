"""Matching without replacement, beside our own match with replacement and MatchIt. RSCRIPT names another R."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import HERE, duration, table

import fastmatch as fm

MAHALANOBIS = {"method": "covariates"}
CASES = [  # name, rows, the arms' shares, binary covariates, options of both matches, options of the sets
    ("a quarter treated", 10**6, (1, 3), False, {}, {}),
    ("a caliper of 0.2", 10**6, (1, 3), False, {"caliper": 0.2}, {}),
    ("a caliper on a column too", 10**6, (1, 3), False, {"caliper": {"x0": 0.1, "scores": 0.2}}, {}),
    ("closest first", 10**6, (1, 3), False, {}, {"order": "closest"}),
    ("equal arms", 10**6, (1, 1), False, {}, {}),
    ("heavy ties", 10**6, (1, 3), True, {}, {}),
    ("heavy ties, equal arms", 10**6, (1, 1), True, {}, {}),
    ("3 equal arms", 10**6, (1,) * 3, False, {}, {}),
    ("5 equal arms", 10**6, (1,) * 5, False, {}, {}),
    ("Mahalanobis", 10**5, (1, 3), False, MAHALANOBIS, {}),
    ("Mahalanobis, equal arms", 10**5, (1, 1), False, MAHALANOBIS, {}),
    ("optimal, on the score", 40_000, (1, 3), False, {}, {"order": "optimal"}),
    ("optimal, Mahalanobis", 40_000, (1, 3), False, MAHALANOBIS, {"order": "optimal"}),
]


def cohort(rows, shares, binary=False):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (rows, 10)) * 2.0 - 1 if binary else rng.standard_normal((rows, 10))
    slopes = rng.normal(0, 0.2, (10, len(shares)))
    return (x @ slopes + np.log(shares) + rng.gumbel(size=(rows, len(shares)))).argmax(1), x


def seconds(arm, x, **options):
    fm.match(arm[:2000], x[:2000], reference=0, **options)  # loads the kernels
    times = []
    while len(times) < 3 and sum(times) < 2:
        start = time.perf_counter()
        fm.match(arm, x, reference=0, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def matchit():
    arm, x = cohort(10**6, (1, 3))
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(x).add_prefix("x").assign(w=1 * (arm == 0)).to_csv(path := Path(folder, "cohort.csv"), index=False)
        command = [os.environ.get("RSCRIPT", "Rscript"), HERE / "matchit.R", path]
        version, *theirs = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
    rows = []
    for (name, options), peer in zip({"no caliper": {}, "caliper 0.2": {"caliper": 0.2}}.items(), theirs, strict=True):
        own = seconds(arm, x, replace=False, **options)
        rows.append([name, duration(float(peer)), duration(own), f"**{float(peer) / own:.0f}**"])
    return table(["a million rows, a quarter treated", f"MatchIt {version}", "fastmatch", "times faster"], rows)


def sets():
    rows = []
    for name, size, shares, binary, both, own in CASES:
        arm, x = cohort(size, shares, binary)
        base, without = seconds(arm, x, **both), seconds(arm, x, replace=False, **both, **own)
        rows.append([name, f"{size:,}", duration(base), duration(without), f"{without / base:.1f}"])
    return table(["case", "rows", "with replacement", "without", "ratio"], rows)
