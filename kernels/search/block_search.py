"""Nearest neighbours in many dimensions: a float32 screen of every pair, then float64 for the survivors.

The screen computes s = |p|²/2 − q·p, so that the squared distance is |q|² + 2s. With u = 2⁻²⁴, rounding the inputs and
the D + 1 additions moves s by less than (2D + 5)·u·(|q|² + |p|²)/2. Both norms are shrunk by more than that, so the
screen never overstates a distance and never loses a neighbour.
"""

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    Ints,
    Matrix,
    OutIntMatrix,
    OutInts,
    OutMatrix,
    OutSingleCube,
    OutSingleMatrix,
    SingleCube,
    helper,
    kernel,
)
from fastmatch_kernels.rows.tiles import aligned, group_rows
from fastmatch_kernels.search.links import Links, Rule, Sites, collect
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.simd import at_most, fma, load, lowest_bit, minimum, splat, store

PANEL = 16  # points to a float32 vector
_TOGETHER = 6  # queries whose sums stay in registers
_BATCH = 16 * _TOGETHER  # queries that share each stretch of panels while it is in cache
_STRETCH_BYTES = 16_384
_HUGE = 1e30


@helper
def _shrink(dimensions: int) -> float:
    return 1.0 - (2 * dimensions + 16) * 2.0**-24


@helper
def _threshold(bound: float, scale: float, norm: float) -> float:
    """The largest s that can be within the bound. The last term covers float32 underflow."""
    return min((bound * scale * scale * (1.0 + 2.0**-22) - norm) / 2 + 1e-35, _HUGE) if norm < _HUGE else _HUGE


