"""Sums of gradients and curvatures, by node, feature and bin."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastmatch_kernels.boost.binning import Bytes
from fastmatch_kernels.jit import Array, Ints, Matrix, OutMatrix, helper
from fastmatch_kernels.simd import _compiled

_PAIR = ir.VectorType(ir.DoubleType(), 2).as_pointer()


def _emit_add(emitter: Any, sums: Any, slot: Any, gradient: Any, curvature: Any) -> Any:
    builder, pair = emitter.builder, ir.Constant(_PAIR.pointee, ir.Undefined)
    for lane, value in enumerate((gradient, curvature)):
        pair = builder.insert_element(pair, value, ir.IntType(32)(lane))
    place = builder.bitcast(emitter.element(0, sums, [slot, ir.IntType(64)(0)]), _PAIR)
    builder.store(builder.fadd(builder.load(place, align=8), pair), place, align=8)
    return emitter.context.get_dummy_value()


@_compiled(lambda *_: types.none, _emit_add)
def add_pair(sums: Array, slot: int, gradient: float, curvature: float) -> None:
    """Both in one instruction."""
    sums[slot] += gradient, curvature


@helper
def fill_histograms(
    bins: Bytes, pairs: Matrix, node: Ints, nodes: int, scanned: Ints, starts: Ints, sums: OutMatrix
) -> None:
    """Bin b of feature `scanned[k]` in node m is row m · starts[−1] + starts[k] + b. `scanned` comes in fours."""
    width = starts[len(scanned)]
    for slot in range(nodes * width):
        sums[slot, 0] = sums[slot, 1] = 0.0
    for at in range(0, len(scanned), 4):
        a, b, c, d = (
            np.uint32(scanned[at]),
            np.uint32(scanned[at + 1]),
            np.uint32(scanned[at + 2]),
            np.uint32(scanned[at + 3]),
        )
        to_a, to_b, to_c, to_d = starts[at], starts[at + 1], starts[at + 2], starts[at + 3]
        for row in range(len(pairs)):
            own, base, gradient, curvature = bins[row], node[row] * width, pairs[row, 0], pairs[row, 1]
            add_pair(sums, base + to_a + own[a], gradient, curvature)
            add_pair(sums, base + to_b + own[b], gradient, curvature)
            add_pair(sums, base + to_c + own[c], gradient, curvature)
            add_pair(sums, base + to_d + own[d], gradient, curvature)
