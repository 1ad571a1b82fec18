"""Sums along links that stay in their boxes on the workers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.distributed.array import Call, DistributedArray, calls
from fastmatch.distributed.search.shuffle import exchange, parcels, sorted_out

Found = Iterator[tuple[Array, int, Array]]  # rows, none twice; a column of the result; and what to add there


def _homes(edges: list[int], rows: Array) -> Array:
    return np.searchsorted(np.array(edges[1:], rows.dtype), rows, "right").astype(np.int32)


def _ask(box: int, edges: list[int], held: Sequence[Any]) -> Any:
    rows = held[0].donors.rows
    return parcels(box, ((to, (box, own)) for to, (own,) in sorted_out(_homes(edges, rows), rows)))


def _as_they_are(items: list[Any]) -> list[Any]:
    return items


def _supply(read: Call, start: int, held: Sequence[Any]) -> Any:
    values = read(*held[1:])
    return parcels(start, ((box, values.take(rows - start)) for box, rows in held[0]))


def _send_home(collect: Callable[..., Found], donor: int, box: int, edges: list[int], held: Sequence[Any]) -> Any:
    linked, supplied = held[0].aligned(), []
    for pieces in held[1:]:  # they come in the order of the partitions
        supplied.append(np.empty(len(linked.donors.rows)))
        supplied[0][np.argsort(_homes(edges, linked.donors.rows), kind="stable")] = np.concatenate([[], *pieces])
    addressed = (
        (to, (column, *own))
        for rows, column, values in collect(linked, donor, *supplied)
        for to, own in sorted_out(_homes(edges, rows), rows, values)
    )
    return parcels(box, addressed)


def _add_up(part: slice, width: int, items: list[tuple[int, Array, Array]]) -> Array:
    sums = np.zeros((part.stop - part.start, width))
    for column, rows, values in items:
        sums[rows - part.start, column] += values
    return sums


@dataclass
class Network:
    like: DistributedArray  # a vector in the cohort's partitions
    boxes: list[Any]  # futures of `Linked`
    donors: list[int]  # each box's donor arm

    @functools.cached_property
    def _requests(self) -> list[Any]:
        """For each partition: the boxes that use its units as donors, and their rows."""
        sent = [delayed(Call(functools.partial(_ask, box, self.like.edges)))(own) for box, own in enumerate(self.boxes)]
        return exchange(self.like.client, sent, [_as_they_are] * len(self.like.parts))

    def _supplied(self, values: Any) -> list[Any]:
        reads = zip(calls(self.like, np.asarray, [values], lambda _: ()), self.like.edges, self._requests, strict=False)
        sent = [
            delayed(Call(functools.partial(_supply, read, start)))(requests, *needs)
            for (read, needs), start, requests in reads
        ]
        return exchange(self.like.client, sent, [_as_they_are] * len(self.boxes))

    def sums(self, collect: Callable[..., Found], width: int, values: Any = None) -> Any:
        """Units × width: all that `collect(linked, donor arm, the donors' values if any)` finds for each unit."""
        like, needs = self.like, [self.boxes] if values is None else [self.boxes, self._supplied(values)]
        sent = [
            delayed(Call(functools.partial(_send_home, collect, self.donors[box], box, like.edges)))(*own)
            for box, own in enumerate(zip(*needs, strict=True))
        ]
        receivers = [functools.partial(_add_up, rows, width) for rows in like.parts]
        return DistributedArray(like.client, like.edges, (width,)).fill(exchange(like.client, sent, receivers))
