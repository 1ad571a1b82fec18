"""Random numbers that follow from the data, and orders that they settle."""

import numpy as np

from fastmatch_kernels.jit import Floats, Ints, OutFloats, OutInts, kernel

_MIX, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


@kernel
def draw_tie_breakers(blend: Floats, rows: Ints, shuffle: Ints, kind: Ints, seen: OutInts, lots: OutFloats) -> None:
    """A hash, between 0 and 1, of each row's whole number and of how many of its kind precede it in the shuffle."""
    for at in shuffle:
        lots[at] = seen[kind[at]]
        seen[kind[at]] += 1
    for at in range(len(rows)):
        mixed = np.uint64(np.int64(blend[rows[at]]) + 2**62) * _MIX + np.uint64(lots[at])
        for _ in range(3):
            mixed = (mixed ^ mixed >> _HALF) * _MIX
        lots[at] = float(mixed >> np.uint64(11)) * 2.0**-53


@kernel
def sort_ties(
    order: Ints, line: Floats, noise: float, by_lot: Ints, run: OutInts, cursor: OutInts, ranked: OutInts
) -> None:
    """`order`, whose values are `line`, with each run of values within `noise` put in the order of `by_lot`."""
    start = 0
    for at in range(len(order)):
        if at and line[at] - line[at - 1] > noise:
            start = at
        run[order[at]], cursor[at] = start, at
    for unit in by_lot:
        ranked[cursor[run[unit]]] = unit
        cursor[run[unit]] += 1
