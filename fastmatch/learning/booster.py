"""A regression with trees on top, fitted once for each fold and stopped by the folds' held-out error."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.learning.bins import Bins, find_bins
from fastmatch.learning.folds import Folds
from fastmatch.learning.ridge import Ridge
from fastmatch_kernels.boost.applying import apply_trees
from fastmatch_kernels.boost.growing import IDENTITY, LOGIT, UNDECIDED, Training, Trees, grow
from fastmatch_kernels.rows.moments import arm_sums, weighted_grams
from fastmatch_kernels.rows.predict import predict, predict_with_own
from fastmatch_kernels.threads import Workers

_RATE, _DEPTH = 0.4, 3
_TREES, _PRODUCTS = 8, 3  # in each round
_PATIENCE, _WORTH, _MOST_ROUNDS = 2, 0.003, 100  # it stops once so many rounds have cut the error by less than this
_EVIDENT = 6.0  # noise variances that a product must gain, beyond what the best of so many would by chance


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
        order, self._size = np.argsort(held, kind="stable"), len(held) - int(held.sum())
        self._arms, self._z, self._weight = problem.arms, features.z.take(order, axis=0), problem.weight[order]
        width, bins = self._z.shape[1], features.bins
        self._data = Training(
            features.binned.take(order, axis=0), problem.arm[order], problem.y[order], self._weight[: self._size],
            np.zeros(len(order)), bins.values, bins.counts, np.full((2, width + 1), np.inf), np.zeros(2, np.int32),
            problem.link,
        )  # fmt: skip
        self._ridge, self._origin = Ridge(problem.arms, width + 1), np.zeros(width)
        self.trees: list[Trees] = []
        self.coefficients: list[Array] = []
        self._start()

    def _gradients(self) -> tuple[Array, Array, float]:
        data, size = self._data, self._size
        mean, slope = mean_and_slope(data.predictor[:size], data.link)
        gradient, curvature = data.weight * (data.outcome[:size] - mean), data.weight * slope
        return gradient, curvature, float((gradient * gradient).sum() / curvature.sum())

    def _grams(self, weights: Array) -> Array:
        return weighted_grams(self._z[: self._size], self._data.arm[: self._size], weights, self._origin, self._arms)

    def _move(self, change: Array) -> float:
        own = np.empty(len(self._z))
        predict_with_own(self._z, self._data.arm, np.empty((len(own), 0)), own, self._origin, change)
        self._data.predictor[...] += own
        return float(np.abs(own[: self._size]).mean())

    def _regress(self, updates: int) -> float:
        gradient, _, noise = self._gradients()
        rows = slice(self._size)
        sums = arm_sums(self._z[rows], self._data.arm[rows], gradient[:, None], self._origin, self._arms)
        return self._move(self._ridge.step(sums[:, 0], noise, updates))

    def _start(self) -> None:
        data = self._data
        level = (data.weight @ data.outcome[: self._size] + 0.5) / (data.weight.sum() + 1)
        if data.link != IDENTITY:
            self._ridge.coefficients[:, 0] = np.log(level / (1 - level) if data.link == LOGIT else level)
            self._move(self._ridge.coefficients)
        for step in range(12):
            if data.link != IDENTITY or not step:
                self._ridge.set_curvature(self._grams(self._gradients()[1]))
            if self._regress(1) < (0.003 if data.link == IDENTITY else 0.05) and step:
                break
        self.coefficients.append(self._ridge.coefficients)

    def _plan(self, sizes: Array) -> Array:
        """Trees start from single features, so a product whose factors do nothing alone is looked for apart."""
        gradient, curvature, noise = self._gradients()
        sums, sizes = self._grams(gradient)[:, 1:, 1:], sizes * (curvature.sum() * noise)
        evident = _EVIDENT + 2 * np.log(sums.shape[1])
        shared, by_arm = sums.sum(0) ** 2 / sizes.sum(0), (sums**2 / sizes).sum(0) - 4 * (self._arms - 1)
        gains = np.triu(np.maximum(shared, by_arm), 1).round(6)
        plan = []
        for _ in range(_PRODUCTS):
            pair = np.unravel_index(gains.argmax(), gains.shape)
            if gains[pair] > evident:
                kind = by_arm[pair] > shared[pair] + 1e-6
                plan += [(kind, *pair, _DEPTH - 1), (kind, *pair[::-1], _DEPTH - 1)]
                gains[pair] = 0
        return np.array(plan + [(UNDECIDED, -1, -1, _DEPTH)] * _TREES, np.int32)

    def advance(self, sizes: Array) -> float:
        self.trees.append(grow(self._data, self._plan(sizes), self._arms, _RATE))
        self._regress(1)
        self.coefficients.append(self._ridge.coefficients)
        return self.error()

    def error(self, squared: bool = False) -> float:
        """Of the held-out rows: the deviance, or the sum of squares."""
        data, held = self._data, slice(self._size, None)
        y, predictor = data.outcome[held], data.predictor[held]
        if squared or data.link == IDENTITY:
            losses = (y - mean_and_slope(predictor, data.link)[0]) ** 2
        elif data.link == LOGIT:
            losses = np.logaddexp(0, predictor) - y * predictor
        else:
            losses = np.exp(predictor) - y * (predictor + 1 - np.log(np.maximum(y, 1e-300)))
        return float(np.nan_to_num((self._weight[held] * losses).sum(), nan=np.inf))


class Booster:
    """Begins with the regression alone."""

    def __init__(self, features: Features, problem: Problem, workers: Workers) -> None:
        self.problem, self._features, self._workers = problem, features, workers
        fold = features.folds.fold[features.folds.chosen]
        self._heavy = features.z.size > 20_000
        self._folds = workers.map(
            lambda at: _Fold(features, problem, fold == at), range(features.folds.count), self._heavy
        )

    def squared_error(self) -> float:
        return sum(fold.error(squared=True) for fold in self._folds)

    def boost(self) -> list[Predictor]:
        features, problem, folds = self._features, self.problem, self._folds
        squares = weighted_grams(
            features.z**2, problem.arm, problem.weight, np.zeros(features.z.shape[1]), problem.arms
        )
        sizes = (squares[:, 1:, 1:] + 1) / problem.weight.sum()
        errors = [sum(fold.error() for fold in folds)]
        while len(errors) <= _MOST_ROUNDS and not _has_stalled(errors):
            errors.append(sum(self._workers.map(lambda fold: fold.advance(sizes), folds, self._heavy)))
        best = int(np.argmax(np.array(errors) <= min(errors) * (1 + 1e-9)))
        self.errors = errors
        return [features.predictor(fold.coefficients[best], fold.trees[:best]) for fold in folds]


def _has_stalled(errors: list[float]) -> bool:
    return len(errors) > _PATIENCE and not min(errors[-_PATIENCE:]) < min(errors[:-_PATIENCE]) * (1 - _WORTH)
