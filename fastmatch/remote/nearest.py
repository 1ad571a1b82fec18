"""Sums along nearest-neighbour links that never leave the workers.

Units are shuffled into boxes. Each box searches its own, asks the others about the queries near its sides, and sends
its sums back to the units' partitions. No link is kept: to search again costs less than to hold and route them.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.partitions.spread import Call, Spread, calls, submit
from fastmatch.remote.regions import Box, Cut, cut_up, locate
from fastmatch.remote.settling import Linked, Questions, Region, Units, answer, search_own, settle
from fastmatch.remote.shuffle import exchange, parcels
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
    values: Any


Found = Iterator[tuple[Array, int, Array]]  # rows of the cohort, a column of the result, and what to add there


def _units(search: Search, own: Vectors, start: int) -> Iterator[tuple[bool, Units]]:
    for asks, marks in ((True, own.asks & np.isin(own.arm, search.asking)), (False, own.arm == search.donor)):
        rows = np.flatnonzero(marks).astype(np.int32)
        logits = own.logits.take(rows, axis=0)
        group = search.group(logits, own.cell.take(rows) if len(own.cell) else np.zeros_like(rows), asks)
        yield (
            asks,
            Units(
                rows + start,
                group,
                search.points(logits),
                own.values.take(rows) if len(own.values) else np.zeros(len(rows), np.int8),
            ),
        )


def _sampled(*arguments: Any) -> list[Array]:
    *vectors, searches, step = arguments
    own = Vectors(*(np.ascontiguousarray(values[::step]) for values in vectors))
    tables = (
        [np.column_stack([units.group, units.points]) for _, units in _units(search, own, 0)] for search in searches
    )
    return list(map(np.concatenate, tables))


def _plan(searches: list[Search], vectors: Vectors) -> tuple[list[Cut | int], list[Region], list[int], int]:
    """Each search's cuts; each region, and its search; and the number of coordinates."""
    step, boxes, cuts, owners = max(REGION_UNITS // _SAMPLED_PER_REGION, 1), list[Box](), [], list[int]()
    parts = vectors.arm.client.gather(submit(vectors.arm, _sampled, vectors, lambda _: (searches, step)))
    for number, sample in enumerate(map(np.concatenate, zip(*parts, strict=True))):
        cuts.append(cut_up(sample, -(-len(sample) * step // REGION_UNITS), boxes))
        owners += [number] * (len(boxes) - len(owners))
    regions = [Region(box, searches[at].rule, searches[at].groups) for box, at in zip(boxes, owners, strict=True)]
    return cuts, regions, owners, len(boxes[0].low) - 1


def _addressed(to: Array, asks: Array, units: Units) -> Any:
    axes = {f"axis {at}": own for at, own in enumerate(units.points.T)}
    return parcels(to, asks=asks, row=units.rows, group=units.group, value=units.values, **axes)


def _outward(*arguments: Any) -> Any:
    *vectors, searches, cuts, start = arguments
    sides = [
        (locate(cut, units.group, units.points), np.full(len(units.rows), asks), *units)
        for search, cut in zip(searches, cuts, strict=True)
        for asks, units in _units(search, Vectors(*vectors), start)
    ]
    to, asks, *units = map(np.concatenate, zip(*sides, strict=True))
    return _addressed(to, asks, Units(*units))


def _arrive(region: Region, frame: Any) -> tuple[Linked, Questions]:
    points = np.column_stack([frame[name] for name in frame.columns[4:]])
    units = Units(frame["row"].to_numpy(), frame["group"].to_numpy(), points, frame["value"].to_numpy())
    asks = frame["asks"].to_numpy()
    return search_own(units.only(asks), units.only(~asks), region)


def _answer(region: Region, others: list[int], held: Sequence[Any]) -> dict[int, Units]:
    return answer(held[0][0], dict(zip(others, held[1:], strict=True)), region)


def _homeward(
    region: Region, number: int, collect: Callable[[Linked], Found], edges: list[int], held: Sequence[Any]
) -> Any:
    (own, asked), *answers = held
    found = list(collect(settle(own, asked, [each[number] for each in answers if number in each], region)))
    rows, columns, values = zip(*found, strict=True)
    return _sums(edges, np.concatenate(rows), np.repeat(columns, list(map(len, rows))), np.concatenate(values))


def _sums(edges: list[int], rows: Array, columns: Array, values: Array) -> Any:
    to = np.searchsorted(edges, rows, "right").astype(np.int32) - 1
    return parcels(to, row=rows.astype(np.int32), column=columns.astype(np.int16), value=values.astype(np.float64))


def _home(rows: slice, width: int, frame: Any) -> Array:
    places = (frame["row"].to_numpy(np.int64) - rows.start) * width + frame["column"].to_numpy()
    sums = np.bincount(places, frame["value"].to_numpy(), (rows.stop - rows.start) * width)
    return sums.astype(np.float64, copy=False).reshape(-1, width)


def along_links(
    searches: list[Search], vectors: Vectors, collect: Callable[[Search, Linked], Found], width: int
) -> Any:
    """Units × width: the sums of all that `collect` finds for each unit, in every box of every search."""
    like: Spread = vectors.arm
    client, (cuts, regions, owners, axes) = like.client, _plan(searches, vectors)
    codes, numbers = np.empty(0, np.int32), np.empty(0)
    values = numbers if len(vectors.values) else np.empty(0, np.int8)
    blank = _addressed(codes, np.empty(0, bool), Units(codes, codes, np.empty((0, axes)), values))
    sent = [
        delayed(call)(*needs)
        for call, needs in calls(like, _outward, vectors, lambda rows: (searches, cuts, rows.start))
    ]
    searched = exchange(client, sent, blank, [functools.partial(_arrive, region) for region in regions])
    questions, answers, sent = client.map(operator.itemgetter(1), searched), [], []
    others = [
        [at for at, owner in enumerate(owners) if owner == own and at != number] for number, own in enumerate(owners)
    ]
    for number, region in enumerate(regions):
        call = Call(functools.partial(_answer, region, others[number]))
        answers.append(client.submit(call, searched[number], *(questions[at] for at in others[number]), pure=False))
    for number, region in enumerate(regions):
        own = functools.partial(collect, searches[owners[number]])
        call = Call(functools.partial(_homeward, region, number, own, like.edges))
        sent.append(delayed(call)(searched[number], *(answers[at] for at in others[number])))
    receivers = [functools.partial(_home, rows, width) for rows in like.parts]
    return Spread(client, like.edges, (width,)).fill(
        exchange(client, sent, _sums([], codes, codes, numbers), receivers)
    )
