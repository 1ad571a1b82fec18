"""The exact search among 50 covariates, beside faiss. Usage: wide.py

The covariates lie near a subspace, whose dimension is their *real dimension*. Our times are whole searches, index
included, except where the real dimension is 50. There, and for faiss, whose time for a query is the same for all, a few
thousand queries meet all the points and the time is scaled up (≈).
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import faiss
import numpy as np
from assembled import cohort
from timing import SETTLING_SECONDS, THREADS, duration, table

import fastmatch as fm

COLUMNS = 50
SMALL, LARGE = 240_000, 560_000
SAMPLED_QUERIES = 3072

Result = TypeVar("Result")


class Seconds(NamedTuple):
    fastmatch: float
    faiss: float


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    time.sleep(SETTLING_SECONDS)
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def measure(size: int, real_dimension: int) -> Seconds:
    """The time for each unit of one arm to find its nearest in the other."""
    rng = np.random.default_rng(0)
    _, arm, x = cohort(size, 2, real_dimension)
    if real_dimension < COLUMNS:
        x = x @ rng.standard_normal((real_dimension, COLUMNS)) + 0.3 * rng.standard_normal((size, COLUMNS))
    points = x[arm == 1]
    queries = x[arm == 0]
    sample = queries[:SAMPLED_QUERIES]
    our_queries = queries if real_dimension < COLUMNS else sample

    build_seconds, index = timed(partial(fm.NeighborIndex, points, threads=THREADS))
    query_seconds, (distances, _) = timed(partial(index.query, our_queries))
    faiss_seconds, (squares, _) = timed(partial(faiss.knn, sample.astype("f4"), points.astype("f4"), 1))
    np.testing.assert_allclose(distances[:SAMPLED_QUERIES] ** 2, squares, rtol=1e-3)
    return Seconds(
        fastmatch=build_seconds + query_seconds * len(queries) / len(our_queries),
        faiss=faiss_seconds * len(queries) / len(sample),
    )


def wide() -> str:
    faiss.omp_set_num_threads(THREADS)
    measure(20_000, 10)  # loads the kernels
    rows = []
    for real_dimension in (COLUMNS, 10):
        small = measure(SMALL, real_dimension)
        large = measure(LARGE, real_dimension)
        power = np.log(large.fastmatch / small.fastmatch) / np.log(LARGE / SMALL)
        mark = "≈ " if real_dimension == COLUMNS else ""
        for size, seconds, growth in ((SMALL, small, ""), (LARGE, large, f"{power:.2f}")):
            times = [mark + duration(seconds.fastmatch), "≈ " + duration(seconds.faiss)]
            rows.append([f"{size:,}", real_dimension, *times, f"**{seconds.faiss / seconds.fastmatch:.1f}**", growth])
    header = ["rows (two arms, 50 covariates)", "real dimensions", "fastmatch", "faiss (float32)", "times faster"]
    return table([*header, "our time grows as rows to the power"], rows)


if __name__ == "__main__":
    print(wide())
