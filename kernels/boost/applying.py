"""Predicts with grown trees: their sum for each row, under every arm. `trees.py` says how a row passes down a tree."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.boost.binning import Bytes
from fastmatch_kernels.boost.trees import BY_ARM, DEPTH, MULTIPLIER, NO_FEATURE, Trees
from fastmatch_kernels.jit import Array, Matrix, OutFloats, OutInts, OutMatrix, helper, kernel

# Every tree is applied to one block of rows before the next block is read. A larger block reloads the trees' tables
# less often, but must stay in the processor's cache beside them.
_BLOCK_ROWS = 1024


class _Scratch(NamedTuple):
    node: OutInts  # that each row of the block has reached
    unmultiplied: OutFloats  # each row's value in a tree, before the multiplier


@helper
def _add_tree(rows: Bytes, trees: Trees, tree: int, root: int, roots: int, node: OutInts, totals: OutFloats) -> None:
    """Pass the rows down from one root, a level at a time, and add the values that they collect to `totals`."""
    features = trees.features[tree]
    knots = trees.knots[tree]
    tables = trees.tables[tree]

    root_feature = np.uint32(features[root])
    root_knot = knots[root]
    root_table = tables[root]
    for row in range(len(rows)):
        totals[row] += root_table[rows[row, root_feature]]
        node[row] = roots + 2 * root + (rows[row, root_feature] > root_knot)

    for _ in range(1, trees.plan[tree, DEPTH]):
        for row in range(len(rows)):
            reached = np.uint32(node[row])
            row_bin = rows[row, np.uint32(features[reached])]
            totals[row] += tables[reached, row_bin]
            node[row] = roots + 2 * reached + (row_bin > knots[reached])


@kernel
def _apply(bins: Bytes, bin_values: Matrix, trees: Trees, sums: OutMatrix, scratch: _Scratch) -> None:
    arms = len(sums) - 1
    for start in range(0, len(bins), _BLOCK_ROWS):
        rows = bins[start : start + _BLOCK_ROWS]
        for tree in range(len(trees.plan)):
            by_arm = trees.plan[tree, BY_ARM]
            multiplier = trees.plan[tree, MULTIPLIER]
            roots = arms if by_arm else 1
            for root in range(roots):
                block_sums = sums[1 + root if by_arm else 0, start : start + _BLOCK_ROWS]
                if multiplier == NO_FEATURE:
                    _add_tree(rows, trees, tree, root, roots, scratch.node, block_sums)
                else:
                    for row in range(len(rows)):
                        scratch.unmultiplied[row] = 0.0
                    _add_tree(rows, trees, tree, root, roots, scratch.node, scratch.unmultiplied)
                    for row in range(len(rows)):
                        block_sums[row] += scratch.unmultiplied[row] * bin_values[multiplier, rows[row, multiplier]]


def apply_trees(bins: Array, bin_values: Array, trees: Trees, arms: int) -> Array:
    """Give the sum of the trees for each binned row under each arm: rows × arms."""
    sums = np.zeros((1 + arms, len(bins)))  # of the shared trees, and then of each arm's
    scratch = _Scratch(node=np.empty(_BLOCK_ROWS, np.int32), unmultiplied=np.empty(_BLOCK_ROWS))
    _apply(bins, bin_values, trees, sums, scratch)
    return np.asarray((sums[1:] + sums[0]).T)
