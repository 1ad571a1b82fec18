"""Matching without replacement, beside our own match with replacement and MatchIt. Usage: sets.py [ROWS [RSCRIPT]]

With ROWS, MatchIt is timed too, on that many rows; a million take it several minutes.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fastmatch as fm

MAHALANOBIS = {"method": "covariates"}
CASES = [  # name, rows, the arms' shares, binary covariates, options of both matches, options of the sets
    ("a quarter treated", 10**6, (1, 3), False, {}, {}),
    ("  caliper 0.2", 10**6, (1, 3), False, {"caliper": 0.2}, {}),
    ("  caliper on a column", 10**6, (1, 3), False, {"caliper": {"x0": 0.1, "scores": 0.2}}, {}),
    ("  closest first", 10**6, (1, 3), False, {}, {"order": "closest"}),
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


def beside_matchit(rows, rscript="Rscript"):
    arm, x = cohort(int(rows), (1, 3))
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(x).add_prefix("x").assign(w=1 * (arm == 0))
        table.to_csv(Path(folder, "cohort.csv"), index=False)
        subprocess.run([rscript, Path(__file__).with_name("matchit.R"), Path(folder, "cohort.csv")], check=True)
    ours = {"without replacement": {}, "without replacement, caliper 0.2": {"caliper": 0.2}}
    for name, options in ours.items():
        print(f"fastmatch {name} {seconds(arm, x, replace=False, **options):.3f} s")


def main():
    print(f"{'':26}{'rows':>10}{'with, s':>10}{'without, s':>12}{'ratio':>7}")
    for name, rows, shares, binary, both, own in CASES:
        arm, x = cohort(rows, shares, binary)
        base, sets = seconds(arm, x, **both), seconds(arm, x, replace=False, **both, **own)
        print(f"{name:26}{rows:>10,}{base:>10.3f}{sets:>12.3f}{sets / base:>7.1f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    beside_matchit(*sys.argv[1:]) if sys.argv[1:] else main()
