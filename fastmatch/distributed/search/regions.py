"""Cuts a search's space into boxes of about equal numbers of units, first between groups and then by ranges."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array


class Box(NamedTuple):
    """low ≤ x < high, in the group and then each coordinate."""

    low: Array
    high: Array

    def depth(self, points: Array) -> Array:
        """How far points within it are from its nearest side."""
        depth = np.full(len(points), np.inf)
        for sign, sides in ((1, self.low[1:]), (-1, self.high[1:])):
            for axis in np.flatnonzero(np.isfinite(sides)):
                np.minimum(depth, sign * (points[:, axis] - sides[axis]), out=depth)
        return depth

    def is_within(self, group: Array, points: Array, limits: Array) -> Array:
        """Whether it has a place in each point's group, no further from the point than a squared distance."""
        gaps = points - np.clip(points, self.low[1:], self.high[1:])
        return np.asarray((self.low[0] <= group) & (group < self.high[0]) & ((gaps * gaps).sum(1) <= limits))


class Cut(NamedTuple):
    axis: int  # 0 for the group
    at: float
    below: "Cut | int"  # or a box's number
    above: "Cut | int"


def cut_up(sample: Array, pieces: int, boxes: list[Box], box: Box | None = None) -> Cut | int:
    """`sample` has the group in its first column. Adds at most `pieces` boxes to the list. Ties are not cut."""
    box = box or Box(np.full(sample.shape[1], -np.inf), np.full(sample.shape[1], np.inf))
    ranges = np.ptp(sample, axis=0) if len(sample) else np.zeros(1)
    if pieces < 2 or not ranges.any():
        boxes.append(box)
        return len(boxes) - 1
    axis = 0 if ranges[0] else int((sample.std(0) * (ranges > 0)).argmax())
    values = np.sort(sample[:, axis])
    starts = np.flatnonzero(values[1:] > values[:-1]) + 1
    start = starts[np.abs(starts - len(values) * (pieces // 2) / pieces).argmin()]
    # Halfway between two values, so that no heap of ties lies on the boundary.
    at = max((values[start - 1] + values[start]) / 2, np.nextafter(values[start - 1], np.inf))
    share = min(max(round(pieces * start / len(values)), 1), pieces - 1)
    below, side = sample[:, axis] < at, np.arange(sample.shape[1]) == axis
    return Cut(
        axis,
        at,
        cut_up(sample[below], share, boxes, box._replace(high=np.where(side, at, box.high))),
        cut_up(sample[~below], pieces - share, boxes, box._replace(low=np.where(side, at, box.low))),
    )


def locate(cut: Cut | int, group: Array, points: Array) -> Array:
    """Each point's box."""
    found, waiting = np.empty(len(group), np.int32), [(cut, np.arange(len(group)))]
    while waiting:
        cut, rows = waiting.pop()
        if isinstance(cut, int):
            found[rows] = cut
        else:
            below = (points[:, cut.axis - 1] if cut.axis else group)[rows] < cut.at
            waiting += [(cut.below, rows.compress(below)), (cut.above, rows.compress(~below))]
    return found
