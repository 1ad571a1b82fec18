"""Nearest neighbours in many dimensions. A batch of queries meets each cell of points, the nearest cell first.

A pair must pass up to three float32 tests before float64 measures it: the cell's box, a screen on the leading
principal axes if there are any, and a screen on all axes. With u = 2⁻²⁴, none of them can lose a neighbour:

- Projecting never lengthens a distance d. Rounding the projection, the coordinates and a box's sum of squares makes
  it at most d·(1 + (D + 16)·u) + 4u·|q|, since |p| ≤ |q| + d. The tests allow that much.
- A screen computes s = |p|²/2 − q·p, so that the squared distance is |q|² + 2s. Rounding the inputs and the D + 1
  additions moves s by less than (2D + 5)·u·(|q|² + |p|²)/2, and both norms are shrunk by more than that.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fastmatch_kernels.jit import (
    Array,
    Floats,
    Ints,
    Matrix,
    OutIntMatrix,
    OutInts,
    OutMatrix,
    OutSingleMatrix,
    SingleCube,
    array_of,
    helper,
    kernel,
)
from fastmatch_kernels.search.links import Links, Rule, Sites, collect
from fastmatch_kernels.search.panels import PANEL, divide, pack, shrink
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.simd import at_most, fma, least, load, lowest_bit, maximum, minimum, splat, store

_TOGETHER = 6  # queries whose sums stay in registers
_BATCH = 192  # queries that share each cell while it is in cache
_RINGS = 64  # into which the cells are sorted by their distance from a batch
_HUGE = 1e30


class Batch(NamedTuple):
    full: Array  # queries × (−q, then the largest s that passes)
    lead: Array  # likewise, on the leading axes; `full` itself if there are none
    across: Array  # (the axes of `lead`, then the largest squared gap to a box) × queries
    norms: Array  # queries × (|q|², the same on the leading axes), shrunk
    bounds: Array


_SINGLES = array_of(types.float32, 2, False)
_FIELDS = [_SINGLES, _SINGLES, _SINGLES, array_of(types.float64, 2, False), array_of(types.float64, 1, False)]
AnyBatch = Annotated[Batch, types.NamedTuple(_FIELDS, Batch)]


@helper
def _set_bound(batch: AnyBatch, row: int, bound: float, scale: float) -> None:
    """The last term of the limit covers float32 underflow."""
    dimensions, leading, norm = batch.full.shape[1] - 1, batch.lead.shape[1] - 1, batch.norms[row, 0]
    reach = math.sqrt(bound) * scale * (1 + (dimensions + 16) * 2.0**-24) + math.sqrt(norm) * 2.0**-22
    limit = min(reach * reach + 2e-35, 8 * _HUGE) if norm < _HUGE else 8 * _HUGE
    batch.bounds[row], batch.across[leading, row] = bound, limit
    batch.full[row, dimensions], batch.lead[row, leading] = (limit - norm) / 2, (limit - batch.norms[row, 1]) / 2


@helper
def _enter(batch: AnyBatch, row: int, point: Floats, center: Floats, scale: float, axes: Matrix) -> None:
    norm = 0.0
    for axis in range(len(point)):
        norm += ((point[axis] - center[axis]) * scale) ** 2
    near = norm < _HUGE / 2  # a query too far for float32 passes every test
    for axis in range(len(point)):
        batch.full[row, axis] = (center[axis] - point[axis]) * scale if near else 0.0
    lead_norm = 0.0 if len(axes) else norm
    for lead in range(len(axes)):
        value = 0.0
        for axis in range(len(point) if near else 0):
            value += (center[axis] - point[axis]) * scale * axes[lead, axis]
        batch.lead[row, lead] = value
        lead_norm += value * value
    for lead in range(len(batch.across) - 1):
        batch.across[lead, row] = -batch.lead[row, lead]
    batch.norms[row, 0] = norm * shrink(len(point)) if near else _HUGE
    batch.norms[row, 1] = lead_norm * shrink(len(point)) if near else _HUGE


@helper
def _rank(boxes: SingleCube, across: OutSingleMatrix, rows: int, middle: OutSingleMatrix, tour: OutIntMatrix) -> None:
    """Put the cells in `tour[0]`, roughly by their distance from the batch, so that the bounds tighten early."""
    for axis in range(boxes.shape[1]):
        summed = 0.0
        for row in range(rows):
            summed += across[axis, row]
        middle[0, axis] = summed / rows
    for ring in range(_RINGS + 1):
        tour[2, ring] = 0
    nearest = 1 << 30
    for cell in range(len(boxes)):
        squared = 1e-60
        for axis in range(boxes.shape[1]):
            at = middle[0, axis]
            squared += max(boxes[cell, axis, 0] - at, at - boxes[cell, axis, 1], 0.0) ** 2
            squared += (boxes[cell, axis, 0] + boxes[cell, axis, 1] - at - at) ** 2 / 100  # if inside several
        tour[1, cell] = 8 * math.log(squared) + 2000
        nearest = min(nearest, tour[1, cell])
    for cell in range(len(boxes)):
        tour[1, cell] = min(tour[1, cell] - nearest, _RINGS - 1)
        tour[2, tour[1, cell] + 1] += 1
    for ring in range(_RINGS):
        tour[2, ring + 1] += tour[2, ring]
    for cell in range(len(boxes)):
        tour[0, tour[2, tour[1, cell]]] = cell
        tour[2, tour[1, cell]] += 1


@helper
def _within_reach(boxes: SingleCube, cell: int, across: OutSingleMatrix, rows: int, passed: OutInts) -> int:
    """List the queries that may have a neighbour in the cell's box, and count them. The last fills up its six."""
    count, last = 0, boxes.shape[1]
    for top in range(0, rows, 3 * PANEL):
        a = b = c = splat(np.float32(0))  # type: ignore[arg-type]
        for axis in range(last):
            low, high = splat(boxes[cell, axis, 0]), splat(boxes[cell, axis, 1])
            value = load(across, axis, top)
            step = value - minimum(maximum(low, value), high)
            a = fma(step, step, a)
            value = load(across, axis, top + PANEL)
            step = value - minimum(maximum(low, value), high)
            b = fma(step, step, b)
            value = load(across, axis, top + 2 * PANEL)
            step = value - minimum(maximum(low, value), high)
            c = fma(step, step, c)
        lanes = at_most(a, load(across, last, top)) | at_most(b, load(across, last, top + PANEL)) << PANEL
        lanes |= at_most(c, load(across, last, top + 2 * PANEL)) << 2 * PANEL
        lanes &= (1 << min(rows - top, 3 * PANEL)) - 1
        while lanes:
            passed[np.uint64(count)] = top + lowest_bit(lanes)
            lanes &= lanes - 1
            count += 1
    for spare in range(_TOGETHER if count else 0):
        passed[np.uint64(count + spare)] = passed[np.uint64(count - 1)]
    return count


