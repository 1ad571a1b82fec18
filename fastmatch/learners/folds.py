"""Folds for cross-fitting, and the sample that is learned from.

A flexible model follows the noise of the rows that it was fitted to, so their residuals are too small. *Cross-fitting*
avoids that: the units are split into folds, a model is fitted without each fold, and each unit is predicted by the
model that did not see it.

Folds are usually drawn at random, and then the answer depends on the order of the rows. Here they follow from the
rows' content, in four steps:

1. The covariates are ranked and signed by their correlation with the *response*, the thing to be learned. That undoes
   the user's choice of column order, and of which way each column points. Constants and copies are left out.
2. Each row gets a *key*: a sum of its standardised covariates, with unrelated factors. Standardising undoes the units.
   Sparse codes add to the key too, as `code_keys.py` says.
3. The rows are sorted by key and dealt to the folds in turn, like cards. Rows that must stay together are dealt as one.
   Where arms must be put in order, that too follows from their covariates, and never from their names.
4. If the cohort is too large to learn from whole, the sample is taken evenly along that same order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.codes.matrix import CodeMatrix
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments
from fastmatch.learners.code_keys import code_keys
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.search.sorting import ascending
from fastmatch_kernels.threads import Workers

# The number of folds, for cohorts of up to so many units. With k folds each model sees (k − 1)/k of the rows, and all
# of them take k − 1 times as long as one fit. A small cohort needs the rows, and a large one the time. The numbers are
# even so that two threads share the folds equally.
_FOLDS_BY_SIZE = {2_000: 6, 50_000: 4, np.inf: 2}

# The limits of the sample, in rows and in rows × columns. They bound time and memory, since each fold keeps a copy of
# the sample. The price is that the model stops improving as the cohort grows past them.
MOST_ROWS = 200_000
_MOST_VALUES = 20_000_000

# Fewer equal rows than this stay in one fold, because they may be copies of one unit, and would give each other's
# outcome away. This many or more are spread, because no model could learn about them while all were held out.
_LARGE_CELL = 20
# Rows with no more codes than this, such as their store alone, can be equal without being copies.
_FEW_CODES = 3
# The cosine of this multiple of a number is unrelated to its size. A far larger one would follow its rounding errors.
_SHUFFLING = 1_000.0

# The multiples of the golden ratio, modulo 1, fill the unit interval evenly and have no period that the folds share.
_GOLDEN_RATIO = (5**0.5 - 1) / 2

# Correlations are compared to this many decimals, so that rounding, and with it a column's units, cannot rank them.
_DECIMALS = 9
_TINY = 1e-300

# A column is a copy of another, perhaps in other units, if their correlation is this close to ±1. The gap allows for a
# copy in single precision. A wider one would drop columns that differ in a few rows of a large cohort.
_COPY_TOLERANCE = 1e-11

# One fold's fitted model. It takes rows of covariates, and gives a row of predictions for each.
FoldModel = Callable[[Array], Array]


@dataclass(frozen=True)
class Folds:
    """Each unit's fold, and the sample from which the folds' models learn."""

    count: int
    fold: Array  # of each unit
    cell: Array | None  # each unit's group of equal rows; None if all rows differ, or if there are clusters
    sample: Array  # the sample's units, in the order of their keys
    stands_for: Array  # how many units of the cohort each unit of the sample stands for
    x: Array  # the sample's covariates
    columns: Array  # the distinct covariates that vary, by falling correlation with the response
    signs: Array  # +1 or −1 for each of those, so that its correlation is positive

    def held_out(self, cohort: Cohort, width: int, predictors: Sequence[FoldModel], workers: Workers) -> Array:
        """Predict each unit by the model that did not see its fold: units × `width`."""
        predictions = np.empty((cohort.rows.size, width))
        cohort.rows.run(workers, _predict_by_fold, (self.fold,), (predictions,), (predictors,))
        self.average_equal_rows(predictions)
        return predictions

    def split(self, fold: int) -> tuple[Array, Array]:
        """Give the sample's units outside a fold, and those in it, each in the order of their keys."""
        is_in_fold = self.fold[self.sample] == fold
        return self.sample[~is_in_fold], self.sample[is_in_fold]

    def average_equal_rows(self, predictions: Array) -> None:
        """Give equal rows the mean of their predictions, in place, so that it does not matter which fold each had."""
        if self.cell is not None:
            cell_sizes = np.bincount(self.cell)
            for column in predictions.T:
                column[...] = (np.bincount(self.cell, column) / cell_sizes)[self.cell]


