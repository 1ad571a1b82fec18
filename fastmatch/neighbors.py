"""The exact search on its own."""

from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.screening import LARGEST, SMALLEST
from fastmatch.errors import InputError
from fastmatch.limits import MOST_MATCHES, MOST_ROWS
from fastmatch.options import whole_number
from fastmatch.running import RunOptions
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.search.index import Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import Rule, Sites
from fastmatch_kernels.search.nearest import first_units
from fastmatch_kernels.search.sites import collapse

_WORTH_ORDERING = 5_000  # points in the index; fewer stay in cache in any order


def _as_points(values: Any) -> tuple[Array, float]:
    """The points, and their largest absolute value."""
    try:
        points = np.asarray(np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else values)
        points = np.require(
            points.astype(np.float64, casting="unsafe" if points.dtype == object else "same_kind", copy=False),
            None,
            ["C", "A"],
        )
    except (ValueError, TypeError) as error:
        raise InputError("points must be numbers, with one row for each point.") from error
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.shape[1] or len(points) > MOST_ROWS:
        raise InputError(f"points must have one row for each point and at least one column; got shape {points.shape}.")
    reach = max(float(points.max(initial=0)), -float(points.min(initial=0)))
    if not reach < LARGEST:
        raise InputError(f"points holds a missing, infinite or huge value (over {LARGEST:g}). Correct or rescale it.")
    return points, reach


class NeighborIndex:
    """Exact Euclidean nearest neighbours among fixed points. It is safe to query from several threads."""

    def __init__(self, points: Any, *, threads: int | None = None) -> None:
        self._running = RunOptions(threads)
        points, reach = _as_points(points)
        if not len(points):
            raise InputError("points has no rows.")
        if 0 < reach < SMALLEST:
            raise InputError(f"points are all under {SMALLEST:g}, too small to square. Rescale them.")
        self._size = len(points)
        site, first, count = collapse(points, np.empty(0, np.int32), np.arange(len(points), dtype=np.int32))
        self._points = points.take(first, axis=0) if len(first) < len(points) else points.copy()
        self._members = group_rows(site, len(first)) if len(first) < len(points) else (first[:0], first[:0])
        self._index = build_index(Sites(self._points, count, np.zeros(len(first), np.int32), 1), 1)

    def query(self, points: Any, k: int = 1) -> tuple[Array, Array]:
        """The distances and row positions of each point's k nearest, each of shape (points, k), nearest first.

        Of equally distant points, the earlier rows come first.
        """
        k = whole_number("k", k, min(self._size, MOST_MATCHES))
        points, _ = _as_points(points)
        if points.shape[1] != self._points.shape[1]:
            raise InputError(f"points has {points.shape[1]} columns, but the index has {self._points.shape[1]}.")
        distances, positions = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
        group = np.zeros(len(points), np.int32)
        with self._running.workers("Searching") as workers:
            share = -(-len(points) // workers.threads) if len(points) > _WORTH_ORDERING else max(len(points), 1)
            parts = [slice(start, start + share) for start in range(0, len(points), share)]

            def job(part: slice) -> Job:
                own = Sites(points[part], group[part], group[part], 1)
                ordered = len(self._points) > _WORTH_ORDERING
                order = query_order(own) if ordered else np.arange(len(own.points), dtype=np.int32)
                return Job(self._index, own.points, own.group, order, Rule(k))

            found = search_all(workers.map(job, parts), workers)

            def finish(at: int) -> None:
                part = parts[at]
                first_units(*found[at], self._points, *self._members, points[part], distances[part], positions[part])

            workers.map(finish, range(len(parts)))
        return distances, positions
