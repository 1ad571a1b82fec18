"""Finds the order of some floats by sorting integers, which is three times quicker than argsort.

Each value becomes an integer *key* that sorts as the value does, and the key's last bits are replaced by the value's
position. Sorting the keys then carries the positions along. Only values that differ in none but the replaced bits can
come out in the wrong order, and an insertion sort puts those right.
"""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Longs, OutFloats, OutInts, OutLongs, helper, kernel

_ALL_BUT_SIGN = 0x7FFFFFFFFFFFFFFF
# An insertion sort can take quadratic time. After this many swaps for each value it gives up, and argsort takes over.
_MOST_SWAPS = 4


def ascending(values: Array) -> tuple[Array, Array]:
    """The order of the values, and the values in that order."""
    keys = np.empty(len(values), np.int64)
    order = np.empty(len(values), np.int32)
    sorted_values = np.empty(len(values))
    _make_keys(values.view(np.int64), keys)
    keys.sort()
    if _finish_sorting(values, keys, order, sorted_values):
        return order, sorted_values
    order = np.argsort(values).astype(np.int32)
    return order, values.take(order)


@helper
def _position_mask(count: int) -> int:
    """The fewest low bits that can hold any of `count` positions."""
    power = 1
    while power < count:
        power *= 2
    return power - 1


@kernel
def _make_keys(float_bits: Longs, keys: OutLongs) -> None:
    """Read as integers, positive floats are in order and negative ones in reverse, so those have their bits flipped."""
    mask = _position_mask(len(keys))
    for position in range(len(keys)):
        flipped_if_negative = (float_bits[position] >> 63) & _ALL_BUT_SIGN
        keys[position] = ((float_bits[position] ^ flipped_if_negative) & ~mask) | position


@kernel
def _finish_sorting(values: Floats, keys: Longs, order: OutInts, sorted_values: OutFloats) -> bool:
    """Read the order off the sorted keys, and mend it by insertion. Returns False if that would take too long."""
    mask = _position_mask(len(keys))
    for rank in range(len(values)):
        order[rank] = keys[rank] & mask
        sorted_values[rank] = values[np.uint32(order[rank])]
    swaps_left = _MOST_SWAPS * len(values)
    for inserted in range(1, len(values)):
        rank = inserted
        while rank > 0 and sorted_values[rank - 1] > sorted_values[rank]:
            sorted_values[rank - 1], sorted_values[rank] = sorted_values[rank], sorted_values[rank - 1]
            order[rank - 1], order[rank] = order[rank], order[rank - 1]
            rank -= 1
            swaps_left -= 1
        if swaps_left < 0:
            return False
    return True
