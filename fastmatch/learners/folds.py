"""Folds and a training sample that follow from the rows' content, whatever their order and the columns' units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.threads import Workers

_FOLDS = {2_000: 6, 50_000: 4, np.inf: 2}  # up to so many units; even, to share two threads
MOST_ROWS, _MOST_VALUES = 200_000, 20_000_000  # of the sample
_LARGE_CELL = 20  # equal rows
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Folds:
    count: int
    fold: Array  # of each unit
    cell: Array | None  # of each unit, where large groups of equal rows are spread over the folds
    chosen: Array  # the units to learn from, in an order that their content decides
    stands_for: Array  # the units that each of those stands for
    x: Array  # their covariates
    columns: Array  # the covariates that vary, in an order that their content decides
    signs: Array  # that make each of those rise with the target

    def held_out(self, cohort: Cohort, width: int, predictors: Sequence[Any], workers: Workers) -> Array:
        """Each unit's prediction by the model that did not see its fold. Equal rows get the same."""
        out = np.empty((cohort.rows.size, width))
        cohort.rows.run(workers, _predict_by_fold, (self.fold,), (out,), (predictors,))
        if self.cell is not None:
            sizes = np.bincount(self.cell)
            for column in out.T:
                column[...] = (np.bincount(self.cell, column) / sizes)[self.cell]
        return out


def _predict_by_fold(x: Array, fold: Array, out: Array, predictors: Sequence[Any]) -> None:
    for at, predictor in enumerate(predictors):
        if len(own := np.flatnonzero(fold == at)):
            out[own] = predictor(x.take(own, axis=0))


def _sums(x: Array, arm: Array, values: Array, center: Array, arms: int) -> Array:
    return arm_sums(x, arm, values[:, None], center, arms)


def _selected(x: Array, marks: Array) -> list[Array]:
    return [x[marks]]


def _features(cohort: Cohort, target: Array, workers: Workers) -> tuple[Array, Array]:
    """The columns by falling correlation with the target, and their signs. The target's own sign must not matter."""
    moments, deviation = cohort.moments, np.abs(target).max() or 1.0
    scaled = target / deviation
    squares = scaled * scaled
    scaled *= -1 if (squares * scaled).sum() < -1e-9 * squares.sum() else 1
    sums = cohort.rows.run(workers, _sums, (cohort.arm, scaled), (), (moments.center, len(cohort.arms))).sum((0, 1))
    varying = np.flatnonzero(moments.spread > 0)
    correlation = (sums[1:][varying] / moments.spread[varying] / np.sqrt(squares.sum() * len(target) + 1e-300)).round(9)
    order = np.argsort(-np.abs(correlation), kind="stable")
    return varying[order].astype(np.int32), np.where(correlation[order] < 0, -1.0, 1.0)


def _keys(cohort: Cohort, columns: Array, signs: Array, workers: Workers) -> Array:
    """One number for each row, equal only for equal rows: a sum of standardised columns with unrelated factors."""
    coefficients, keys = np.zeros((1, cohort.rows.width + 1)), np.empty((cohort.rows.size, 1))
    factors = 1.5 + np.cos(np.arange(2, len(columns) + 2) ** 1.5)
    coefficients[0, 1 + columns] = factors * signs / cohort.moments.spread[columns]
    cohort.rows.run(workers, predict, (), (keys,), (cohort.moments.center, coefficients))
    return keys.ravel()


def assign_folds(
    cohort: Cohort, target: Array, workers: Workers, clusters: Array | None = None, bounded: bool = True
) -> Folds:
    """`target` is what will be learned, less its mean. A cluster stays in one fold.

    So does a small group of equal rows, which could otherwise give each other away. A large one is spread, since no
    model could learn of it while it is held out whole.
    """
    size, (columns, signs) = cohort.rows.size, _features(cohort, target, workers)
    count, keys = next(folds for most, folds in _FOLDS.items() if size <= most), _keys(cohort, columns, signs, workers)
    order = np.argsort(keys)
    ordered = keys[order]
    starts = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    place, fold, cell = np.arange(size), np.empty(size, np.int8), None
    if not starts.all():
        others: list[Any] = [own for own in (clusters, cohort.sampling, target, cohort.arm) if own is not None]
        order, group = np.lexsort((*others, keys)), np.cumsum(starts) - 1
        large = np.bincount(group)[group] >= _LARGE_CELL
        place = np.cumsum(starts | large) - 1
        if clusters is None:
            cell = np.empty(size, np.int32)
            cell[order] = group
    if clusters is not None:
        first = np.unique(clusters[order], return_index=True)[1]
        place, count = np.argsort(np.argsort(first))[clusters[order]], min(count, len(first))
    count = min(count, int(place.max()) + 1)
    fold[order] = place % count
    rates = _rates(cohort) if bounded else np.ones(len(cohort.arms))
    chosen = order if rates.min() == 1 else order[np.arange(size) * _GOLDEN % 1 < rates[cohort.arm[order]]]
    marks = np.zeros(size, bool)
    marks[chosen] = True
    x = np.concatenate(cohort.rows.run(workers, _selected, (marks,)))[(np.cumsum(marks, dtype=np.int32) - 1)[chosen]]
    return Folds(count, fold, cell, chosen, 1 / rates[cohort.arm[chosen]], x, columns, signs)


def _rates(cohort: Cohort) -> Array:
    """Each arm's share that is learned from. Small arms are kept whole, and the others get equal numbers."""
    sizes, room = cohort.moments.sizes, min(MOST_ROWS, _MOST_VALUES // cohort.rows.width)
    ascending = np.sort(sizes)
    each = (room - np.cumsum(ascending) + ascending) / np.arange(len(sizes), 0, -1)
    return np.asarray(np.minimum(each.max() / sizes, 1)) if sizes.sum() > room else np.ones(len(sizes))