def assign_folds(
    cohort: Cohort,
    response: Array,
    workers: Workers,
    clusters: Array | None = None,
    bounded: bool = True,
    count: int | None = None,
) -> Folds:
    """Split the cohort into folds, and choose the sample.

    Args:
        cohort: The units.
        response: What will be learned, less its mean.
        workers: The threads to use.
        clusters: Each unit's cluster. A cluster stays in one fold.
        bounded: Whether to keep to the limits of the sample. If not, the sample is the whole cohort.
        count: The number of folds, if it should not follow the cohort's size.
    """
    size = cohort.rows.size
    columns, signs = _rank_columns(cohort, response, workers)
    keys = _row_keys(cohort, columns, signs, workers)
    is_equal_by_chance = np.zeros(size, bool)
    if cohort.codes is not None:
        is_equal_by_chance = _may_be_equal_by_chance(cohort.codes, keys)
        traits = _row_traits(cohort, keys, response)
        keys += code_keys(cohort.codes, traits, workers)

    # Rows are dealt in `order`. Those that must stay together have the same `turn`.
    order, sorted_keys = ascending(keys)
    starts_cell = np.concatenate([[True], sorted_keys[1:] != sorted_keys[:-1]])
    turn = np.arange(size)
    cell = None
    if not starts_cell.all():
        order = _order_with_ties(cohort, keys, response, clusters)
        if clusters is None and is_equal_by_chance.any():
            # In a small cell, an order by response would tell each fold's model something of the rows that it lacks.
            shuffled = np.cos(_SHUFFLING * (traits + keys - keys.mean()))
            order = order[np.lexsort((shuffled[order], sorted_keys))]
        sorted_cell = np.cumsum(starts_cell) - 1
        in_large_cell = np.bincount(sorted_cell)[sorted_cell] >= _LARGE_CELL
        turn = np.cumsum(starts_cell | in_large_cell | is_equal_by_chance[order]) - 1
        if clusters is None:
            cell = np.empty(size, np.int32)
            cell[order] = sorted_cell
    if clusters is not None:
        turn = _rank_by_first_appearance(clusters[order])

    usual_count = next(count for most_units, count in _FOLDS_BY_SIZE.items() if size <= most_units)
    count = min(count or usual_count, int(turn.max()) + 1)
    fold = np.empty(size, np.int8)
    fold[order] = (turn % count).astype(np.int8)

    rates = _sampling_rates(cohort, len(columns)) if bounded else np.ones(len(cohort.arms))
    sample = order
    if rates.min() < 1:
        draws = np.arange(size) * _GOLDEN_RATIO
        draws -= np.floor(draws)
        sample = order.compress(draws < rates.take(cohort.arm.take(order)))
    return Folds(
        count=count,
        fold=fold,
        cell=cell,
        sample=sample,
        x=_covariates_of(cohort, sample, workers),
        stands_for=1 / rates[cohort.arm[sample]],
        columns=columns,
        signs=signs,
    )