@helper
def _screen(
    panels: SingleCube, start: int, stop: int, queries: OutSingleMatrix, six: OutInts, sums: OutSingleMatrix
) -> int:
    """The first panel where one of six queries has a survivor, with their s in `sums`; else `stop`."""
    last = np.uint64(panels.shape[1] - 1)
    qa, qb, qc = queries[np.uint32(six[0])], queries[np.uint32(six[1])], queries[np.uint32(six[2])]
    qd, qe, qf = queries[np.uint32(six[3])], queries[np.uint32(six[4])], queries[np.uint32(six[5])]
    for panel in range(start, stop):
        a = b = c = d = e = f = load(panels, panel, last, 0)  # type: ignore[arg-type]
        for axis in range(last):
            values = load(panels, panel, axis, 0)
            a = fma(splat(qa[axis]), values, a)
            b = fma(splat(qb[axis]), values, b)
            c = fma(splat(qc[axis]), values, c)
            d = fma(splat(qd[axis]), values, d)
            e = fma(splat(qe[axis]), values, e)
            f = fma(splat(qf[axis]), values, f)
        # A float difference has the sign of the true one, so this test loses nothing.
        over = minimum(minimum(a - splat(qa[last]), b - splat(qb[last])), c - splat(qc[last]))
        over = minimum(minimum(minimum(over, d - splat(qd[last])), e - splat(qe[last])), f - splat(qf[last]))
        if at_most(over, splat(np.float32(0))):  # type: ignore[arg-type]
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
    full: SingleCube, lead: SingleCube, boxes: SingleCube, site: Ints, panel_starts: Ints, cell_starts: Ints,
    center: Floats, scale: float, axes: Matrix, donors: Matrix, count: Ints,
    points: Matrix, group: Ints, queries: Ints, wanted: int, radius: float, slack: float,
    batch: AnyBatch, sums: OutSingleMatrix, middle: OutSingleMatrix, tour: OutIntMatrix, passed: OutInts,
    distances: OutMatrix, found: OutIntMatrix, size: OutInts, donor: OutInts,
) -> tuple[int, int, int]:  # fmt: skip
    dimensions = points.shape[1]
    done = written = screened = 0
    while done < len(queries):
        own, rows = group[queries[done]], 0
        while rows < _BATCH and done + rows < len(queries) and group[queries[done + rows]] == own:
            _enter(batch, rows, points[queries[done + rows]], center, scale, axes)
            _set_bound(batch, rows, radius, scale)
            size[done + rows] = 0
            rows += 1
        _rank(boxes[cell_starts[own] : cell_starts[own + 1]], batch.across, rows, middle, tour)
        for turn in range(cell_starts[own + 1] - cell_starts[own]):
            cell = cell_starts[own] + tour[0, turn]
            start, stop = int(panel_starts[cell]), int(panel_starts[cell + 1])
            reached = _within_reach(boxes, cell, batch.across, rows, passed)
            screened += reached * (stop - start) * PANEL
            for top in range(0, reached, _TOGETHER):
                panel, six = start - 1, passed[top:]
                while True:
                    panel = _screen(lead, panel + 1, stop, batch.lead, six, sums)
                    if panel == stop:
                        break
                    if len(axes) and _screen(full, panel, panel + 1, batch.full, six, sums) > panel:
                        continue
                    hits = 0
                    for slot in range(min(_TOGETHER, reached - top)):
                        hits |= (at_most(load(sums, slot, 0), splat(batch.full[six[slot], dimensions])) > 0) << slot
                    while hits:
                        slot = lowest_bit(hits)
                        row, values = six[slot], load(sums, slot, 0)
                        lane = lowest_bit(at_most(values, splat(least(values))))  # nearest first shuts out the rest
                        distance, query, near = 0.0, queries[done + row], site[panel * PANEL + lane]
                        for axis in range(dimensions):
                            distance += (donors[near, axis] - points[query, axis]) ** 2
                        if distance <= batch.bounds[row]:
                            size[done + row], bound = admit(
                                distances[row], found[row], size[done + row], batch.bounds[row],
                                distance, near, count, wanted, slack,
                            )  # fmt: skip
                            if size[done + row] == FULL:
                                return done, written, screened
                            _set_bound(batch, row, bound, scale)
                        sums[slot, lane] = np.inf
                        if not at_most(load(sums, slot, 0), splat(batch.full[row, dimensions])):
                            hits &= hits - 1
        for row in range(rows):
            if written + size[done] > len(donor):
                return done, written, screened
            for at in range(size[done]):
                donor[written + at] = found[row, at]
            written += int(size[done])
            done += 1
    return done, written, screened


