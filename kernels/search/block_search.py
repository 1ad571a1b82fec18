"""Nearest neighbours in many dimensions. A batch of queries meets each cell of points, the nearest cell first.

A pair must pass up to three tests before float64 measures it: the cell's box, a screen on the leading principal axes
if there are any, and a screen on all axes. None of them can lose a neighbour:

- Projecting never lengthens a distance d. Boxes are in float32: with u = 2⁻²⁴, rounding the projection, the coordinates
  and the sum of squares makes it at most d·(1 + (D + 16)·u) + 4u·|q|, since |p| ≤ |q| + d. The test allows that much.
- Screens are in 16-bit integers, which multiply twice as fast. Drawing far points into a ball never lengthens d, and
  rounding adds at most √D. Then s = |p|²/2 − q·p is exact, and the squared distance is |q|² + 2s.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fastmatch_kernels.jit import (
    Array,
    Floats,
    IntCube,
    IntMatrix,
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
from fastmatch_kernels.search.panels import PANEL, RADIUS, divide, pack, round_point
from fastmatch_kernels.search.shortlist import FULL, admit
from fastmatch_kernels.simd import (
    add_pairs,
    any_negative,
    at_most,
    fma,
    least,
    load,
    lowest_bit,
    maximum,
    minimum,
    offset,
    splat,
    store,
    to_singles,
)

_TOGETHER = 6  # queries whose sums stay in registers
_BATCH = 192  # queries that share each cell while it is in cache
_RINGS = 64  # into which the cells are sorted by their distance from a batch
_HUGE = 1e30
_ACROSS = 2.01 * RADIUS  # passes any two rounded points, and no padding
_BLUR = 0.02  # of the usual distance to a neighbour: the most that rounding may add


class Batch(NamedTuple):
    full: Array  # queries × (−q in pairs, then what must be added to s to make it negative if it passes)
    lead: Array  # likewise, on the leading axes; on all if there are none
    across: Array  # (the axes of `lead`, then the largest squared gap to a box) × queries
    norms: Array  # queries × (|q|, then |q|² as rounded in `full`, and in `lead`)
    bounds: Array
    spare: Array  # 2 × axes


_PAIRS, _SINGLES, _DOUBLES = (array_of(kind, 2, False) for kind in (types.int32, types.float32, types.float64))
_FIELDS = [_PAIRS, _PAIRS, _SINGLES, _DOUBLES, array_of(types.float64, 1, False), _DOUBLES]
AnyBatch = Annotated[Batch, types.NamedTuple(_FIELDS, Batch)]


@helper
def _set_bound(batch: AnyBatch, row: int, bound: float, scale: float, unit: float) -> None:
    """The last term of a box's limit covers float32 underflow."""
    dimensions, length = batch.spare.shape[1], batch.norms[row, 0]
    reach = min(math.sqrt(bound) * scale * (1 + (dimensions + 16) * 2.0**-24) + length * 2.0**-22, _HUGE)
    batch.bounds[row], batch.across[len(batch.across) - 1, row] = bound, min(reach * reach + 2e-35, 8 * _HUGE)
    limit = min(reach * unit + math.sqrt(dimensions) + 1, _ACROSS) ** 2
    batch.full[row, batch.full.shape[1] - 1] = -math.floor((limit - batch.norms[row, 1]) / 2) - 1
    batch.lead[row, batch.lead.shape[1] - 1] = -math.floor((limit - batch.norms[row, 2]) / 2) - 1


@helper
def _enter(batch: AnyBatch, row: int, point: Floats, center: Floats, scale: float, unit: float, axes: Matrix) -> None:
    norm, values, led = 0.0, batch.spare[0], batch.spare[1 if len(axes) else 0]
    for axis in range(len(point)):
        values[axis] = (center[axis] - point[axis]) * scale
        norm += values[axis] ** 2
    near = norm < _HUGE / 2  # a query too far for float32 passes every test
    for axis in range(0 if near else len(point)):
        values[axis] = 0.0
    for lead in range(len(axes)):
        value = 0.0
        for axis in range(len(point)):
            value += values[axis] * axes[lead, axis]
        led[lead] = value
    for lead in range(len(batch.across) - 1):
        batch.across[lead, row] = -led[lead]
    batch.norms[row, 0] = math.sqrt(norm) if near else np.inf
    batch.norms[row, 1] = round_point(values, len(point), unit, batch.full[row])
    batch.norms[row, 2] = round_point(led, len(batch.across) - 1, unit, batch.lead[row])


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
def _screen(panels: IntCube, start: int, stop: int, queries: IntMatrix, six: Ints, sums: OutSingleMatrix) -> int:
    """The first panel where one of six queries has a survivor, with their s in `sums`; else `stop`."""
    last = panels.shape[1] - 1
    qa, qb, qc = queries[np.uint32(six[0])], queries[np.uint32(six[1])], queries[np.uint32(six[2])]
    qd, qe, qf = queries[np.uint32(six[3])], queries[np.uint32(six[4])], queries[np.uint32(six[5])]
    for panel in range(start, stop):
        norms = load(panels, panel, last, 0)
        a, b, c = offset(norms, qa[last]), offset(norms, qb[last]), offset(norms, qc[last])
        d, e, f = offset(norms, qd[last]), offset(norms, qe[last]), offset(norms, qf[last])
        for pair in range(last):
            values = load(panels, panel, pair, 0)
            a, b, c = add_pairs(a, values, qa[pair]), add_pairs(b, values, qb[pair]), add_pairs(c, values, qc[pair])
            d, e, f = add_pairs(d, values, qd[pair]), add_pairs(e, values, qe[pair]), add_pairs(f, values, qf[pair])
        if any_negative(a, b, c, d, e, f):
            store(to_singles(offset(a, -qa[last])), sums, 0, 0)
            store(to_singles(offset(b, -qb[last])), sums, 1, 0)
            store(to_singles(offset(c, -qc[last])), sums, 2, 0)
            store(to_singles(offset(d, -qd[last])), sums, 3, 0)
            store(to_singles(offset(e, -qe[last])), sums, 4, 0)
            store(to_singles(offset(f, -qf[last])), sums, 5, 0)
            return panel
    return stop


