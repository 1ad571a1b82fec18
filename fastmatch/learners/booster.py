"""A regression with trees on top, fitted once for each fold and stopped by the folds' held-out error."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastmatch.arrays import Array
from fastmatch.learners.bins import Bins, find_bins
from fastmatch.learners.folds import Folds
from fastmatch.learners.products import Products, product_sizes
from fastmatch.learners.ridge import Ridge
from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.boost.applying import apply_trees
from fastmatch_kernels.boost.growing import IDENTITY, LOGIT, SCANNED, UNDECIDED, Training, Trees, grow
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.threads import Workers

_RATE, _DEPTHS, _PRODUCT_DEPTH = 0.4, (2, 2, 3) * 3, 2  # the depths are those of one round's trees
_WIDE_RATE = 0.25  # where features take turns, each must be met more often: twice the trees, and shorter steps
_PATIENCE, _WORTH, _MOST_ROUNDS = 2, 0.003, 100  # it stops once so many rounds have cut the error by less than this
_AS_GOOD = 0.01
_OVERSHOOT = 1.05  # of the deviance, by which a step may raise it, since the penalties change too
_MOST_STEPS = 12  # of the first regression
_WORTH_THREADS = 20_000  # values
_Result = TypeVar("_Result")


class Problem(NamedTuple):
    """The sample's rows."""

    y: Array
    weight: Array
    arm: Array
    arms: int
    link: int


def mean_and_slope(predictor: Array, link: int) -> tuple[Array, Array]:
    if link == IDENTITY:
        return predictor, np.ones(len(predictor))
    mean = 1 / (1 + np.exp(-predictor)) if link == LOGIT else np.exp(predictor)
    return mean, mean * (1 - mean) if link == LOGIT else mean


class Predictor(NamedTuple):
    """One fold's model. It gives each row's value in every arm, on the scale of the link."""

    center: Array
    coefficients: Array
    bins: Bins
    trees: Trees | None

    def __call__(self, x: Array) -> Array:
        out = np.empty((len(x), len(self.coefficients)))
        predict(x, out, self.center, self.coefficients)
        if self.trees is not None:
            out += apply_trees(self.bins.of(x), self.bins.values, self.trees, out.shape[1])
        return out


class Features:
    """The sample, standardised and binned."""

    def __init__(self, folds: Folds) -> None:
        self.folds, self.bins = folds, find_bins(folds.x, folds.columns, folds.signs)
        self.binned, self.center = self.bins.of(folds.x), folds.x.mean(0)
        self.z = (folds.x - self.center).take(folds.columns, axis=1)
        spread = np.sqrt(np.einsum("ij,ij->j", self.z, self.z) / len(self.z))
        self.scale = np.where(self.bins.counts > 1, folds.signs / spread, 0)
        self.z *= self.scale

    def predictor(self, coefficients: Array, trees: list[Trees]) -> Predictor:
        plain = np.zeros((len(coefficients), len(self.center) + 1))
        plain[:, 0], plain[:, 1 + self.folds.columns] = coefficients[:, 0], coefficients[:, 1:] * self.scale
        joined = Trees(*map(np.concatenate, zip(*trees, strict=True))) if trees else None
        return Predictor(self.center, plain, self.bins, joined)