@kernel
def _pack(points: Matrix, order: Ints, center: Floats, scale: float, panels: OutSingleCube) -> None:
    dimensions = points.shape[1]
    for at in range(len(panels) * PANEL):
        norm = 0.0
        for axis in range(dimensions):
            value = (points[order[min(at, len(order) - 1)], axis] - center[axis]) * scale
            panels[at // PANEL, axis, at % PANEL] = value
            norm += value * value
        panels[at // PANEL, dimensions, at % PANEL] = norm * _shrink(dimensions) / 2


@helper
def _screen(panels: SingleCube, start: int, stop: int, batch: OutSingleMatrix, row: int, sums: OutSingleMatrix) -> int:
    """The first panel where one of six queries has a survivor, with their s in `sums`; else `stop`."""
    last = panels.shape[1] - 1
    for panel in range(start, stop):
        a = b = c = d = e = f = load(panels, panel, last, 0)
        for axis in range(last):
            values = load(panels, panel, axis, 0)
            a = fma(splat(batch[axis, np.uint32(row)]), values, a)
            b = fma(splat(batch[axis, np.uint32(row) + 1]), values, b)
            c = fma(splat(batch[axis, np.uint32(row) + 2]), values, c)
            d = fma(splat(batch[axis, np.uint32(row) + 3]), values, d)
            e = fma(splat(batch[axis, np.uint32(row) + 4]), values, e)
            f = fma(splat(batch[axis, np.uint32(row) + 5]), values, f)
        # A float difference has the sign of the true one, so this test loses nothing.
        a, b = a - splat(batch[last, row]), b - splat(batch[last, row + 1])
        c, d = c - splat(batch[last, row + 2]), d - splat(batch[last, row + 3])
        e, f = e - splat(batch[last, row + 4]), f - splat(batch[last, row + 5])
        if at_most(minimum(minimum(minimum(a, b), minimum(c, d)), minimum(e, f)), splat(np.float32(0))):  # type: ignore[arg-type]
            store(a, sums, 0, 0)
            store(b, sums, 1, 0)
            store(c, sums, 2, 0)
            store(d, sums, 3, 0)
            store(e, sums, 4, 0)
            store(f, sums, 5, 0)
            return panel
    return stop


@kernel
def _search(
    panels: SingleCube, center: Floats, scale: float, donors: Matrix, count: Ints, order: Ints, starts: Ints,
    points: Matrix, group: Ints, queries: Ints, wanted: int, radius: float, slack: float,
    batch: OutSingleMatrix, sums: OutSingleMatrix, state: OutMatrix, distances: OutMatrix, found: OutIntMatrix,
    size: OutInts, donor: OutInts,
) -> tuple[int, int]:  # fmt: skip
    dimensions = points.shape[1]
    stretch = max(1, _STRETCH_BYTES // (4 * PANEL * (dimensions + 1)))
    bounds, norms = state[0], state[1]
    done = written = 0
    while done < len(queries):
        own, rows = group[queries[done]], 0
        while rows < _BATCH and done + rows < len(queries) and group[queries[done + rows]] == own:
            norm = 0.0
            for axis in range(dimensions):
                norm += ((points[queries[done + rows], axis] - center[axis]) * scale) ** 2
            for axis in range(dimensions):  # a query too far for float32 skips the screen
                batch[axis, rows] = (
                    (center[axis] - points[queries[done + rows], axis]) * scale if norm < _HUGE / 2 else 0
                )
            bounds[rows], norms[rows] = radius, norm * _shrink(dimensions) if norm < _HUGE / 2 else _HUGE
            batch[dimensions, rows], size[done + rows] = _threshold(radius, scale, norms[rows]), 0
            rows += 1
        for row in range(rows, min(rows + _TOGETHER, _BATCH)):
            for axis in range(dimensions + 1):
                batch[axis, row] = 0.0 if axis < dimensions else -_HUGE
        end = (starts[own + 1] + PANEL - 1) // PANEL
        for start in range(starts[own] // PANEL, end, stretch):
            stop = min(start + stretch, end)
            for top in range(0, rows, _TOGETHER):
                panel = start - 1
                while True:
                    panel = _screen(panels, panel + 1, stop, batch, top, sums)
                    if panel == stop:
                        break
                    for row in range(top, min(top + _TOGETHER, rows)):
                        lanes = at_most(load(sums, row - top, 0), splat(np.float32(0)))  # type: ignore[arg-type]
                        while lanes:
                            at = panel * PANEL + lowest_bit(lanes)
                            lanes &= lanes - 1
                            if not starts[own] <= at < starts[own + 1]:
                                continue
                            distance, query, site = 0.0, queries[done + row], order[at]
                            for axis in range(dimensions):
                                distance += (donors[site, axis] - points[query, axis]) ** 2
                            if distance <= bounds[row]:
                                size[done + row], bounds[row] = admit(
                                    distances[row], found[row], size[done + row], bounds[row],
                                    distance, site, count, wanted, slack,
                                )  # fmt: skip
                                if size[done + row] == FULL:
                                    return done, written
                                batch[dimensions, row] = _threshold(bounds[row], scale, norms[row])
        for row in range(rows):
            if written + size[done] > len(donor):
                return done, written
            for at in range(size[done]):
                donor[written + at] = found[row, at]
            written += int(size[done])
            done += 1
    return done, written


class Blocks:
    def __init__(self, sites: Sites) -> None:
        size, dimensions = sites.points.shape
        order, starts = group_rows(sites.group, sites.groups)
        center = np.median(sites.points[:: max(1, size // 101)], axis=0)
        scale = 1 / max(float(np.maximum(sites.points.max(0) - center, center - sites.points.min(0)).max()), 1e-150)
        panels = aligned((-(-size // PANEL), dimensions + 1, PANEL), np.float32)
        _pack(sites.points, order, center, scale, panels)
        self._index = (panels, center, scale, sites.points, sites.units, order, starts)
        self.queries_per_task = _BATCH * max(1, min(64, 5_000_000 // (size * dimensions)))

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when each group's `queries` come together."""

        def run(queries: Array, shortlist: int, size: Array, donor: Array) -> tuple[int, int]:
            batch, sums = np.empty((points.shape[1] + 1, _BATCH), np.float32), np.empty((_TOGETHER, PANEL), np.float32)
            lists = np.empty((2, _BATCH)), np.empty((_BATCH, shortlist)), np.empty((_BATCH, shortlist), np.int32)
            return _search(*self._index, points, group, queries, *rule, batch, sums, *lists, size, donor)

        return collect(queries, rule, run)
