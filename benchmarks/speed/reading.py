"""Milliseconds to read a wide pandas frame into a cohort, and seconds to refuse a file with a very long line.

python benchmarks/speed/reading.py FOLDER_OF_ACIC_2016
"""

import sys
import tempfile
import timeit
from contextlib import suppress
from pathlib import Path

import pandas as pd

import fastmatch as fm
from fastmatch.data.build import read_cohort
from fastmatch.data.source import Request
from fastmatch_kernels.threads import SERIAL

covariates = pd.read_csv(Path(sys.argv[1], "covariates.csv.gz"))
request = Request("arm", list(covariates), covariates.assign(arm=covariates.index % 2))
best = min(timeit.repeat(lambda: read_cohort(request, SERIAL), number=1, repeat=50))
print(f"{covariates.shape[0]:,} rows of {covariates.shape[1]} columns into a cohort: {best * 1000:.1f} ms")


def refuse(path):
    with suppress(fm.InputError):
        fm.read_table(path)


with tempfile.TemporaryDirectory() as folder:
    (line := Path(folder, "line.csv")).write_bytes(b"a," * 100_000_000)
    print(f"A line of 200 MB refused: {timeit.timeit(lambda: refuse(line), number=1):.2f} s")