class _Fold:
    def __init__(self, features: Features, problem: Problem, held: Array) -> None:
        # The rows of each arm stay together: first those to learn from, and then the held-out ones.
        order, starts = group_rows((held * problem.arms + problem.arm).astype(np.int32), 2 * problem.arms)
        self._parts, self._size = list(map(slice, starts[:-1], starts[1:])), int(starts[problem.arms])
        self._arms, self._z, self._weight = problem.arms, features.z.take(order, axis=0), problem.weight[order]
        width, bins = self._z.shape[1], features.bins
        self._data = Training(
            features.binned.take(order, axis=0), problem.arm[order], problem.y[order], self._weight[: self._size],
            np.zeros(len(order)), bins.values, bins.counts, np.full((2, width + 1), np.inf), np.zeros(2, np.int32),
            problem.link,
        )  # fmt: skip
        self._ridge, self._products = Ridge(problem.arms, width + 1), Products(self._z[: self._size], self._data.arm)
        self.trees: list[Trees] = []
        self._start()
        self.coefficients = [self._ridge.coefficients]

    def _gradients(self) -> tuple[Array, Array, float]:
        data, size = self._data, self._size
        mean, slope = mean_and_slope(data.predictor[:size], data.link)
        gradient, curvature = data.weight * (data.outcome[:size] - mean), data.weight * slope
        return gradient, curvature, float((gradient * gradient).sum() / curvature.sum())

    def _regress(self) -> float:
        """Refit the regression to what the trees leave, and return how far that moved it, in noise deviations."""
        (gradient, curvature, noise), own = self._gradients(), np.empty(len(self._z))
        sums = np.array([[gradient[rows].sum(), *gradient[rows] @ self._z[rows]] for rows in self._parts[: self._arms]])
        if not np.isfinite(sums).all():  # the trees have overflowed, and the held-out error will say so
            return 0.0
        step, learned = self._ridge.step(sums, noise), slice(self._size)
        for rows, change in zip(self._parts, itertools.cycle(step)):
            own[rows] = self._z[rows] @ change[1:] + change[0]
        if self._data.link != IDENTITY:
            most = _OVERSHOOT * self._loss(learned)
            while not self._loss(learned, own) <= most and np.abs(own).max() > 1e-6:
                own, step = own / 2, step / 2
        self._data.predictor[...] += own
        self._ridge.coefficients = self._ridge.coefficients + step
        return float(np.sqrt((curvature * own[learned] ** 2).sum() / (curvature.sum() * noise + 1e-300)))

    def _start(self) -> None:
        data, rows, moved = self._data, slice(self._size), np.inf
        if data.link != IDENTITY:
            level = ((data.weight * data.outcome[rows]).sum() + 0.5) / (data.weight.sum() + 1)
            self._ridge.coefficients[:, 0] = data.predictor[:] = np.log(
                level / (1 - level) if data.link == LOGIT else level
            )
        for step in range(_MOST_STEPS):
            if not step or (data.link != IDENTITY and moved > 0.15):
                origin = np.zeros(self._z.shape[1])
                self._ridge.set_curvature(
                    weighted_grams(self._z[rows], data.arm[rows], self._gradients()[1], origin, self._arms)
                )
            if (moved := self._regress()) < 0.02 and step > 1:
                break

    def advance(self, sizes: Array) -> float:
        gradient, curvature, noise = self._gradients()
        pairs = self._products.find(gradient, sizes * (curvature.sum() * noise))
        plan = [(by_arm, *pair, _PRODUCT_DEPTH) for by_arm, *both in pairs for pair in (both, both[::-1])]
        wide = self._z.shape[1] > SCANNED
        plan += [(UNDECIDED, -1, -1, depth) for depth in _DEPTHS * (1 + wide)]
        self.trees.append(grow(self._data, np.array(plan, np.int32), self._arms, _WIDE_RATE if wide else _RATE))
        self._regress()
        self.coefficients.append(self._ridge.coefficients)
        return self.error()

    def error(self, squared: bool = False) -> float:
        """Of the held-out rows: the deviance, or the sum of squares."""
        return self._loss(slice(self._size, None), squared=squared)

    def _loss(self, rows: slice, moved: Array | None = None, squared: bool = False) -> float:
        data = self._data
        y, predictor = data.outcome[rows], data.predictor[rows] + (0 if moved is None else moved[rows])
        if squared or data.link == IDENTITY:
            losses = (y - mean_and_slope(predictor, data.link)[0]) ** 2
        elif data.link == LOGIT:
            losses = np.logaddexp(0, predictor) - y * predictor
        else:
            losses = np.exp(predictor) - y * (predictor + 1 - np.log(np.maximum(y, 1e-300)))
        total = float((self._weight[rows] * losses).sum())
        return total if total < np.inf else np.inf


class Booster:
    """Begins with the regression alone."""

    def __init__(self, features: Features, problem: Problem, workers: Workers) -> None:
        self.problem, self._features, self._workers = problem, features, workers
        fold = features.folds.fold[features.folds.chosen]
        self._folds = self._each(lambda at: _Fold(features, problem, fold == at), range(features.folds.count))
        self.errors = [sum(fold.error() for fold in self._folds)]  # after each round

    def _each(self, task: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]:
        with one_blas_thread():
            return self._workers.map(task, items, self._features.z.size > _WORTH_THREADS)

    def squared_error(self) -> float:
        return sum(fold.error(squared=True) for fold in self._folds)

    def boost(self) -> list[Predictor]:
        problem, errors = self.problem, self.errors
        sizes = product_sizes(self._features.z, problem.arm, problem.weight, problem.arms)
        while len(errors) <= _MOST_ROUNDS and not _has_stalled(errors):
            errors.append(sum(self._each(lambda fold: fold.advance(sizes), self._folds)))
        # Stopping early shrinks the fit, and a shrunken fit leaves bias. So the last round that is as good is kept.
        best = int(np.flatnonzero(np.array(errors) <= min(errors) * (1 + _AS_GOOD))[-1])
        return [self._features.predictor(fold.coefficients[best], fold.trees[:best]) for fold in self._folds]


def _has_stalled(errors: list[float]) -> bool:
    return len(errors) > _PATIENCE and not min(errors[-_PATIENCE:]) < min(errors[:-_PATIENCE]) * (1 - _WORTH)