class Blocks:
    def __init__(self, sites: Sites, axes: Array | None = None) -> None:
        """`axes` are orthonormal rows, as from `leading_axes`."""
        size, dimensions = sites.points.shape
        axes = np.empty((0, dimensions)) if axes is None else axes
        center = np.median(sites.points[:: max(1, size // 101)], axis=0)
        scale = 1 / max(float(np.maximum(sites.points.max(0) - center, center - sites.points.min(0)).max()), 1e-150)
        guide = (sites.points - center) @ axes.T if len(axes) else sites.points
        # Small cells prune better, in few dimensions; but each query is held against every cell's box.
        most = max(128, min(guide.shape[1] ** 2, 512), int(0.6 * np.bincount(sites.group).max() ** 0.5))
        cells = divide(sites._replace(points=guide), most)
        lead, boxes = full, _ = pack(sites.points, center, scale, cells)
        if len(axes):
            lead, boxes = pack(guide, np.zeros(len(axes)), scale, cells)
        self._index = (full, lead, boxes, *cells, center, scale, axes, sites.points, sites.units)
        self._cells, self._leading = len(boxes), guide.shape[1]
        self.queries_per_task = _BATCH * max(1, min(32, 5_000_000 // (size * self._leading)))

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when `queries` come in the order of a tree of their own."""
        return self.search_counting(points, group, queries, rule)[0]

    def search_counting(self, points: Array, group: Array, queries: Array, rule: Rule) -> tuple[Links, int]:
        """The links, and the number of pairs screened to find them."""
        screened, width = [], self._leading + 1
        full = np.empty((_BATCH, points.shape[1] + 1), np.float32)
        lead = full if width == full.shape[1] else np.empty((_BATCH, width), np.float32)
        batch = Batch(full, lead, np.zeros((width, _BATCH), np.float32), np.empty((_BATCH, 2)), np.empty(_BATCH))
        sums, middle = np.empty((_TOGETHER, PANEL), np.float32), np.empty((1, width), np.float32)
        tour, passed = np.empty((3, self._cells + _RINGS + 1), np.int32), np.empty(_BATCH + _TOGETHER, np.int32)

        def run(queries: Array, shortlist: int, size: Array, donor: Array) -> tuple[int, int]:
            lists = np.empty((_BATCH, shortlist)), np.empty((_BATCH, shortlist), np.int32)
            scratch = batch, sums, middle, tour, passed, *lists
            done, written, pairs = _search(*self._index, points, group, queries, *rule, *scratch, size, donor)  # type: ignore[arg-type]
            screened.append(pairs)
            return done, written

        return collect(queries, rule, run), sum(screened)
