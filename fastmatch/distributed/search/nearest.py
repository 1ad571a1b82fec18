"""The exact nearest-neighbour search on a cluster.

Units are shuffled into boxes. Each box searches its own, and asks the others about the queries near its sides.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.distributed.array import Call, DistributedArray, calls, submit
from fastmatch.distributed.search.network import Network
from fastmatch.distributed.search.regions import Box, Cut, cut_up, locate
from fastmatch.distributed.search.settling import (
    Linked,
    Questions,
    Region,
    Searched,
    Units,
    answer,
    search_own,
    settle,
    together,
)
from fastmatch.distributed.search.shuffle import exchange, parcels, sorted_out
from fastmatch_kernels.search.links import Rule

REGION_UNITS = 500_000
_SAMPLED_PER_REGION = 1_000


class Search(NamedTuple):
    asking: Sequence[int]  # the arms of the queries
    donor: int
    rule: Rule
    points: Callable[[Array], Array]  # of logit scores
    groups: int
    group: Callable[[Array, Array, bool], Array]  # of logit scores, exact cells, and whether the units are queries


class Vectors(NamedTuple):
    arm: Any
    cell: Any
    logits: Any
    asks: Any  # which units of the asking arms are queries


def _units(search: Search, own: Vectors, start: int) -> Iterator[tuple[bool, Units]]:
    for asks, marks in ((True, own.asks & np.isin(own.arm, search.asking)), (False, own.arm == search.donor)):
        rows = np.flatnonzero(marks).astype(np.int32)
        logits = own.logits.take(rows, axis=0)
        group = search.group(logits, own.cell.take(rows) if len(own.cell) else np.zeros_like(rows), asks)
        yield asks, Units(rows + start, group, search.points(logits))


def _sampled(*arguments: Any) -> list[Array]:
    *vectors, searches, step, start = arguments
    chosen = np.random.default_rng(start).random(len(vectors[0])) * step < 1  # a stride could miss an arm
    own = Vectors(*(values[chosen] if len(values) else values for values in vectors))
    tables = (
        [np.column_stack([units.group, units.points]) for _, units in _units(search, own, 0)] for search in searches
    )
    return list(map(np.concatenate, tables))


def _plan(searches: list[Search], vectors: Vectors) -> tuple[list[Cut | int], list[Region], list[int]]:
    """Each search's cuts; and each region, with the number of its search."""
    step, boxes, cuts, owners = max(REGION_UNITS // _SAMPLED_PER_REGION, 1), list[Box](), [], list[int]()
    parts = vectors.arm.client.gather(submit(vectors.arm, _sampled, vectors, lambda rows: (searches, step, rows.start)))
    for number, sample in enumerate(map(np.concatenate, zip(*parts, strict=True))):
        cuts.append(cut_up(sample, -(-len(sample) * step // REGION_UNITS), boxes))
        owners += [number] * (len(boxes) - len(owners))
    regions = [Region(box, searches[at].rule, searches[at].groups) for box, at in zip(boxes, owners, strict=True)]
    return cuts, regions, owners


def _outward(*arguments: Any) -> Any:
    *vectors, searches, cuts, start = arguments
    addressed = (
        (to, (asks, Units(*own)))
        for search, cut in zip(searches, cuts, strict=True)
        for asks, units in _units(search, Vectors(*vectors), start)
        for to, own in sorted_out(locate(cut, units.group, units.points), *units)
    )
    return parcels(start, addressed)


def _arrive(region: Region, items: list[tuple[bool, Units]]) -> tuple[Searched, Questions]:
    nobody = Units(*(own[:0] for own in items[0][1]))  # every box has a unit: it was cut around some
    queries, donors = (together([nobody, *(own for asks, own in items if asks is side)]) for side in (True, False))
    return search_own(queries, donors, region)


def _answer(region: Region, others: list[int], held: Sequence[Any]) -> dict[int, Units]:
    return answer(held[0][0], dict(zip(others, held[1:], strict=True)), region)


def _settle(region: Region, box: int, held: Sequence[Any]) -> Linked:
    (own, asked), *answers = held
    return settle(own, asked, [each[box] for each in answers if box in each], region)


def link(searches: list[Search], vectors: Vectors) -> Network:
    like: DistributedArray = vectors.arm
    client, (cuts, regions, owners) = like.client, _plan(searches, vectors)
    outward = calls(like, _outward, vectors, lambda rows: (searches, cuts, rows.start))
    sent = [delayed(call)(*needs) for call, needs in outward]
    searched = exchange(client, sent, [functools.partial(_arrive, region) for region in regions])
    others = [[at for at, own in enumerate(owners) if own == owners[box] and at != box] for box in range(len(regions))]

    def in_each_box(function: Callable[..., Any], detail: Sequence[Any], heard: list[Any]) -> list[Any]:
        tasks = (Call(functools.partial(function, *own)) for own in zip(regions, detail, strict=True))
        return [
            client.submit(task, searched[box], *(heard[at] for at in others[box]), pure=False)
            for box, task in enumerate(tasks)
        ]

    answers = in_each_box(_answer, others, client.map(operator.itemgetter(1), searched))
    return Network(like, in_each_box(_settle, range(len(regions)), answers), [searches[at].donor for at in owners])