def arms_by_content(cohort: Cohort) -> Array:
    """Give the arms in an order that ignores their names: the largest first, and then the most widely spread.

    An arm's spread is the sum of the squared entries of its mean of z z′, where z holds the standardised covariates.
    No change in the columns' order, signs or units moves it. Arms that still tie go by their numbers of codes.
    """
    moments = cohort.moments
    columns = distinct_columns(moments)
    standardising = np.zeros((cohort.rows.width + 1, len(columns)))  # z = (1, x − center) @ standardising
    standardising[0] = -moments.mean[columns] / moments.sd[columns]
    standardising[1 + columns, np.arange(len(columns))] = 1 / moments.sd[columns]
    mean_products = standardising.T @ moments.grams @ standardising / moments.totals[:, None, None]
    spreads = (mean_products**2).sum((1, 2)).round(_DECIMALS)
    if cohort.codes is None:
        return np.lexsort((-spreads, -moments.sizes))
    code_counts = np.diff(cohort.codes.starts)
    entries, squares = (np.bincount(cohort.arm, code_counts**power, len(spreads)) for power in (1, 2))
    return np.lexsort((-squares, -entries, -spreads, -moments.sizes))


def _may_be_equal_by_chance(codes: CodeMatrix, dense_keys: Array) -> Array:
    """Mark the rows with few codes and common dense covariates. Held out together, they would hide their codes."""
    has_few_codes = np.diff(codes.starts) <= _FEW_CODES
    _, cell, cell_sizes = np.unique(dense_keys[has_few_codes], return_inverse=True, return_counts=True)
    has_few_codes[np.flatnonzero(has_few_codes)] = cell_sizes[cell] >= _LARGE_CELL
    return has_few_codes


def _row_traits(cohort: Cohort, keys: Array, response: Array) -> Array:
    """Give each row a number that sums up all but its codes, and that ignores the response's units and sign."""
    traits = keys - keys.mean() + np.abs(response) / (np.abs(response).max() or 1.0)
    traits += _GOLDEN_RATIO * np.argsort(arms_by_content(cohort))[cohort.arm]
    return np.asarray(traits if cohort.sampling is None else traits + cohort.sampling)


def _correlations(moments: Moments, columns: Array) -> Array:
    """Give the correlation matrix of some columns that vary."""
    sd = moments.sd[columns]
    return np.asarray(moments.covariance[np.ix_(columns, columns)] / sd / sd[:, None])


def distinct_columns(moments: Moments) -> Array:
    """Give the columns that vary, less those that copy an earlier one."""
    varying = np.flatnonzero(moments.sd > 0)
    are_copies = np.abs(_correlations(moments, varying)) > 1 - _COPY_TOLERANCE
    return np.asarray(varying[~np.tril(are_copies, -1).any(1)])


def _order_with_ties(cohort: Cohort, keys: Array, response: Array, clusters: Array | None) -> Array:
    """Sort the rows by key, and those with equal covariates by whatever else tells them apart."""
    arm_rank = np.argsort(arms_by_content(cohort))[cohort.arm]
    # lexsort's last key comes first.
    sort_keys = [values for values in (cohort.sampling, response, arm_rank, keys) if values is not None]
    order = np.lexsort(sort_keys)
    if clusters is None:
        return order
    # Rows that differ only in their cluster go by what else it holds, so that its name does not matter.
    content = keys - keys.min() + response / (np.abs(response).max() or 1.0) + _GOLDEN_RATIO * (1 + arm_rank)
    cluster_content = np.bincount(clusters[order], content[order]).round(_DECIMALS)
    return np.lexsort((clusters, cluster_content[clusters], *sort_keys))


