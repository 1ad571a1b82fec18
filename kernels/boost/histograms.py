"""Sums the rows' gradients and curvatures by node, feature and bin.

A node's best split depends on its rows through these sums alone, so trying every knot costs no further pass.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from fastmatch_kernels.boost.binning import Bytes
from fastmatch_kernels.boost.splitting import CURVATURE, GRADIENT
from fastmatch_kernels.jit import Array, Ints, Matrix, OutInts, OutMatrix, helper
from fastmatch_kernels.vector_type import Emitter, register_operation


def add_pair(sums: Array, position: int, gradient: float, curvature: float) -> None:
    """Add a gradient and a curvature to one row of `sums`. In a kernel, one vector instruction adds both."""
    sums[position] += gradient, curvature


def _emit_add_pair(
    emitter: Emitter, sums: ir.Value, position: ir.Value, gradient: ir.Value, curvature: ir.Value
) -> None:
    """Write the machine's form of `add_pair`: pack the two numbers, load the row, add, and store it back."""
    builder = emitter.builder
    pair_type = ir.VectorType(ir.DoubleType(), 2)
    pair = ir.Constant(pair_type, ir.Undefined)
    for lane, value in enumerate((gradient, curvature)):
        pair = builder.insert_element(pair, value, ir.IntType(32)(lane))
    row = builder.bitcast(emitter.element(0, sums, [position, ir.IntType(64)(0)]), pair_type.as_pointer())
    builder.store(builder.fadd(builder.load(row, align=8), pair), row, align=8)


register_operation(add_pair, lambda *_: types.none, _emit_add_pair)

# One pass over the rows serves this many features, which share the loads of each row's node, gradient and curvature.
# With more, a pass would write to more histograms than stay in the cache. `fill_histograms` is written for this number.
FEATURES_PER_PASS = 4


class Histograms(NamedTuple):
    """The histograms of one level of a tree. Each feature that the tree tries has a *slot*."""

    features: OutInts  # in each slot; the slots number a multiple of FEATURES_PER_PASS
    starts: OutInts  # where each slot's bins start among a node's, and last the number of a node's bins
    sums: OutMatrix  # a row for each node, slot and bin, in that order, with the columns GRADIENT and CURVATURE


@helper
def histogram_span(histograms: Histograms, node: int, slot: int) -> tuple[int, int]:
    """Give the start and the stop of the rows of `sums` that belong to one node and one slot."""
    node_start = node * histograms.starts[len(histograms.features)]
    return node_start + histograms.starts[slot], node_start + histograms.starts[slot + 1]


@helper
def fill_histograms(bins: Bytes, derivatives: Matrix, node: Ints, nodes: int, histograms: Histograms) -> None:
    """Sum the training rows' `derivatives` anew. `node` says which of the level's `nodes` each row has reached."""
    features, starts, sums = histograms
    bins_per_node = starts[len(features)]
    for position in range(nodes * bins_per_node):
        sums[position, GRADIENT] = sums[position, CURVATURE] = 0.0
    for slot in range(0, len(features), FEATURES_PER_PASS):
        feature_0, start_0 = np.uint32(features[slot]), starts[slot]
        feature_1, start_1 = np.uint32(features[slot + 1]), starts[slot + 1]
        feature_2, start_2 = np.uint32(features[slot + 2]), starts[slot + 2]
        feature_3, start_3 = np.uint32(features[slot + 3]), starts[slot + 3]
        for row in range(len(derivatives)):
            row_bins = bins[row]
            node_start = node[row] * bins_per_node
            gradient = derivatives[row, GRADIENT]
            curvature = derivatives[row, CURVATURE]
            add_pair(sums, node_start + start_0 + row_bins[feature_0], gradient, curvature)
            add_pair(sums, node_start + start_1 + row_bins[feature_1], gradient, curvature)
            add_pair(sums, node_start + start_2 + row_bins[feature_2], gradient, curvature)
            add_pair(sums, node_start + start_3 + row_bins[feature_3], gradient, curvature)
