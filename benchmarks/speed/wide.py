"""The exact search among 50 covariates, beside faiss. Usage: wide.py

Our times are whole searches, index included, except where the real dimension is 50. There, and for faiss, whose time
for a query is the same for all, a few thousand queries meet all the points and the time is scaled up (≈).
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np
from assembled import cohort
from timing import THREADS, duration, table

import fastmatch as fm

SAMPLE = 3072


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(0.3)  # the last library's idle threads spin for a moment
    start, found = time.perf_counter(), call()
    return time.perf_counter() - start, found


def measure(size: int, real: int) -> tuple[float, float]:
    """Seconds for each unit of one arm to find its nearest in the other: ours, and faiss's."""
    rng, (_, arm, x) = np.random.default_rng(0), cohort(size, 2, real)
    if real < 50:
        x = x @ rng.standard_normal((real, 50)) + 0.3 * rng.standard_normal((size, 50))
    points, queries = x[arm == 1], x[arm == 0]
    asked = queries if real < 50 else queries[:SAMPLE]
    building, index = timed(partial(fm.NeighborIndex, points, threads=THREADS))
    ours, (distances, _) = timed(partial(index.query, asked))
    theirs, (squares, _) = timed(partial(faiss.knn, queries[:SAMPLE].astype("f4"), points.astype("f4"), 1))
    np.testing.assert_allclose(distances[:SAMPLE] ** 2, squares, rtol=1e-3)
    return building + ours * len(queries) / len(asked), theirs * len(queries) / SAMPLE


def wide() -> str:
    faiss.omp_set_num_threads(THREADS)
    measure(20_000, 10)  # loads the kernels
    rows = []
    for real in (50, 10):
        small, large = measure(240_000, real), measure(560_000, real)
        power = np.log(large[0] / small[0]) / np.log(560 / 240)
        for size, (ours, theirs), growth in ((240_000, small, ""), (560_000, large, f"{power:.2f}")):
            times = "≈ " * (real == 50) + duration(ours), "≈ " + duration(theirs)
            rows.append([f"{size:,}", real, *times, f"**{theirs / ours:.1f}**", growth])
    header = ["rows (two arms, 50 covariates)", "real dimensions", "fastmatch", "faiss (float32)", "times faster"]
    return table([*header, "our time grows as rows to the power"], rows)


if __name__ == "__main__":
    print(wide())
