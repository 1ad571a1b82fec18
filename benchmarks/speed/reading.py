"""Milliseconds to read a wide pandas frame into a cohort, and seconds to refuse a file with a very long line.

python benchmarks/speed/reading.py FOLDER_OF_ACIC_2016
"""

import sys
import tempfile
import time
import timeit
from pathlib import Path

import pandas as pd

import fastmatch as fm
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch_kernels.threads import SERIAL


def time_wide_frame(folder: Path) -> None:
    """The table is short and has many columns, so what is timed is mostly the fixed cost of each column."""
    covariates = pd.read_csv(folder / "covariates.csv.gz")
    request = CohortSpec("arm", list(covariates), covariates.assign(arm=covariates.index % 2))
    seconds = min(timeit.repeat(lambda: read_cohort(request, SERIAL), number=1, repeat=50))
    rows, columns = covariates.shape
    print(f"{rows:,} rows of {columns} columns into a cohort: {seconds * 1000:.1f} ms")


def time_long_line() -> None:
    """The reader should stop once the line passes its limit, and not read it to the end."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "line.csv")
        path.write_bytes(b"a," * 100_000_000)
        start = time.perf_counter()
        try:
            fm.read_table(path)
        except fm.InputError:
            print(f"A line of 200 MB refused: {time.perf_counter() - start:.2f} s")
        else:
            sys.exit("A line of 200 MB was read, but should have been refused.")


if __name__ == "__main__":
    time_wide_frame(Path(sys.argv[1]))
    time_long_line()
