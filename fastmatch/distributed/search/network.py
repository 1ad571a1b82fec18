"""Sums along links that stay in their boxes on the workers.

A unit's data lie in a *partition* of the cohort, by its row. Its links lie in a *box*, by its place in the matching
space. So a sum along the links, such as the mean outcome of each target's donors, takes up to three exchanges:

1. Each box tells the partitions which of their rows are its donors. This is done once for a network.
2. The partitions send the boxes those donors' values.
3. Each box works out its terms of the sum, and sends each term to the partition of the unit that it belongs to.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.distributed.array import DistributedArray, OpaqueTask, partition_tasks
from fastmatch.distributed.search.shuffle import exchange, parcels, positions_by_receiver
from fastmatch.distributed.search.units import Linked

if TYPE_CHECKING:
    from distributed import Future

# The terms that a box adds to a sum. Each entry has some rows of the cohort, none of them twice, a column of the
# result, and the amount to add in each of those rows.
Terms: TypeAlias = Iterator[tuple[Array, int, Array]]


class _Request(NamedTuple):
    """The rows of one partition that a box uses as donors."""

    box: int
    rows: Array


@dataclass
class Network:
    """The links of some searches, held box by box on the workers."""

    layout: DistributedArray  # any vector of the cohort: it gives the client and the partitions
    boxes: "list[Future]"  # each box's `Linked`
    donor_arms: list[int]  # the arm of each box's donors

    def sums(self, box_terms: Callable[..., Terms], width: int, values: Array | None = None) -> Array:
        """A matrix of units × `width`, left on the workers, that sums the terms of every box.

        A box's terms are `box_terms(linked, donor_arm)`. If there are `values`, one for each unit of the cohort, they
        are `box_terms(linked, donor_arm, donor_values)`, where the last follows the order of `linked.donors.rows`.
        """
        client, edges = self.layout.client, self.layout.edges
        supplies = None if values is None else self._supply_boxes(values)
        senders = []
        for box, linked in enumerate(self.boxes):
            task = delayed(OpaqueTask(functools.partial(_send_terms, box_terms, self.donor_arms[box], box, edges)))
            senders.append(task(linked) if supplies is None else task(linked, supplies[box]))
        receivers = [functools.partial(_add_terms, partition, width) for partition in self.layout.partitions]
        return cast(Array, DistributedArray(client, edges, (width,)).fill(exchange(client, senders, receivers)))

    @functools.cached_property
    def _requests(self) -> "list[Future]":
        """For each partition, the list of the boxes' requests."""
        senders = [
            delayed(OpaqueTask(functools.partial(_send_requests, box, self.layout.edges)))(linked)
            for box, linked in enumerate(self.boxes)
        ]
        return exchange(self.layout.client, senders, [list] * len(self.layout.partitions))

    def _supply_boxes(self, values: Array) -> "list[Future]":
        """For each box, its donors' values: a list with an array from each partition that has any, in their order."""
        readers = partition_tasks(self.layout, np.asarray, [values], lambda _: ())
        senders = [
            delayed(OpaqueTask(functools.partial(_send_values, read, partition.start)))(requests, *needs)
            for (read, needs), partition, requests in zip(readers, self.layout.partitions, self._requests, strict=True)
        ]
        return exchange(self.layout.client, senders, [list] * len(self.boxes))


def _partition_of(rows: Array, edges: list[int]) -> Array:
    """The partition of each row, where partition i holds the rows from `edges[i]` up to `edges[i + 1]`."""
    return np.searchsorted(np.array(edges[1:], rows.dtype), rows, "right").astype(np.int32)


# The three senders run on the workers, each within a `OpaqueTask`, which passes the results of its futures as `inputs`.


def _send_requests(box: int, edges: list[int], inputs: Sequence[Linked]) -> pd.DataFrame:
    rows = inputs[0].donors.rows
    addressed = [
        (partition, _Request(box=box, rows=rows.take(positions)))
        for partition, positions in positions_by_receiver(_partition_of(rows, edges))
    ]
    return parcels(box, addressed)


def _send_values(read: OpaqueTask, first_row: int, inputs: Sequence[object]) -> pd.DataFrame:
    """The inputs are a partition's requests, and then whatever `read` needs to give that partition's values."""
    requests = cast(list[_Request], inputs[0])
    values = read(*inputs[1:])
    return parcels(first_row, [(request.box, values.take(request.rows - first_row)) for request in requests])


def _send_terms(
    box_terms: Callable[..., Terms], donor_arm: int, box: int, edges: list[int], inputs: Sequence[object]
) -> pd.DataFrame:
    """The inputs are a box's links, and then its donors' values if the sum has any."""
    linked = cast(Linked, inputs[0]).aligned()
    if len(inputs) == 1:
        terms = box_terms(linked, donor_arm)
    else:
        terms = box_terms(linked, donor_arm, _in_donor_order(cast(list[Array], inputs[1]), linked.donors.rows, edges))
    addressed = [
        (partition, (rows.take(positions), column, amounts.take(positions)))
        for rows, column, amounts in terms
        for partition, positions in positions_by_receiver(_partition_of(rows, edges))
    ]
    return parcels(box, addressed)


def _in_donor_order(values_by_partition: list[Array], donor_rows: Array, edges: list[int]) -> Array:
    """Undo the sorting by partition that the requests went through."""
    values = np.empty(len(donor_rows))
    if values_by_partition:
        values[np.argsort(_partition_of(donor_rows, edges), kind="stable")] = np.concatenate(values_by_partition)
    return values


def _add_terms(partition: slice, width: int, terms: list[tuple[Array, int, Array]]) -> Array:
    sums = np.zeros((partition.stop - partition.start, width))
    for rows, column, amounts in terms:
        sums[rows - partition.start, column] += amounts
    return sums
