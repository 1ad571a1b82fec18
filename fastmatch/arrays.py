"""The names of types, and the few small functions on arrays, that the whole package shares."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Label = str | int | float | bool  # of an arm, or of a level of a column

_SomeArray = TypeVar("_SomeArray", bound=np.ndarray[Any, Any])


def frozen(array: _SomeArray) -> _SomeArray:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def extremes(values: Array) -> tuple[float, float]:
    """The lowest and highest of a vector. On short ones this way is several times quicker than min and max."""
    return values[values.argmin()].item(), values[values.argmax()].item()


def for_kernels(values: Array) -> Array:
    """The values as a plain, contiguous, aligned float64 array: the same one if it already is."""
    plain = np.ascontiguousarray(values, np.float64)
    return plain if plain.flags.aligned else plain.copy()


# Kernels take these in place of weights that are all one, and of codes that are all zero.
NO_WEIGHTS, NO_CODES = frozen(np.empty(0)), frozen(np.empty(0, np.int32))


def or_ones(weights: Array | None) -> Array:
    """The weights as a kernel takes them, where None stands for weights that are all one."""
    return NO_WEIGHTS if weights is None else weights