def _rank_columns(cohort: Cohort, response: Array, workers: Workers) -> tuple[Array, Array]:
    """Give the distinct columns, by falling absolute correlation with the response, and the correlations' signs.

    Columns of few values often tie, or have a correlation of exactly zero. Their *indirect* correlation then decides:
    the sum, over all columns, of their correlation with that column times its correlation with the response.
    """
    moments = cohort.moments
    scaled = response / (np.abs(response).max() or 1.0)  # so that its cubes cannot overflow
    squares = scaled * scaled
    # The response's own sign must not matter either, so it is turned to be skewed to the right.
    if (squares * scaled).sum() < -1e-9 * squares.sum():
        scaled *= -1

    block_sums = cohort.rows.run(workers, _cross_products, (cohort.arm, scaled), (), (moments.center, len(cohort.arms)))
    cross_products = block_sums.sum((0, 1))[1:]
    columns = distinct_columns(moments)
    # The sums are about `center`, which changes nothing because the response has a mean of zero.
    direct = cross_products[columns] / moments.sd[columns] / np.sqrt(squares.sum() * len(response) + _TINY)
    indirect = (_correlations(moments, columns) @ direct).round(_DECIMALS)
    direct = direct.round(_DECIMALS)
    signs = np.where(np.where(direct == 0, indirect, direct) < 0, -1.0, 1.0)
    order = np.lexsort((-signs * indirect, -signs * direct))
    return columns[order].astype(np.int32), signs[order]


def _row_keys(cohort: Cohort, columns: Array, signs: Array, workers: Workers) -> Array:
    """Give each row a number that, short of a coincidence, only equal rows share.

    The factors lie between 0.5 and 2.5 and stand in no simple ratio, so one column's change does not cancel another's.
    """
    factors = 1.5 + np.cos(np.arange(2, len(columns) + 2) ** 1.5)
    coefficients = np.zeros((1, cohort.rows.width + 1))
    coefficients[0, 1 + columns] = factors * signs / cohort.moments.sd[columns]
    keys = np.empty((cohort.rows.size, 1))
    cohort.rows.run(workers, predict, (), (keys,), (cohort.moments.center, coefficients))
    return keys.ravel()


def _rank_by_first_appearance(codes: Array) -> Array:
    """Renumber the codes 0, 1, 2, … in the order in which they first appear, so that their names do not matter."""
    first_positions = np.unique(codes, return_index=True)[1]
    return np.asarray(np.argsort(np.argsort(first_positions))[codes])


def _sampling_rates(cohort: Cohort, width: int) -> Array:
    """Give the share of each arm that is learned from. Small arms are kept whole, and the others get equal numbers."""
    sizes = cohort.moments.sizes
    capacity = min(MOST_ROWS, _MOST_VALUES // max(width, 1))
    if sizes.sum() <= capacity:
        return np.ones(len(sizes))
    # Keep the k smallest arms whole, and divide the rest of the capacity equally. The right k gives the largest quota.
    sorted_sizes = np.sort(sizes)
    quotas = (capacity - np.cumsum(sorted_sizes) + sorted_sizes) / np.arange(len(sizes), 0, -1)
    return np.asarray(np.minimum(quotas.max() / sizes, 1))


def _covariates_of(cohort: Cohort, units: Array, workers: Workers) -> Array:
    """Fetch the covariates of these units, in the order given."""
    is_wanted = np.zeros(cohort.rows.size, bool)
    is_wanted[units] = True
    in_row_order = np.concatenate(cohort.rows.run(workers, _select_rows, (is_wanted,)))
    position = np.empty(cohort.rows.size, np.int32)  # of each wanted unit, among those
    position[np.flatnonzero(is_wanted)] = np.arange(len(in_row_order), dtype=np.int32)
    return np.asarray(in_row_order.take(position.take(units), axis=0))


# The rest are row passes: each is called with one block of the covariates at a time.


def _cross_products(x: Array, arm: Array, response: Array, center: Array, arms: int) -> Array:
    return arm_sums(x, arm, response[:, None], center, arms)


def _select_rows(x: Array, is_wanted: Array) -> list[Array]:
    return [x.compress(is_wanted, axis=0)]


def _predict_by_fold(x: Array, fold: Array, predictions: Array, predictors: Sequence[FoldModel]) -> None:
    for number, predictor in enumerate(predictors):
        rows = np.flatnonzero(fold == number)
        if len(rows):
            # NumPy scatters single columns twice as fast as short rows.
            for column, fold_column in zip(predictions.T, predictor(x.take(rows, axis=0)).T, strict=True):
                column[rows] = fold_column
