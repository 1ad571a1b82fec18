"""Pseudo-random numbers that follow from the data, and the orders that they settle.

`fastmatch/design/sets/tie_breaking.py` says why they are needed.
"""

import numpy as np

from fastmatch_kernels.jit import Floats, Ints, OutFloats, OutInts, kernel

# The hash multiplies by 2⁶⁴ over the golden ratio, which carries low bits upwards, and folds the high half back down.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(32)
_MIXING_ROUNDS = 3
_MAKE_POSITIVE = 2**62
_FRACTION_BITS = 53  # of a float64


@kernel
def draw_tie_breakers(
    fingerprints: Floats, rows: Ints, shuffle: Ints, pattern: Ints, seen: OutInts, tie_breakers: OutFloats
) -> None:
    """Give each of `rows` a number in [0, 1): a hash of its fingerprint, and of its rank among identical rows.

    Identical rows have the same `pattern`, and are ranked in the order of `shuffle`. `seen` starts as a zero for each
    pattern.
    """
    for unit in shuffle:
        tie_breakers[unit] = seen[pattern[unit]]  # the rank, until the hash replaces it
        seen[pattern[unit]] += 1
    for unit in range(len(rows)):
        fingerprint = np.uint64(np.int64(fingerprints[rows[unit]]) + _MAKE_POSITIVE)
        mixed = fingerprint * _MULTIPLIER + np.uint64(tie_breakers[unit])
        for _ in range(_MIXING_ROUNDS):
            mixed = (mixed ^ (mixed >> _HALF_WORD)) * _MULTIPLIER
        tie_breakers[unit] = float(mixed >> np.uint64(64 - _FRACTION_BITS)) / 2.0**_FRACTION_BITS


@kernel
def sort_ties(
    order: Ints,
    sorted_values: Floats,
    tolerance: float,
    tie_order: Ints,
    run_start: OutInts,
    next_position: OutInts,
    new_order: OutInts,
) -> None:
    """Copy `order` to `new_order`, with each run of tied units rearranged as they come in `tie_order`.

    A run goes on while neighbouring values are within `tolerance`. `run_start` and `next_position` are scratch.
    """
    start = 0
    for position in range(len(order)):
        if position > 0 and sorted_values[position] - sorted_values[position - 1] > tolerance:
            start = position
        run_start[order[position]] = start
        next_position[position] = position
    for unit in tie_order:
        new_order[next_position[run_start[unit]]] = unit
        next_position[run_start[unit]] += 1
