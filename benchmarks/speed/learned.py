"""The booster beside LightGBM, each with early stopping on the same folds."""

import functools
import time
from typing import NamedTuple

import lightgbm
import numpy as np
from timing import THREADS, best, duration, table

from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch.learners.booster import Booster, Problem
from fastmatch.learners.features import Features
from fastmatch.learners.folds import Folds, assign_folds
from fastmatch_kernels.boost.growing import IDENTITY
from fastmatch_kernels.threads import Workers

# Rows, covariates, and the pairs of leaves and learning rate that LightGBM tries.
_CASES = [(5_000, 80, [(4, 0.1), (6, 0.15), (16, 0.1)]), (1_000_000, 10, [(16, 0.3), (63, 0.2)])]
_MOST_SECONDS = 60  # for one run of LightGBM
_MOST_TREES = 5000


class _Run(NamedTuple):
    """LightGBM's held-out error, and the seconds that it had taken, after each tree."""

    errors: np.ndarray
    seconds: np.ndarray


def _cohort(rows: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw y, the arm and x. y is Friedman's (1991) surface, a step, a varying effect and noise of variance one."""
    rng = np.random.default_rng(0)
    x = rng.random((rows, width))
    arm = rng.integers(0, 2, rows)
    smooth = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    y = smooth + 3 * (x[:, 5] > 0.7) * (x[:, 6] < 0.5) + arm * (1 + 2 * x[:, 7]) + rng.standard_normal(rows)
    return y, arm, x


def _run_booster(y: np.ndarray, arm: np.ndarray, x: np.ndarray) -> tuple[float, Folds]:
    """Give the held-out mean squared error, and the folds. Making the folds, bins and predictions is all timed."""
    workers = Workers(THREADS)
    cohort, _ = read_cohort(CohortSpec(arm, x), workers)
    folds = assign_folds(cohort, y - y.mean(), workers)
    sample = folds.sample
    problem = Problem(y=y[sample], weight=np.ones(len(sample)), arm=cohort.arm[sample], arms=2, link=IDENTITY)
    predictors = Booster(Features(folds), problem, workers).boost()
    fitted = folds.held_out(cohort, 2, predictors, workers)
    return float(((y - fitted[np.arange(len(y)), arm]) ** 2).mean()), folds


def _run_lightgbm(y: np.ndarray, x: np.ndarray, folds: Folds, leaves: int, rate: float) -> _Run:
    """Cross-validate until the error stalls or the time is up."""
    start = time.perf_counter()
    seconds = []
    settings = {"num_leaves": leaves, "learning_rate": rate, "max_bin": 255, "verbose": -1, "num_threads": THREADS}
    splits = [(np.flatnonzero(folds.fold != fold), np.flatnonzero(folds.fold == fold)) for fold in range(folds.count)]

    def clock(state: lightgbm.callback.CallbackEnv) -> None:
        seconds.append(time.perf_counter() - start)
        if seconds[-1] > _MOST_SECONDS:
            raise lightgbm.callback.EarlyStopException(state.iteration, state.evaluation_result_list)

    callbacks = [clock, lightgbm.early_stopping(20, verbose=False, min_delta=1e-3)]
    history = lightgbm.cv(
        settings | {"objective": "l2"}, lightgbm.Dataset(x, y), _MOST_TREES, splits, callbacks=callbacks
    )
    return _Run(errors=np.array(history["valid l2-mean"]), seconds=np.array(seconds))


def booster() -> str:
    """Tabulate LightGBM's quickest way to the booster's error, or to its own best if it never gets there."""
    rows = []
    for size, width, grid in _CASES:
        y, arm, x = _cohort(size, width)
        error, folds = _run_booster(y, arm, x)
        seconds = best(functools.partial(_run_booster, y, arm, x))
        runs = [_run_lightgbm(y, np.column_stack([x, arm]), folds, leaves, rate) for leaves, rate in grid]
        goal = max(error, min(run.errors.min() for run in runs))
        peer_seconds = min(run.seconds[np.argmax(run.errors <= goal)] for run in runs if run.errors.min() <= goal)
        ours = [f"{error:.3f}", duration(seconds)]
        theirs = [f"{goal:.3f}", duration(peer_seconds)]
        rows.append([f"{size:,} × {width}", *ours, *theirs, f"**{peer_seconds / seconds:.1f}**"])
    return table(["rows × covariates", "our held-out error", "time", "LightGBM's", "time", "times faster"], rows)