@helper
def _survivors(sums: OutSingleMatrix, slot: int, queries: IntMatrix, row: int) -> int:
    """Rounding both sides to float32 keeps their order, so this test loses nothing."""
    return at_most(load(sums, slot, 0), splat(np.float32(-queries[row, queries.shape[1] - 1])))  # type: ignore[arg-type]


@kernel
def _search(
    full: IntCube, lead: IntCube, boxes: SingleCube, site: Ints, panel_starts: Ints, cell_starts: Ints,
    center: Floats, scale: float, unit: float, axes: Matrix, donors: Matrix, count: Ints,
    points: Matrix, group: Ints, queries: Ints, wanted: int, radius: float, slack: float,
    batch: AnyBatch, sums: OutSingleMatrix, middle: OutSingleMatrix, tour: OutIntMatrix, passed: OutInts,
    distances: OutMatrix, found: OutIntMatrix, size: OutInts, donor: OutInts,
) -> tuple[int, int, int]:  # fmt: skip
    dimensions = points.shape[1]
    done = written = screened = 0
    while done < len(queries):
        own, rows = group[queries[done]], 0
        while rows < _BATCH and done + rows < len(queries) and group[queries[done + rows]] == own:
            _enter(batch, rows, points[queries[done + rows]], center, scale, unit, axes)
            _set_bound(batch, rows, radius, scale, unit)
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
                        hits |= (_survivors(sums, slot, batch.full, six[slot]) > 0) << slot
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
                            _set_bound(batch, row, bound, scale, unit)
                        sums[slot, lane] = np.inf
                        if not _survivors(sums, slot, batch.full, row):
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
    def __init__(self, sites: Sites, axes: Array | None = None, near: float = 0.0) -> None:
        """`axes` are orthonormal rows, as from `leading_axes`; `near` is the usual squared distance to a neighbour."""
        size, dimensions = sites.points.shape
        axes = np.empty((0, dimensions)) if axes is None else axes
        center = np.median(sites.points[:: max(1, size // 101)], axis=0)
        extent = np.maximum(sites.points.max(0) - center, center - sites.points.min(0))
        scale = 1 / max(float(extent.max()), 1e-150)
        # The ball holds every point, unless a few far ones would then blur the rest.
        unit = RADIUS / max(float(np.linalg.norm(extent * scale)), 1e-30)
        if near > 0:
            unit = min(max(unit, math.sqrt(dimensions / near) / _BLUR / scale), 1e30)
        guide = (sites.points - center) @ axes.T if len(axes) else sites.points
        # Small cells prune better, in few dimensions; but each query is held against every cell's box.
        most = max(128, min(guide.shape[1] ** 2, 512), int(0.6 * np.bincount(sites.group).max() ** 0.5))
        cells = divide(sites._replace(points=guide), most)
        lead, boxes = full, _ = pack(sites.points, center, scale, unit, cells)
        if len(axes):
            lead, boxes = pack(guide, np.zeros(len(axes)), scale, unit, cells)
        self._index = (full, lead, boxes, *cells, center, scale, unit, axes, sites.points, sites.units)
        self._cells, self._leading = len(boxes), guide.shape[1]
        self.queries_per_task = _BATCH * max(1, min(32, 5_000_000 // (size * self._leading)))

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when `queries` come in the order of a tree of their own."""
        return self.search_counting(points, group, queries, rule)[0]

    def search_counting(self, points: Array, group: Array, queries: Array, rule: Rule) -> tuple[Links, int]:
        """The links, and the number of pairs screened to find them."""
        screened, width = [], self._leading + 1
        full, lead = (np.empty((_BATCH, panels.shape[1]), np.int32) for panels in self._index[:2])
        across, spare = np.zeros((width, _BATCH), np.float32), np.empty((2, points.shape[1]))
        batch = Batch(full, lead, across, np.empty((_BATCH, 3)), np.empty(_BATCH), spare)
        sums, middle = np.empty((_TOGETHER, PANEL), np.float32), np.empty((1, width), np.float32)
        tour, passed = np.empty((3, self._cells + _RINGS + 1), np.int32), np.empty(_BATCH + _TOGETHER, np.int32)

        def run(queries: Array, shortlist: int, size: Array, donor: Array) -> tuple[int, int]:
            lists = np.empty((_BATCH, shortlist)), np.empty((_BATCH, shortlist), np.int32)
            scratch = batch, sums, middle, tour, passed, *lists
            done, written, pairs = _search(*self._index, points, group, queries, *rule, *scratch, size, donor)  # type: ignore[arg-type]
            screened.append(pairs)
            return done, written

        return collect(queries, rule, run), sum(screened)
