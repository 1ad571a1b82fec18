"""Cuts a search's space into boxes that hold about equal numbers of units, first between groups and then by ranges.

Here a unit's place is its group followed by its coordinates, so axis 0 is the group. The boxes do not overlap, and
together they fill the whole space, so that every unit lies in exactly one. Where the cuts fall affects only how the
work is shared, never which neighbours are found.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from fastmatch.arrays import Array

_GROUP_AXIS = 0


class Box(NamedTuple):
    """The places x with low ≤ x < high on every axis. A side that no cut has made is infinite."""

    low: Array
    high: Array

    def distance_to_side(self, points: Array) -> Array:
        """How far each point inside the box is from its nearest side.

        Cuts between groups are no sides in this sense: no query has a neighbour in another group.
        """
        distance = np.full(len(points), np.inf)
        low, high = self.low[1:], self.high[1:]
        for axis in np.flatnonzero(np.isfinite(low)):
            np.minimum(distance, points[:, axis] - low[axis], out=distance)
        for axis in np.flatnonzero(np.isfinite(high)):
            np.minimum(distance, high[axis] - points[:, axis], out=distance)
        return distance

    def is_within(self, group: Array, points: Array, limits: Array) -> Array:
        """For each point, whether the box covers its group and comes within its limit, a squared distance."""
        covers_group = (self.low[_GROUP_AXIS] <= group) & (group < self.high[_GROUP_AXIS])
        gaps = points - np.clip(points, self.low[1:], self.high[1:])
        return np.asarray(covers_group & ((gaps * gaps).sum(1) <= limits))


# The box of a search that is not cut. It has no sides, whatever the number of coordinates.
WHOLE_SPACE = Box(low=np.array([-np.inf]), high=np.array([np.inf]))


class Cut(NamedTuple):
    """A cut across one axis. A place exactly at the threshold is above it."""

    axis: int
    threshold: float
    below: "Cuts"
    above: "Cuts"


# A part of the space is either cut again, or is the box of this number.
Cuts: TypeAlias = Cut | int


def cut_up(sample: Array, pieces: int, boxes: list[Box], box: Box | None = None) -> Cuts:
    """Cut `box`, or else the whole space, into at most `pieces` boxes that share a sample of places about equally.

    The new boxes are appended to `boxes`, and the cuts that are returned refer to them by their positions there. There
    are fewer than `pieces` if the sample has too few distinct places.
    """
    if box is None:
        box = Box(low=np.full(sample.shape[1], -np.inf), high=np.full(sample.shape[1], np.inf))
    ranges = np.ptp(sample, axis=0) if len(sample) else np.zeros(1)
    if pieces < 2 or not ranges.any():
        boxes.append(box)
        return len(boxes) - 1

    # No query looks across a cut between groups, so those cuts come first. Then comes the most spread coordinate.
    axis = _GROUP_AXIS if ranges[_GROUP_AXIS] else int((sample.std(0) * (ranges > 0)).argmax())
    threshold, count_below = _threshold(sample[:, axis], pieces)
    pieces_below = min(max(round(pieces * count_below / len(sample)), 1), pieces - 1)
    is_below = sample[:, axis] < threshold
    is_cut_axis = np.arange(sample.shape[1]) == axis
    lower_box = box._replace(high=np.where(is_cut_axis, threshold, box.high))
    upper_box = box._replace(low=np.where(is_cut_axis, threshold, box.low))
    return Cut(
        axis=axis,
        threshold=threshold,
        below=cut_up(sample[is_below], pieces_below, boxes, lower_box),
        above=cut_up(sample[~is_below], pieces - pieces_below, boxes, upper_box),
    )


def _threshold(values: Array, pieces: int) -> tuple[float, int]:
    """Where to cut so that about half the pieces' worth of the values lie below, and how many of them do.

    The cut falls halfway between two distinct values. A heap of tied queries that lay on a side would all have to ask
    the next box.
    """
    values = np.sort(values)
    possible_counts = np.flatnonzero(values[1:] > values[:-1]) + 1
    ideal_count = len(values) * (pieces // 2) / pieces
    count_below = possible_counts[np.abs(possible_counts - ideal_count).argmin()]
    last_below, first_above = values[count_below - 1], values[count_below]
    # The midpoint of two adjacent floats can round down to the lower, which would then not be below it.
    return max((last_below + first_above) / 2, np.nextafter(last_below, np.inf)), count_below


def locate(cuts: Cuts, group: Array, points: Array) -> Array:
    """The number of each point's box."""
    box_numbers = np.empty(len(group), np.int32)
    waiting = [(cuts, np.arange(len(group)))]
    while waiting:
        part, rows = waiting.pop()
        if isinstance(part, int):
            box_numbers[rows] = part
            continue
        values = group if part.axis == _GROUP_AXIS else points[:, part.axis - 1]
        is_below = values[rows] < part.threshold
        waiting.append((part.below, rows.compress(is_below)))
        waiting.append((part.above, rows.compress(~is_below)))
    return box_numbers
