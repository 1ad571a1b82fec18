"""The trees' value for each row in every arm."""

import numpy as np

from fastmatch_kernels.boost.binning import Bytes
from fastmatch_kernels.boost.growing import BY_ARM, DEPTH, MULTIPLIER, Trees
from fastmatch_kernels.jit import Array, Cube, IntMatrix, Matrix, OutFloats, OutInts, OutMatrix, kernel

_ROWS = 1024  # at a time, so that they and a tree's tables stay in cache


@kernel
def _apply(
    bins: Bytes, values: Matrix, plan: IntMatrix, features: IntMatrix, knots: IntMatrix, tables: Cube,
    out: OutMatrix, node: OutInts, summed: OutFloats,
) -> None:  # fmt: skip
    for start in range(0, len(bins), _ROWS):
        rows = bins[start : start + _ROWS]
        for tree in range(len(plan)):
            roots, multiplier = len(out) - 1 if plan[tree, BY_ARM] else 1, plan[tree, MULTIPLIER]
            feature, knot, table = features[tree], knots[tree], tables[tree]
            for root in range(roots):
                into = out[root + plan[tree, BY_ARM], start : start + _ROWS]
                total = into if multiplier < 0 else summed
                for row in range(len(rows) if multiplier >= 0 else 0):
                    summed[row] = 0.0
                first, cut, own = np.uint32(feature[root]), knot[root], table[root]
                for row in range(len(rows)):
                    total[row] += own[rows[row, first]]
                    node[row] = roots + 2 * root + (rows[row, first] > cut)
                for _ in range(1, plan[tree, DEPTH]):
                    for row in range(len(rows)):
                        place = np.uint32(node[row])
                        found = rows[row, np.uint32(feature[place])]
                        total[row] += table[place, found]
                        node[row] = roots + 2 * place + (found > knot[place])
                for row in range(len(rows) if multiplier >= 0 else 0):
                    into[row] += summed[row] * values[multiplier, rows[row, multiplier]]


def apply_trees(bins: Array, values: Array, trees: Trees, arms: int) -> Array:
    """Rows × arms."""
    out = np.zeros((arms + 1, len(bins)))  # the shared trees' sum, then each arm's own
    _apply(bins, values, *trees, out, np.empty(_ROWS, np.int32), np.empty(_ROWS))
    return np.asarray((out[1:] + out[0]).T)
