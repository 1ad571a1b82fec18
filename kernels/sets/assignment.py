"""The loops of optimal matching. Costs are whole numbers, so that their sums are exact."""

import math

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    Ints,
    Longs,
    Matrix,
    OutFloats,
    OutIntMatrix,
    OutInts,
    OutLongs,
    OutMatrix,
    kernel,
)
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.simd import LANES, at_most, fma, load, lowest_bit, maximum, splat, store, where_less

_SKIP_TARGET, _SKIP_DONOR = 1, 2  # else the two are paired
_STEPS = 31  # of two bits, to a word


@kernel
def _align(
    targets: Longs, donors: Longs, low: Longs, high: Longs, reward: int, row: Longs,
    best: OutLongs, steps: OutLongs, chosen: OutInts,
) -> None:  # fmt: skip
    reached = 0  # best[j] is the greatest gain from the first j donors, for j up to here
    for target in range(len(targets)):
        for donor in range(reached, high[target]):
            best[donor + 1] = best[reached]
        reached = max(reached, high[target])
        without = left = best[low[target]]
        for start in range(low[target], high[target], _STEPS):
            word = 0
            for at in range(min(_STEPS, high[target] - start)):
                paired = without + reward - abs(targets[target] - donors[np.uint64(start + at)])
                without = best[np.uint64(start + at + 1)]
                gain = max(paired, without)
                word |= ((without >= paired) * _SKIP_TARGET | (left >= gain) * _SKIP_DONOR) << 2 * at
                best[np.uint64(start + at + 1)] = left = max(left, gain)
            steps[row[target] + (start - low[target]) // _STEPS] = word
    end = len(donors)
    for target in range(len(targets) - 1, -1, -1):
        end, chosen[target] = min(end, high[target]), NONE
        while end > low[target]:
            at = end - 1 - low[target]
            step = steps[row[target] + at // _STEPS] >> 2 * (at % _STEPS) & 3
            if step == _SKIP_TARGET:
                break
            end -= 1
            if not step:
                chosen[target] = end
                break


def align(targets: Array, donors: Array, low: Array, high: Array, reward: int) -> Array:
    """Each target's donor, or NONE, for the most reward (one for each pair) less distance.

    Both lists ascend, since on a line some best pairing has no crossings. Target i may have the donors from `low[i]`
    up to `high[i]`, and these ascend too.
    """
    row = np.concatenate([[0], np.cumsum(-((low - high) // _STEPS))])
    chosen = np.empty(len(targets), np.int32)
    scratch = np.zeros(len(donors) + 1, np.int64), np.empty(row[-1], np.int64)
    _align(targets, donors, low, high, reward, row, *scratch, chosen)
    return chosen


@kernel
def raise_prices(starts: Ints, donor: Ints, cost: Floats, own: Ints, paid: Floats, prices: OutFloats) -> None:
    """From zeros, the lowest prices at which no target prefers another of its edges to `own`, which costs `paid`.

    The assignment must be the cheapest on these edges.
    """
    rising, forwards = True, True
    while rising:
        rising, forwards = False, not forwards
        for at in range(len(own)):
            target = at if forwards else len(own) - 1 - at
            outlay = paid[target] + prices[own[target]]
            for edge in range(starts[target], starts[target + 1]):
                if outlay - cost[edge] > prices[donor[edge]]:
                    prices[donor[edge]], rising = outlay - cost[edge], True


@kernel
def bargains(
    columns: Matrix, prices: Floats, widths: Floats, radius: float, points: Matrix, low: Ints, high: Ints,
    queries: Ints, outlay: Floats, found: OutIntMatrix, costs: OutMatrix, scratch: OutMatrix,
) -> None:  # fmt: skip
    """For each query, its cheapest donors whose cost (the distance, rounded up) plus price is under its `outlay`.

    `found` starts as NONE. `columns` and `prices` have a vector of padding; the last axes only limit, by `widths`.
    """
    zero, far, measured, wanted = splat(0.0), splat(np.inf), len(columns) - len(widths), found.shape[1]
    for row in range(len(queries)):
        query = queries[row]
        for slot in range(wanted):
            scratch[1, slot] = outlay[query]
        for start in range(low[query], high[query], LANES):
            squared = zero
            for axis in range(measured):
                step = load(columns, axis, start) - splat(points[query, axis])
                squared = fma(step, step, squared)
            for axis in range(measured, len(columns)):
                step = load(columns, axis, start) - splat(points[query, axis])
                squared = where_less(splat(widths[axis - measured]), maximum(step, zero - step), far, squared)
            room = splat(scratch[1, wanted - 1]) - load(prices, start)
            lanes = at_most(squared, room * maximum(room, zero - room))
            if lanes:
                store(squared, scratch, 0, 0)
            while lanes:
                donor, distance = start + lowest_bit(lanes), scratch[0, lowest_bit(lanes)]
                lanes &= lanes - 1
                cost = math.floor(math.sqrt(distance) + 1.5)
                # A fraction that differs from pair to pair spreads identical targets over identical donors.
                offer = cost + prices[donor] + ((donor * 40503 + 1) * (query * 2 + 40503) >> 7 & 255) / 512
                if donor >= high[query] or distance > radius or offer >= scratch[1, wanted - 1]:
                    continue
                slot = wanted - 1
                while slot and scratch[1, slot - 1] > offer:
                    scratch[1, slot], found[row, slot] = scratch[1, slot - 1], found[row, slot - 1]
                    costs[row, slot] = costs[row, slot - 1]
                    slot -= 1
                scratch[1, slot], found[row, slot], costs[row, slot] = offer, donor, cost
