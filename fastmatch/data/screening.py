"""Checks of the covariate matrix that its moments make cheap."""

import math
from collections.abc import Iterator

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.moments import Moments
from fastmatch.data.rows import Rows
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.spelling import where
from fastmatch.errors import InputError, listed
from fastmatch_kernels.threads import Workers

LARGEST, SMALLEST = 1e100, 1e-100  # ranges whose squares and their sums stay well inside float64
_WILD = 1_000  # standard deviations


def _columns(moments: Moments) -> Iterator[tuple[float, float, float, float]]:
    """Each column's mean, spread, lowest and highest. On a few columns, plain floats are quicker than NumPy."""
    return zip(*(own.tolist() for own in (moments.mean, moments.spread, moments.lowest, moments.highest)), strict=True)


def check_scale(moments: Moments, names: list[str]) -> None:
    for name, (mean, _, low, high) in zip(names, _columns(moments), strict=True):
        if not math.isfinite(mean):
            raise InputError(f"{name!r} has values that are undefined or infinite. Correct them or their formula.")
        if high > low and not SMALLEST < high - low < LARGEST:
            raise InputError(f"{name!r} varies by {high - low:.1e}, which is too extreme to square. Rescale it.")


def _near_center(x: Array, columns: Array, center: Array, cut: Array) -> tuple[Array, ...]:
    offsets = x[:, columns] - center
    near = np.abs(offsets) < cut
    return near.sum(0), (near & (offsets != 0)).sum(0), (offsets * near).sum(0), (offsets**2 * near).sum(0)


def covariate_warnings(rows: Rows, moments: Moments, names: list[str], workers: Workers) -> list[str]:
    size, found, suspects = rows.size, [], {}
    for at, (mean, sd, low, high) in enumerate(_columns(moments)):
        if size > 50 and high - low == size - 1 and abs(sd**2 * 12 / (size * (size + 1.0)) - 1) < 1e-9:
            found.append(f"{names[at]!r} numbers the rows, like an identifier. Leave it out unless it is a confounder.")
        # A few values that hold nearly all of a column's variance squeeze the rest into a point.
        if high > low and max(high - mean, mean - low) > max(math.sqrt(size / 10), 3.5) * sd:
            suspects[at] = max(high - mean, mean - low)
    if suspects:
        columns, reach = np.array(list(suspects)), np.array(list(suspects.values()))
        center = moments.center[columns]
        units, varied, sums, squares = rows.run(workers, _near_center, shared=(columns, center, reach / 100))
        spread = np.sqrt(np.maximum(squares / units - (sums / units) ** 2, 0))
        # Beside a heap of zeros, as in earnings, the far values are not the few but the rest.
        few = size - units <= np.maximum(varied / 4, 2)
        for at in columns[few & (spread > 0) & (reach > _WILD * spread) & (moments.spread[columns] > 100 * spread)]:
            value = moments.center[at] + max(moments.lowest[at], moments.highest[at], key=abs)
            found.append(
                f"{names[at]!r} has a wild outlier ({value:.4g}) that swamps its other values in scores, distances "
                "and corrections. Correct it, or transform the column."
            )
    return found


def constant_notes(moments: Moments, names: list[str], found: ColumnSummary) -> list[str]:
    single = {f"{name}={next(iter(own.found))}": name for name, own in found.levels.items() if len(own.found) == 1}
    constant = dict.fromkeys(
        [*(single.get(names[at], names[at]) for at in np.flatnonzero(~moments.varies)), *single.values()]
    )
    return [f"Constant, and so not adjusted for: {listed(constant)}."] if constant else []


def _mark_highest(x: Array, arm: Array, hits: Array, center: Array, highest: Array) -> None:
    hits[:] = (x - center == highest[arm]).sum(1)


def total_warnings(
    rows: Rows, moments: Moments, arm: Array, names: list[str], kept: Array | None, workers: Workers
) -> list[str]:
    """Finds a row of totals in any kind of table: it holds exactly half of its arm's sum, or of the cohort's."""
    high, sizes = moments.high + moments.center, moments.sizes[:, None]
    sums = moments.grams[:, 0, 1:] + sizes * moments.center
    squares = np.einsum("wii->wi", moments.grams)[:, 1:] + (2 * sums - sizes * moments.center) * moments.center
    half = np.zeros(high.shape, bool)
    for total, square in ((sums, squares), (sums.sum(0), squares.sum(0))):
        # The other half must be spread over many rows: a few can equal one by chance.
        half |= (np.abs(total - 2 * high) < 1e-6 * high) & (square < 1.125 * high**2)
    if not half.any():
        return []
    hits = np.zeros(rows.size, np.int64)
    rows.run(workers, _mark_highest, (arm,), (hits,), (moments.center, np.where(half, moments.high, np.nan)))
    found = np.flatnonzero(hits) if kept is None else np.flatnonzero(kept)[hits > 0]
    if not len(found):
        return []
    message = (
        f"Totals, not a unit, seem to fill {', '.join(map(where, found[:5].tolist()))}: the value is the sum of the "
        f"other rows in {listed(names[at] for at in np.flatnonzero(half.any(0)))}. Delete any rows of totals."
    )
    if np.count_nonzero(half) > 1:
        raise InputError(message)
    return [message]
