"""The function log(1 + eˣ), which is the dear part of the logit's loss."""

import numpy as np

from fastmatch_kernels.jit import Array, OutFloats, kernel
from fastmatch_kernels.simd import LANES, exp, load, log, maximum, minimum, splat, store

_LEAST_EXPONENT = -700.0  # that `exp` takes


def softplus(x: Array) -> Array:
    """Give log(1 + eˣ) of each value. It is worked out as max(x, 0) + log(1 + exp(−|x|)), which cannot overflow."""
    padded = np.pad(x, (0, -len(x) % LANES))
    _replace_by_softplus(padded)
    return padded[: len(x)]


@kernel
def _replace_by_softplus(values: OutFloats) -> None:
    zero = splat(0.0)
    for start in range(0, len(values), LANES):
        x = load(values, start)
        exponent = maximum(minimum(x, zero - x), splat(_LEAST_EXPONENT))
        store(maximum(zero, x) + log(splat(1.0) + exp(exponent)), values, start)
