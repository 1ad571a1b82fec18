"""Single stages against the fastest peers, and against what the machine can do."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from assembled import cohort
from timing import THREADS, best, duration, table

import fastmatch as fm
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch.design.scores.options import ScoreOptions
from fastmatch.design.scores.scored import ScoredCohort, score_cohort
from fastmatch_kernels.jit import Array, Floats, SingleCube, kernel
from fastmatch_kernels.simd import LANES, fma, load, splat, total
from fastmatch_kernels.threads import Workers

WORKERS = Workers(THREADS)
SEARCHES = [  # dimensions, points and queries
    (1, 100_000, 100_000),
    (2, 100_000, 100_000),
    (3, 100_000, 100_000),
    (5, 100_000, 100_000),
    (10, 50_000, 20_000),
    (20, 50_000, 5_000),
    (50, 30_000, 3_000),
]
MODEL_ROWS = 1_000_000
ROW_PASS_ROWS = 4_000_000
APPROXIMATE_SEARCHES = [(20_000, 50), (20_000, 10), (80_000, 10), (240_000, 10), (560_000, 10)]  # rows, real dimension


def _searches(points: Array, queries: Array) -> dict[str, Callable[[], Array]]:
    """Each library's call that builds an index and gives the row of each query's nearest point."""
    import faiss
    import pynanoflann
    from pykdtree.kdtree import KDTree
    from scipy.spatial import cKDTree

    def nanoflann() -> Array:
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
    rng = np.random.default_rng(0)
    rows = []
    for width, point_count, query_count in SEARCHES:
        searches = _searches(rng.standard_normal((point_count, width)), rng.standard_normal((query_count, width)))
        np.testing.assert_array_equal(searches["fastmatch"]().ravel(), searches["pykdtree"]())
        times = [best(call, seconds=0.7, least=1) for call in searches.values()]
        speed_up = min(times[1:]) / times[0]
        rows.append([width, f"{point_count:,} × {query_count:,}", *map(duration, times), f"**{speed_up:.2f}**"])
    return table(["dimensions", "points × queries", *searches, "fastest peer over ours"], rows)


def _scores(arm: Array, x: Array) -> ScoredCohort:
    return score_cohort(read_cohort(CohortSpec(arm, x), WORKERS)[0], None, ScoreOptions(), WORKERS)


def _logit_table() -> str:
    import statsmodels.api as sm
    from sklearn.linear_model import LogisticRegression

    _, arm, x = cohort(MODEL_ROWS, 3, 10)
    fits = {
        "fastmatch": lambda: _scores(arm, x).probabilities,
        "scikit-learn, newton-cholesky": lambda: (
            LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit(x, arm).predict_proba(x)
        ),
        "scikit-learn, lbfgs": lambda: LogisticRegression(C=np.inf, tol=1e-8).fit(x, arm).predict_proba(x),
        "statsmodels": lambda: sm.MNLogit(arm, sm.add_constant(x)).fit(disp=False).predict(),
    }
    rows = [[name, duration(best(fit, least=1))] for name, fit in fits.items()]
    return table([f"logit scores, {MODEL_ROWS:,} × 3 × 10", "time"], rows)


def _strata_table() -> str:
    from sklearn.cluster import KMeans

    from fastmatch_kernels.search.kmeans import find_centers, nearest_center

    def stratify(points: Array) -> tuple[Array, Array]:
        centers = find_centers(points, 5, WORKERS)
        return centers, nearest_center(points, centers)

    rows = []
    for arms in (3, 5):
        _, arm, x = cohort(MODEL_ROWS, arms, 10)
        points = np.ascontiguousarray(_scores(arm, x).logits[:, 2:])  # Strata leave out the scores of two arms.
        centers, labels = stratify(points)
        fit_peer = partial(KMeans(5, n_init=1, random_state=0).fit, points)
        inertia_ratio = ((points - centers[labels]) ** 2).sum() / fit_peer().inertia_
        times = [best(partial(stratify, points), seconds=1), best(fit_peer, seconds=1)]
        rows.append([arms - 2, *map(duration, times), f"{inertia_ratio:.4f}"])
    return table(["5 strata of a million units: dimensions", "fastmatch", "KMeans", "our inertia over theirs"], rows)


def models() -> str:
    return _logit_table() + "\n\n" + _strata_table()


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
    """Nothing but reading memory, in two sums so that neither waits for the other."""
    even = odd = splat(0.0)
    for position in range(0, len(values) - 2 * LANES, 2 * LANES):
        even = even + load(values, position)
        odd = odd + load(values, position + LANES)
    return total(even + odd)


def compute_loop(threads: int) -> float:
    """How many float32 multiply-adds the machine does in a second."""
    task = partial(multiply_add, np.ones((1, 7, 16), np.float32))
    steps_by_task = [10**7] * 8
    return 96 * sum(steps_by_task) / best(lambda: Workers(threads).map(task, steps_by_task), seconds=1)


def _block_search_rates() -> list[list[str]]:
    rng = np.random.default_rng(0)
    peak = compute_loop(THREADS)
    point_count, query_count = 50_000, 20_000
    rows = []
    for width in (20, 50):
        index = fm.NeighborIndex(rng.standard_normal((point_count, width)))
        queries = rng.standard_normal((query_count, width))
        rate = point_count * query_count * width / best(partial(index.query, queries), seconds=1)
        rates = [f"{rate / 1e9:.0f} G FMA/s", f"{peak / 1e9:.0f} G FMA/s in float32"]
        rows.append([f"block search, {width} dimensions", *rates, f"{rate / peak:.0%}"])
    return rows


def _row_pass_rates() -> list[list[str]]:
    from fastmatch_kernels.rows.logit import logit_sums
    from fastmatch_kernels.rows.moments import arm_moments, arm_sums

    y, arm, x = cohort(ROW_PASS_ROWS, 3, 10)
    bandwidth = x.nbytes / best(lambda: WORKERS.map(_read, np.split(x.ravel(), 8)), seconds=1)
    units = read_cohort(CohortSpec(arm, x), WORKERS)[0]
    center = units.moments.center
    coefficients = np.full((2, 11), 0.1)
    no_weights = np.empty(0)
    run = partial(units.rows.run, WORKERS)
    logit_pass = partial(run, logit_sums, inputs=(units.arm, no_weights))
    passes = {
        "moments": partial(run, arm_moments, inputs=(units.arm,), shared=(center, 3)),
        "regression sums": partial(run, arm_sums, inputs=(units.arm, y[:, None]), shared=(center, 3)),
        "logit gradient": partial(logit_pass, shared=(center, coefficients, 0)),
        "logit gradient and information": partial(logit_pass, shared=(center, coefficients, 1)),
    }
    rows = []
    for name, call in passes.items():
        rate = x.nbytes / best(call, seconds=0.7)
        rates = [f"{rate / 1e9:.1f} GB/s", f"{bandwidth / 1e9:.1f} GB/s"]
        rows.append([f"row pass: {name}", *rates, f"{rate / bandwidth:.0%}"])
    return rows


def limits() -> str:
    return table(["kernel", "rate", "this machine's measured peak", "share"], _block_search_rates() + _row_pass_rates())


def approximate() -> str:
    match = partial(fm.match, method="covariates", reference=0)
    _, arm, x = cohort(20_000, 2, 50)
    compile_seconds = best(partial(match, arm, x, search="approximate"), seconds=0, least=1)
    rng = np.random.default_rng(0)
    rows = []
    for size, real_dimension in APPROXIMATE_SEARCHES:
        _, arm, x = cohort(size, 2, real_dimension)
        if real_dimension < 50:
            x = x @ rng.standard_normal((real_dimension, 50)) + 0.3 * rng.standard_normal((size, 50))
        exact_seconds = best(partial(match, arm, x, metric="euclidean"), seconds=0, least=1)
        start = time.perf_counter()
        design = match(arm, x, metric="euclidean", search="approximate")
        approximate_seconds = time.perf_counter() - start
        recall = repr(design).split("recall ")[1].split()[0]
        rows.append([f"{size:,}", real_dimension, duration(exact_seconds), duration(approximate_seconds), recall])
    header = ["rows (two arms, 50 covariates)", "real dimensions", "exact", "approximate", "recall"]
    compiling = f"Besides, pynndescent spends {duration(compile_seconds)} compiling in each new process."
    return table(header, rows) + "\n\n" + compiling
