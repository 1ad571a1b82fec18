"""Sums the rows' gradients and curvatures by node, feature and bin.

A node's best split depends on its rows through these sums alone, so trying every knot costs no further pass.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from fastmatch_kernels.boost.binning import BIN_BITS, BINS, Bytes, OutByteMatrix
from fastmatch_kernels.boost.splitting import CURVATURE, GRADIENT
from fastmatch_kernels.boost.trees import MOST_DEPTH
from fastmatch_kernels.jit import Array, Floats, Ints, OutCube, OutFloats, OutInts, helper
from fastmatch_kernels.vector_type import Emitter, register_operation


def add_pair(sums: Array, position: int, gradient: float, curvature: float) -> None:
    """Add a gradient and a curvature to two neighbours in `sums`. In a kernel, one vector instruction adds both."""
    sums[position : position + 2] += gradient, curvature


def _emit_add_pair(
    emitter: Emitter, sums: ir.Value, position: ir.Value, gradient: ir.Value, curvature: ir.Value
) -> None:
    """Write the machine's form of `add_pair`: pack the two numbers, load the sums, add, and store it back."""
    builder = emitter.builder
    pair_type = ir.VectorType(ir.DoubleType(), 2)
    pair = ir.Constant(pair_type, ir.Undefined)
    for lane, value in enumerate((gradient, curvature)):
        pair = builder.insert_element(pair, value, ir.IntType(32)(lane))
    address = builder.bitcast(emitter.element(0, sums, [position]), pair_type.as_pointer())
    builder.store(builder.fadd(builder.load(address, align=8), pair), address, align=8)


register_operation(add_pair, lambda *_: types.none, _emit_add_pair)

# One pass over the rows serves this many features, which share the loads of each row's node, gradient and curvature.
# With more, a pass would write to more histograms than stay in the cache. The last pass may serve half as many.
# `fill_histograms` is written for these numbers.
_FEATURES_PER_PASS = 4
_FEATURES_PER_HALF_PASS = 2

_MOST_NODES = 2 ** (MOST_DEPTH - 1)  # of one root on one level
_HISTOGRAM_SIZE = 2 * BINS


class Histograms(NamedTuple):
    """The histograms of one root's nodes on one level. Each feature that the tree tries has a *slot*."""

    features: OutInts  # in each slot
    sums: OutCube  # histograms × BINS × (GRADIENT, CURVATURE), in the order of `histogram_number`
    sums_by_pass: OutCube  # the same memory, as passes × nodes × the histograms of the pass's features


def empty_histograms(feature_count: int) -> Histograms:
    """Make room for trees that try so many features. The slots are rounded up to fill a half pass."""
    slots = feature_count + -feature_count % _FEATURES_PER_HALF_PASS
    passes = math.ceil(slots / _FEATURES_PER_PASS)
    sums_by_pass = np.empty((passes, _MOST_NODES, _FEATURES_PER_PASS * _HISTOGRAM_SIZE))
    return Histograms(np.empty(slots, np.int32), sums=sums_by_pass.reshape(-1, BINS, 2), sums_by_pass=sums_by_pass)


@helper
def histogram_number(node: int, slot: int) -> int:
    """Give the place in `sums` of one node's histogram in one slot."""
    group = slot // _FEATURES_PER_PASS * _MOST_NODES + node
    return int(group * _FEATURES_PER_PASS + slot % _FEATURES_PER_PASS)


@helper
def clear_histograms(histograms: Histograms, bin_counts: Ints, nodes: int) -> None:
    for node in range(nodes):
        for slot in range(len(histograms.features)):
            histogram = histograms.sums[histogram_number(node, slot)]
            for number in range(bin_counts[histograms.features[slot]]):
                histogram[number, GRADIENT] = histogram[number, CURVATURE] = 0.0


@helper
def _add_row(sums: OutFloats, slot: int, first_bin: int, second_bin: int, gradient: float, curvature: float) -> None:
    """Add a row to the histograms of two slots, which are counted within their pass."""
    add_pair(sums, slot * _HISTOGRAM_SIZE + 2 * int(first_bin), gradient, curvature)
    add_pair(sums, (slot + 1) * _HISTOGRAM_SIZE + 2 * int(second_bin), gradient, curvature)


@helper
def fill_histograms(
    bins: OutByteMatrix,
    start: int,
    level: int,
    cells: Bytes,
    gradients: Floats,
    curvatures: Floats,
    histograms: Histograms,
) -> None:
    """Add the rows of `bins` from `start` on, as many as there are gradients. `cells` tells their nodes on the level.

    This is most of the booster's time, so each kind of pass has a loop of its own, with no test in it.
    """
    features = histograms.features
    for slot in range(0, len(features), _FEATURES_PER_PASS):
        pass_sums = histograms.sums_by_pass[slot // _FEATURES_PER_PASS]
        bins_0 = bins[features[slot], start:]
        bins_1 = bins[features[slot + 1], start:]
        if slot + _FEATURES_PER_HALF_PASS == len(features):
            for row in range(len(gradients)):
                _add_row(
                    pass_sums[cells[row] >> BIN_BITS], 0, bins_0[row], bins_1[row], gradients[row], curvatures[row]
                )
            continue
        bins_2 = bins[features[slot + 2], start:]
        bins_3 = bins[features[slot + 3], start:]
        if level == 0:
            for row in range(len(gradients)):
                gradient, curvature = gradients[row], curvatures[row]
                _add_row(pass_sums[0], 0, bins_0[row], bins_1[row], gradient, curvature)
                _add_row(pass_sums[0], 2, bins_2[row], bins_3[row], gradient, curvature)
        else:
            for row in range(len(gradients)):
                gradient, curvature = gradients[row], curvatures[row]
                node_sums = pass_sums[cells[row] >> BIN_BITS]
                _add_row(node_sums, 0, bins_0[row], bins_1[row], gradient, curvature)
                _add_row(node_sums, 2, bins_2[row], bins_3[row], gradient, curvature)
