"""Greedy matching without replacement: each target in turn takes its nearest unused donors in every arm, or none."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fastmatch_kernels.jit import Array, Floats, Ints, OutIntMatrix, OutInts, OutLongs, array_of, helper, kernel
from fastmatch_kernels.sets.forest import AnyTrees, AnyWalk, Trees, nearest, new_walk, refit

NONE = -1
_TARGET = 0xFFFFFFFF  # the low bits of a heap entry; the high bits are its distance


class Targets(NamedTuple):
    """Numbered in the order of their turns."""

    points: Array  # arms × targets × axes
    roots: Array  # arms × targets: the tree to search
    lots: Array  # random numbers that settle ties
    radius: Array  # for each arm, squared
    slack: float
    held: Array  # targets × arms × matches: sites, or NONE


_FLOATS = array_of(types.float64, 1, False)
_FIELDS = [array_of(types.float64, 3, False), array_of(types.int32, 2, False), _FLOATS, _FLOATS, types.float64]
AnyTargets = Annotated[Targets, types.NamedTuple([*_FIELDS, array_of(types.int32, 3, False)], Targets)]


@helper
def _hold(trees: AnyTrees, targets: AnyTargets, target: int, arm: int, slot: int, site: int) -> None:
    targets.held[target, arm, slot] = site
    trees.left[site] -= 1
    if not trees.left[site]:
        trees.gone[site] = np.inf


@helper
def _reclaim(trees: AnyTrees, targets: AnyTargets, sole: OutIntMatrix, target: int) -> bool:
    """Take the donors that the target's last search found, if they had no equals and all are still there."""
    for arm in range(sole.shape[1]):
        if sole[target, arm] == NONE or not trees.left[sole[target, arm]]:
            return False
    for arm in range(sole.shape[1]):
        _hold(trees, targets, target, arm, 0, sole[target, arm])
    return True


@helper
def _reserve(
    trees: AnyTrees, walk: AnyWalk, lots: Floats, targets: AnyTargets, sole: OutIntMatrix,
    target: int, first: int, last: int,
) -> float:  # fmt: skip
    """Fill these slots in every arm, leaving the boxes as they are. The total distance, or −1 if a slot stays empty."""
    total = 0.0
    for arm in range(len(targets.roots)):
        points, root = targets.points[arm], targets.roots[arm, target]
        for slot in range(first, last):
            tied = nearest(trees, walk, points, target, root, 1, targets.radius[arm], targets.slack)
            if not tied:
                return -1.0
            site, lowest = walk.found[0], 1.0
            for at in range(tied if tied > 1 else 0):
                draw = lots[walk.found[at]] * targets.lots[target] * 2.0**24
                if draw - math.floor(draw) < lowest:
                    site, lowest = walk.found[at], draw - math.floor(draw)
            total += math.sqrt(walk.distances[0]) if walk.distances[0] > targets.slack else 0.0
            _hold(trees, targets, target, arm, slot, site)
            if len(sole):
                sole[target, arm] = site if tied == 1 else NONE
    return total


@helper
def _release(trees: AnyTrees, targets: AnyTargets, target: int, first: int, kept_before: int) -> None:
    """Give back the donors from slot `first` on. Those before slot `kept_before` have left their boxes."""
    for arm in range(len(targets.roots)):
        for slot in range(targets.held.shape[2] - 1, first - 1, -1):  # the reserved go back before any box is refitted
            site = targets.held[target, arm, slot]
            if site != NONE:
                targets.held[target, arm, slot], trees.gone[site] = NONE, 0.0
                trees.left[site] += 1
                if slot < kept_before:
                    refit(trees, site)


@helper
def _sift(heap: OutLongs, size: int, entry: int) -> None:
    """Put the entry in place of the heap's least."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if entry <= heap[child]:
            break
        heap[at], at = heap[child], child
    heap[at] = entry


@kernel
def _serve(
    trees: AnyTrees, walk: AnyWalk, lots: Floats, targets: AnyTargets, first: int, last: int,
    heap: OutLongs, twin: Ints, sole: OutIntMatrix,
) -> None:  # fmt: skip
    waiting = len(heap)
    while waiting:
        entry = heap[0] if len(twin) else heap[len(heap) - waiting]
        target = entry & _TARGET
        total = 0.0
        if not (len(sole) and _reclaim(trees, targets, sole, target)):
            total = _reserve(trees, walk, lots, targets, sole, target, first, last)
        if len(twin) and total > 0:
            # Distances only grow as donors go, so a target that is still first with its true distance is the closest.
            # Six digits of it count, lest rounding noise decide between equal distances.
            entry = int(math.log(total) * 2.0**20 + 2.0**30 + 0.5) << 32 | target
            _sift(heap, waiting, entry)
            if heap[0] != entry:
                _release(trees, targets, target, first, first)
                continue
        if total < 0:
            _release(trees, targets, target, 0, first)
        for arm in range(len(targets.roots) if total >= 0 else 0):
            for slot in range(first, last):
                if not trees.left[targets.held[target, arm, slot]]:
                    refit(trees, targets.held[target, arm, slot])
        if len(twin) and twin[target] != NONE:
            _sift(heap, waiting, entry - target + twin[target])
        else:
            waiting -= 1
            if len(twin):
                _sift(heap, waiting, heap[waiting])


@kernel
def _chain(queue: Ints, site: Ints, twin: OutInts, head: OutInts) -> None:
    for at in range(len(queue) - 1, -1, -1):
        twin[queue[at]], head[site[queue[at]]] = head[site[queue[at]]], queue[at]


def serve(trees: Trees, lots: Array, targets: Targets, queue: Array, slots: range, site: Array | None) -> None:
    """Fill these slots of the targets in `queue`. One that cannot be filled gives back all that it holds.

    They go in order; or, given each target's `site`, the closest first. Of a site's targets only the next one waits
    in the heap, or a donor that goes would send each of them searching again.
    """
    twin = queue[:0]
    if site is not None:
        twin, head = np.full((2, len(site)), NONE, np.int32)
        _chain(queue, site, twin, head)
        queue = np.sort(head[head != NONE])
    # While first donors are given out none comes back, so what was nearest stays so until it goes.
    sole = np.full((len(twin) if slots == range(1) else 0, len(targets.roots)), NONE, np.int32)
    _serve(trees, new_walk(len(lots) + 1), lots, targets, slots.start, slots.stop, queue.astype(np.int64), twin, sole)


@kernel
def hand_out(sites: Ints, members: Ints, cursor: OutInts, units: OutInts) -> None:
    """Turn sites into units: each use of site s takes `members[cursor[s]]`, and moves its cursor on."""
    for at in range(len(sites)):
        units[at] = NONE
        if sites[at] != NONE:
            units[at] = members[cursor[sites[at]]]
            cursor[sites[at]] += 1
