"""Predicts with grown trees: their sum for each row, under every arm.

Each level of a tree adds one value to a row, which is looked up by the row's cell (`routing.py`). A tree's `values`
are its nodes' tables, one after another. Trees without a multiplier are plain sums of their levels, so those levels
can be added in any order, and two things save time:

- The roots that have the same feature are added up first, into one table.
- The lower levels are added four at a time, whichever trees they belong to.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.boost.binning import BINS, ByteColumns, Bytes, byte_columns
from fastmatch_kernels.boost.routing import Root, find_cells, first_node
from fastmatch_kernels.boost.trees import BY_ARM, DEPTH, MULTIPLIER, NO_FEATURE, Trees
from fastmatch_kernels.jit import Array, Floats, Ints, Longs, Matrix, OutFloats, OutLongs, OutMatrix, helper, kernel

# Every tree is applied to one block of rows before the next block is read. A larger block reloads the trees' tables
# less often, but must stay in the processor's cache beside them.
_BLOCK_ROWS = 2048

# So many levels share the reading and the writing of each row's total. More would not fit the processor's registers.
# `_add_batch` is written for this number.
_LEVELS_PER_BATCH = 4


class _Selection(NamedTuple):
    """The same root of each of some trees, which are all shared or all by arm."""

    trees: Longs
    root: int
    root_count: int


class _Batch(NamedTuple):
    """Levels whose cells have been found, and whose values are yet to be added."""

    cells: ByteColumns  # a column for each level
    offsets: OutLongs  # where each level starts among the values of all the trees


@helper
def add_tree(
    bins: ByteColumns,
    bin_values: Matrix,
    plan: Ints,
    root: Root,
    values: Floats,
    cells: ByteColumns,
    start: int,
    totals: OutFloats,
) -> None:
    """Add one tree to `totals`, which belong to the rows from `start` on, and have this root. `cells` is scratch."""
    depth = plan[DEPTH]
    multiplier = plan[MULTIPLIER]
    for level in range(1, depth):
        find_cells(bins, root, level, start, start + len(totals), cells, level)
    values_0, cells_0 = values[first_node(root, 0) * BINS :], bins.by_row[root.features[root.number], start:]
    values_1, cells_1 = values[first_node(root, 1) * BINS :], cells.by_row[1, start:]
    values_2, cells_2 = values[first_node(root, 2) * BINS :], cells.by_row[2, start:]
    factors, factor_bins = bin_values[max(multiplier, 0)], bins.by_row[max(multiplier, 0), start:]

    # Most trees have two levels, and their loops are spared the tests in the last.
    if depth == 2 and multiplier == NO_FEATURE:
        for row in range(len(totals)):
            totals[row] += values_0[cells_0[row]] + values_1[cells_1[row]]
    elif depth == 2:
        for row in range(len(totals)):
            totals[row] += (values_0[cells_0[row]] + values_1[cells_1[row]]) * factors[factor_bins[row]]
    else:
        for row in range(len(totals)):
            value = values_0[cells_0[row]]
            if depth == 3:
                value += values_1[cells_1[row]] + values_2[cells_2[row]]
            if multiplier != NO_FEATURE:
                value *= factors[factor_bins[row]]
            totals[row] += value


@helper
def _add_level(values: Floats, cells: Bytes, totals: OutFloats) -> None:
    for row in range(len(totals)):
        totals[row] += values[cells[row]]


@helper
def _add_batch(values: Floats, batch: _Batch, start: int, totals: OutFloats) -> None:
    values_0, cells_0 = values[batch.offsets[0] :], batch.cells.by_row[0, start:]
    values_1, cells_1 = values[batch.offsets[1] :], batch.cells.by_row[1, start:]
    values_2, cells_2 = values[batch.offsets[2] :], batch.cells.by_row[2, start:]
    values_3, cells_3 = values[batch.offsets[3] :], batch.cells.by_row[3, start:]
    for row in range(len(totals)):
        totals[row] += values_0[cells_0[row]] + values_1[cells_1[row]] + values_2[cells_2[row]] + values_3[cells_3[row]]


@kernel
def _add_plain_roots(
    bins: ByteColumns, trees: Trees, selection: _Selection, tables: OutMatrix, uses: OutLongs, sums: OutFloats
) -> None:
    """Add the roots' own values. `tables` and `uses` start at zero, and get each feature's sum and count of roots."""
    for position in range(len(selection.trees)):
        tree = selection.trees[position]
        feature = trees.features[tree, selection.root]
        uses[feature] += 1
        for number in range(BINS):
            tables[feature, number] += trees.tables[tree, selection.root, number]
    for feature in range(len(uses)):
        if uses[feature]:
            _add_level(tables[feature], bins.by_row[feature], sums)


@kernel
def _add_plain_lower_levels(
    bins: ByteColumns, trees: Trees, values: Floats, selection: _Selection, batch: _Batch, sums: OutFloats
) -> None:
    nodes_per_tree = trees.features.shape[1]
    for start in range(0, len(sums), _BLOCK_ROWS):
        totals = sums[start : start + _BLOCK_ROWS]
        waiting = 0
        for position in range(len(selection.trees)):
            tree = selection.trees[position]
            root = Root(selection.root, selection.root_count, trees.features[tree], trees.knots[tree])
            for level in range(1, trees.plan[tree, DEPTH]):
                find_cells(bins, root, level, start, start + len(totals), batch.cells, waiting)
                batch.offsets[waiting] = (tree * nodes_per_tree + first_node(root, level)) * BINS
                waiting += 1
                if waiting == _LEVELS_PER_BATCH:
                    _add_batch(values, batch, start, totals)
                    waiting = 0
        for column in range(waiting):
            _add_level(values[batch.offsets[column] :], batch.cells.by_row[column, start:], totals)


@kernel
def _add_multiplied_trees(
    bins: ByteColumns,
    bin_values: Matrix,
    trees: Trees,
    values: Floats,
    selection: _Selection,
    cells: ByteColumns,
    sums: OutFloats,
) -> None:
    nodes_per_tree = trees.features.shape[1]
    for start in range(0, len(sums), _BLOCK_ROWS):
        totals = sums[start : start + _BLOCK_ROWS]
        for position in range(len(selection.trees)):
            tree = selection.trees[position]
            root = Root(selection.root, selection.root_count, trees.features[tree], trees.knots[tree])
            tree_values = values[tree * nodes_per_tree * BINS :]
            add_tree(bins, bin_values, trees.plan[tree], root, tree_values, cells, start, totals)


def add_trees(bins: ByteColumns, bin_values: Array, trees: Trees, predictions: Array) -> None:
    """Add the trees to the prediction of each binned row under each arm. `predictions` is rows × arms."""
    rows, arms = predictions.shape
    values = trees.tables.ravel()
    is_plain = trees.plan[:, MULTIPLIER] == NO_FEATURE
    is_by_arm = trees.plan[:, BY_ARM] == 1
    cells = byte_columns(_LEVELS_PER_BATCH, rows)
    batch = _Batch(cells, offsets=np.empty(_LEVELS_PER_BATCH, np.int64))

    def sum_of_trees(is_selected: Array, root: int, root_count: int) -> Array:
        plain = _Selection(np.flatnonzero(is_selected & is_plain), root, root_count)
        multiplied = _Selection(np.flatnonzero(is_selected & ~is_plain), root, root_count)
        sums = np.zeros(rows)
        _add_plain_roots(bins, trees, plain, np.zeros(bin_values.shape), np.zeros(len(bin_values), np.int64), sums)
        _add_plain_lower_levels(bins, trees, values, plain, batch, sums)
        _add_multiplied_trees(bins, bin_values, trees, values, multiplied, cells, sums)
        return sums

    shared = sum_of_trees(~is_by_arm, root=0, root_count=1)
    for arm in range(arms):
        predictions[:, arm] += shared + sum_of_trees(is_by_arm, root=arm, root_count=arms)
