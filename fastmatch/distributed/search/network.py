"""Sums along links that stay in their boxes on the workers.

A unit's data lie in a *partition* of the cohort, by its row. Its links lie in a *box*, by its place in the matching
space. So a sum along the links, such as the mean outcome of each target's donors, takes up to three exchanges:

1. Each box tells the partitions which of their rows are its donors. This is done once for a network.
2. The partitions send the boxes those donors' values.
3. Each box works out its terms of the sum, and sends each term to the partition of the unit that it belongs to.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from fastmatch.arrays import Array
from fastmatch.distributed.array import DistributedArray, rows_in
from fastmatch.distributed.layout import Layout
from fastmatch.distributed.search.shuffle import Addressed, exchange
from fastmatch.distributed.search.units import Linked
from fastmatch.distributed.team_tasks import Source, TeamResults, given, member_number, run_by_team

# The terms that a box adds to a sum. Each entry has some rows of the cohort in rising order, a column of the
# result, and the amount to add in each of those rows.
Terms: TypeAlias = Iterator[tuple[Array, int, Array]]


class _Request(NamedTuple):
    """The rows of one partition that a box uses as donors."""

    box: int
    rows: Array


@dataclass
class Network:
    """The links of some searches, held box by box on the workers."""

    layout: Layout  # of the cohort
    boxes: TeamResults  # each box's `Linked`
    donor_arms: list[int]  # the arm of each box's donors

    def sums(self, box_terms: Callable[..., Terms], width: int, values: Array | None = None) -> Array:
        """A matrix of units × `width`, left on the workers, that sums the terms of every box.

        A box's terms are `box_terms(linked, donor_arm)`. If there are `values`, one for each unit of the cohort, they
        are `box_terms(linked, donor_arm, donor_values)`, where the last follows the order of `linked.donors.rows`.
        """
        layout = self.layout
        supplies = [] if values is None else [self._supply_boxes(values)]
        send_terms = functools.partial(_send_terms, box_terms, layout.edges)
        terms = self._run_in_boxes(send_terms, given(self.donor_arms.__getitem__), *supplies)
        sums = layout.run(functools.partial(_add_terms, width), given(layout.rows), exchange(terms, layout.teams))
        return cast(Array, DistributedArray(layout, (width,)).fill(sums))

    @functools.cached_property
    def _requests(self) -> Source:
        """The source of each partition's list of the boxes' requests."""
        requests = self._run_in_boxes(functools.partial(_send_requests, self.layout.edges), member_number)
        return exchange(requests, self.layout.teams)

    def _supply_boxes(self, values: Array) -> Source:
        """The source of each box's donors' values: a list with an array from each partition that has any, in order."""
        layout = self.layout
        supplies = layout.run(_send_values, self._requests, rows_in(layout, values), given(layout.first_row))
        return exchange(supplies, self.boxes.teams)

    def _run_in_boxes(self, function: Callable[..., Addressed], *sources: Source) -> TeamResults:
        """The function is given a box's links, and then an argument from each source."""
        return run_by_team(self.layout.client, self.boxes.teams, function, self.boxes.reader, *sources)


# The rest runs on the workers.


def _by_partition(rows: Array, edges: list[int]) -> Iterator[tuple[int, slice]]:
    """Each partition that holds any of these ascending rows, and which stretch of them it holds."""
    starts = np.searchsorted(rows, np.array(edges, rows.dtype))
    for partition in np.flatnonzero(np.diff(starts)).tolist():
        yield partition, slice(starts[partition], starts[partition + 1])


def _send_requests(edges: list[int], linked: Linked, box: int) -> Addressed:
    rows = linked.donors.rows
    return [(partition, _Request(box=box, rows=rows[stretch])) for partition, stretch in _by_partition(rows, edges)]


def _send_values(requests: list[_Request], values: Array, first_row: int) -> Addressed:
    return [(request.box, values.take(request.rows - first_row)) for request in requests]


def _send_terms(
    box_terms: Callable[..., Terms], edges: list[int], linked: Linked, donor_arm: int, supply: list[Array] | None = None
) -> Addressed:
    linked = linked.aligned()
    if supply is None:
        terms = box_terms(linked, donor_arm)
    else:
        terms = box_terms(linked, donor_arm, np.concatenate([np.empty(0), *supply]))
    return [
        (partition, (rows[stretch], column, amounts[stretch]))
        for rows, column, amounts in terms
        for partition, stretch in _by_partition(rows, edges)
    ]


def _add_terms(width: int, partition: slice, terms: list[tuple[Array, int, Array]]) -> Array:
    sums = np.zeros((partition.stop - partition.start, width))
    for rows, column, amounts in terms:
        np.add.at(sums[:, column], rows - partition.start, amounts)
    return sums
