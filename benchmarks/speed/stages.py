"""Single stages against the fastest peers, and against what the machine can do."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from assembled import cohort
from timing import THREADS, best, duration, table

import fastmatch as fm
from fastmatch.data.build import read_cohort
from fastmatch.data.source import Request
from fastmatch.design.scores.options import ScoreOptions
from fastmatch.design.scores.scored import score_cohort
from fastmatch_kernels.jit import Array, Floats, SingleCube, kernel
from fastmatch_kernels.simd import LANES, fma, load, splat, total
from fastmatch_kernels.threads import Workers

WORKERS = Workers(THREADS)


def _searches(points: Array, queries: Array) -> dict[str, Callable[[], Any]]:
    import faiss
    import pynanoflann
    from pykdtree.kdtree import KDTree
    from scipy.spatial import cKDTree

    def nanoflann() -> Any:
        tree = pynanoflann.KDTree(n_neighbors=1)
        tree.fit(points)
        return tree.kneighbors(queries, n_jobs=THREADS)[1]

    return {
        "fastmatch": lambda: fm.NeighborIndex(points).query(queries)[1],
        "cKDTree": lambda: cKDTree(points).query(queries, workers=THREADS)[1],
        "pykdtree": lambda: KDTree(points).query(queries)[1],
        "pynanoflann": nanoflann,
        "faiss (float32)": lambda: faiss.knn(queries.astype("f4"), points.astype("f4"), 1)[1],
    }


def search() -> str:
    rng, rows = np.random.default_rng(0), []
    for width, size, asked in [
        *((width, 100_000, 100_000) for width in (1, 2, 3, 5)),
        (10, 50_000, 20_000),
        (20, 50_000, 5_000),
        (50, 30_000, 3_000),
    ]:
        searches = _searches(rng.standard_normal((size, width)), rng.standard_normal((asked, width)))
        np.testing.assert_array_equal(searches["fastmatch"]().ravel(), searches["pykdtree"]())
        ours, *theirs = (best(call, 0.7, 1) for call in searches.values())
        rows.append([width, f"{size:,} × {asked:,}", *map(duration, (ours, *theirs)), f"**{min(theirs) / ours:.2f}**"])
    return table(["dimensions", "points × queries", *searches, "fastest peer over ours"], rows)


def _scores(arm: Array, x: Array) -> Any:
    return score_cohort(read_cohort(Request(arm, x), WORKERS)[0], None, ScoreOptions(), WORKERS)


def models() -> str:
    import statsmodels.api as sm
    from sklearn.cluster import KMeans
    from sklearn.linear_model import LogisticRegression

    from fastmatch_kernels.search.kmeans import find_centers, nearest_center

    _, arm, x = cohort(1_000_000, 3, 10)
    fits: dict[str, Callable[[], Any]] = {
        "fastmatch": lambda: _scores(arm, x).probabilities,
        "scikit-learn, newton-cholesky": lambda: (
            LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit(x, arm).predict_proba(x)
        ),
        "scikit-learn, lbfgs": lambda: LogisticRegression(C=np.inf, tol=1e-8).fit(x, arm).predict_proba(x),
        "statsmodels": lambda: sm.MNLogit(arm, sm.add_constant(x)).fit(disp=False).predict(),
    }
    logits = table(
        ["logit scores, 1,000,000 × 3 × 10", "time"], [[name, duration(best(fit, 2, 1))] for name, fit in fits.items()]
    )
    rows = []
    for arms in (3, 5):
        points = np.ascontiguousarray(_scores(*cohort(1_000_000, arms, 10)[1:]).logits[:, 2:])

        def ours(points: Array = points) -> tuple[Array, Array]:
            centers = find_centers(points, 5, WORKERS)
            return centers, nearest_center(points, centers)

        centers, labels = ours()
        theirs = partial(KMeans(5, n_init=1, random_state=0).fit, points)
        inertia = ((points - centers[labels]) ** 2).sum() / theirs().inertia_
        rows.append([arms - 2, duration(best(ours, 1)), duration(best(theirs, 1)), f"{inertia:.4f}"])
    return (
        logits
        + "\n\n"
        + table(["5 strata of a million units: dimensions", "fastmatch", "KMeans", "our inertia over theirs"], rows)
    )


@kernel
def multiply_add(values: SingleCube, steps: int) -> float:
    """Nothing but independent multiply-adds: 96 in each step."""
    factor, a, b, c = load(values, 0, 0, 0), load(values, 0, 1, 0), load(values, 0, 2, 0), load(values, 0, 3, 0)
    d, e, f = load(values, 0, 4, 0), load(values, 0, 5, 0), load(values, 0, 6, 0)
    for _ in range(steps):
        a, b, c = fma(factor, factor, a), fma(factor, factor, b), fma(factor, factor, c)
        d, e, f = fma(factor, factor, d), fma(factor, factor, e), fma(factor, factor, f)
    return total(a + b + c + d + e + f)


@kernel
def _read(values: Floats) -> float:
    one = two = splat(0.0)
    for at in range(0, len(values) - 2 * LANES, 2 * LANES):
        one, two = one + load(values, at), two + load(values, at + LANES)
    return total(one + two)


def compute_loop(threads: int) -> float:
    """float32 multiply-adds a second."""
    task = partial(multiply_add, np.ones((1, 7, 16), np.float32))
    return 8 * 96 * 10**7 / best(lambda: Workers(threads).map(task, [10**7] * 8), 1)


def limits() -> str:
    from fastmatch_kernels.rows.logit import logit_sums
    from fastmatch_kernels.rows.moments import arm_moments, arm_sums

    rng, peak, rows = np.random.default_rng(0), compute_loop(THREADS), []
    for width in (20, 50):
        index, queries = fm.NeighborIndex(rng.standard_normal((50_000, width))), rng.standard_normal((20_000, width))
        rate = 50_000 * 20_000 * width / best(partial(index.query, queries), 1)
        rows.append(
            [
                f"block search, {width} dimensions",
                f"{rate / 1e9:.0f} G FMA/s",
                f"{peak / 1e9:.0f} G FMA/s in float32",
                f"{rate / peak:.0%}",
            ]
        )
    y, arm, x = cohort(4_000_000, 3, 10)
    bandwidth = x.nbytes / best(lambda: WORKERS.map(_read, np.split(x.ravel(), 8)), 1)
    own = read_cohort(Request(arm, x), WORKERS)[0]
    center, run = own.moments.center, partial(own.rows.run, WORKERS)
    passes = {
        "moments": partial(run, arm_moments, (own.arm,), (), (center, 3)),
        "regression sums": partial(run, arm_sums, (own.arm, y[:, None]), (), (center, 3)),
        "logit gradient": partial(run, logit_sums, (own.arm, np.empty(0)), (), (center, np.full((2, 11), 0.1), False)),
        "logit gradient and information": partial(
            run, logit_sums, (own.arm, np.empty(0)), (), (center, np.full((2, 11), 0.1), True)
        ),
    }
    for name, call in passes.items():
        rate = x.nbytes / best(call, 0.7)
        rows.append(
            [f"row pass: {name}", f"{rate / 1e9:.1f} GB/s", f"{bandwidth / 1e9:.1f} GB/s", f"{rate / bandwidth:.0%}"]
        )
    return table(["kernel", "rate", "this machine's measured peak", "share"], rows)


def approximate() -> str:
    options = {"method": "covariates", "reference": 0}
    start = time.perf_counter()
    fm.match(*cohort(20_000, 2, 50)[1:], search="approximate", **options)
    compiling, rows, rng = time.perf_counter() - start, [], np.random.default_rng(0)
    for size, real in ((20_000, 50), (20_000, 10), (80_000, 10), (240_000, 10), (560_000, 10)):
        _, arm, x = cohort(size, 2, real)
        if real < 50:
            x = x @ rng.standard_normal((real, 50)) + 0.3 * rng.standard_normal((size, 50))
        match, designs = partial(fm.match, arm, x, metric="euclidean", **options), []
        exact = best(match, 0, 1)
        rough = best(lambda match=match, designs=designs: designs.append(match(search="approximate")), 0, 1)
        recall = repr(designs[0]).split("recall ")[1].split()[0]
        rows.append([f"{size:,}", real, duration(exact), duration(rough), recall])
    header = ["rows (two arms, 50 covariates)", "real dimensions", "exact", "approximate", "recall"]
    return table(header, rows) + f"\n\nBesides, pynndescent spends {duration(compiling)} compiling in each new process."
