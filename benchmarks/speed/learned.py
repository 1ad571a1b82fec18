"""The booster beside LightGBM, each with early stopping on the same folds."""

import time

import lightgbm
import numpy as np
from timing import THREADS, best, duration, table

from fastmatch.data.build import read_cohort
from fastmatch.data.source import Request
from fastmatch.learners.booster import Booster, Features, Problem
from fastmatch.learners.folds import Folds, assign_folds
from fastmatch_kernels.boost.growing import IDENTITY
from fastmatch_kernels.threads import Workers


def _cohort(rows: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Friedman's (1991) surface, a step, and an effect that varies. The noise has a variance of one."""
    rng = np.random.default_rng(0)
    x, arm = rng.random((rows, width)), rng.integers(0, 2, rows)
    smooth = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    y = smooth + 3 * (x[:, 5] > 0.7) * (x[:, 6] < 0.5) + arm * (1 + 2 * x[:, 7]) + rng.standard_normal(rows)
    return y, arm, x


def _ours(y: np.ndarray, arm: np.ndarray, x: np.ndarray) -> tuple[float, Folds]:
    """The held-out error of every row, with the folds, bins and predictions all timed."""
    workers = Workers(THREADS)
    cohort, _ = read_cohort(Request(arm, x), workers)
    folds = assign_folds(cohort, y - y.mean(), workers)
    problem = Problem(y[folds.chosen], np.ones(len(folds.chosen)), cohort.arm[folds.chosen], 2, IDENTITY)
    fitted = folds.held_out(cohort, 2, Booster(Features(folds), problem, workers).boost(), workers)
    return float(((y - fitted[np.arange(len(y)), arm]) ** 2).mean()), folds


def _theirs(y: np.ndarray, x: np.ndarray, folds: Folds, leaves: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The held-out error and the seconds after each tree. It stops when it stalls, or after a minute."""
    start, seconds = time.perf_counter(), []
    settings = {"num_leaves": leaves, "learning_rate": rate, "max_bin": 255, "verbose": -1, "num_threads": THREADS}
    splits = [(np.flatnonzero(folds.fold != at), np.flatnonzero(folds.fold == at)) for at in range(folds.count)]

    def clock(state: lightgbm.callback.CallbackEnv) -> None:
        seconds.append(time.perf_counter() - start)
        if seconds[-1] > 60:
            raise lightgbm.callback.EarlyStopException(state.iteration, state.evaluation_result_list)

    callbacks = [clock, lightgbm.early_stopping(20, verbose=False, min_delta=1e-3)]
    found = lightgbm.cv(settings | {"objective": "l2"}, lightgbm.Dataset(x, y), 5000, splits, callbacks=callbacks)
    return np.array(found["valid l2-mean"]), np.array(seconds)


def booster() -> str:
    rows = []
    for size, width, grid in ((5_000, 80, [(4, 0.1), (6, 0.15), (16, 0.1)]), (1_000_000, 10, [(16, 0.3), (63, 0.2)])):
        y, arm, x = _cohort(size, width)
        (error, folds), seconds = _ours(y, arm, x), best(lambda y=y, arm=arm, x=x: _ours(y, arm, x))
        runs = [_theirs(y, np.column_stack([x, arm]), folds, *own) for own in grid]
        # Its quickest way to our error; if it never gets there, its own best.
        goal = max(error, min(errors.min() for errors, _ in runs))
        taken = min(times[np.argmax(errors <= goal)] for errors, times in runs if errors.min() <= goal)
        figures = [f"{error:.3f}", duration(seconds), f"{goal:.3f}", duration(taken), f"**{taken / seconds:.1f}**"]
        rows.append([f"{size:,} × {width}", *figures])
    return table(["rows × covariates", "our held-out error", "time", "LightGBM's", "time", "times faster"], rows)
