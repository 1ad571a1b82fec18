"""Sends arrays from every member of some teams to every member of others.

Senders and receivers are partitions or boxes, known by their numbers. An *item* is anything that a sender addresses to
a receiver. A *bag* is one task's result, and holds the items of several senders. Each bag is divided where it lies into
a part for each receiving team, so that an item travels only to the worker that needs it.

With many teams on both sides that would make very many parts. The receiving teams are then divided into *districts*.
Each district's parts are gathered into new bags on its own workers, and those are divided in turn.
"""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from fastmatch.arrays import Array
from fastmatch.distributed.team_tasks import Reader, Source, TeamResults, calling, future_reader, listing, near
from fastmatch.distributed.teams import Team
from fastmatch_kernels.rows.tiles import group_rows

if TYPE_CHECKING:
    from distributed import Client, Future

# What one sender sends: pairs of a receiver and an item.
Addressed: TypeAlias = list[tuple[int, object]]

# A bag is divided into at most this many parts. More mean more tasks, and fewer make an item travel more often.
_MOST_PARTS = 32

# Dividing a bag frees its memory, so it goes before the tasks that fill further bags, whose priority is zero.
_DIVIDING_PRIORITY = 1


class _Bag(NamedTuple):
    worker: str | None
    future: "Future"  # of a dict of what each sender sends


def positions_by_receiver(receivers: Array) -> Iterator[tuple[int, Array]]:
    """Each receiver that occurs in a vector of their numbers, and the positions where it does, in ascending order."""
    order, starts = group_rows(receivers, int(receivers.max(initial=0)) + 1)
    for receiver in np.flatnonzero(np.diff(starts)).tolist():
        yield receiver, order[starts[receiver] : starts[receiver + 1]]


def exchange(sent: TeamResults, receiving_teams: list[Team]) -> Source:
    """Deliver the items, and give the source of each receiver's list of them. Each result in `sent` is `Addressed`."""
    bags = [_Bag(team.worker, future) for team, future in zip(sent.teams, sent.futures, strict=True)]
    parts_by_team = _route(sent.client, bags, receiving_teams)
    parts_by_receiver = {
        receiver: parts for team, parts in zip(receiving_teams, parts_by_team, strict=True) for receiver in team.members
    }

    def reader(receiver: int, dependencies: "list[Future]") -> Reader:
        parts = listing(*(future_reader(part, dependencies) for part in parts_by_receiver[receiver]))
        return calling(functools.partial(_items_for, receiver), parts)

    return reader


def _route(client: "Client", bags: list[_Bag], teams: list[Team]) -> "list[list[Future]]":
    """For each team, the parts that hold all its items and no others."""
    part_count = len(teams) if len(teams) <= _MOST_PARTS else min(math.ceil(math.sqrt(len(teams))), _MOST_PARTS)
    district_size = math.ceil(len(teams) / part_count)
    districts = [teams[first : first + district_size] for first in range(0, len(teams), district_size)]
    receivers = [frozenset(member for team in district for member in team.members) for district in districts]
    parts_by_bag = [
        client.map(
            _part_of,
            [bag.future] * len(districts),
            receivers,
            pure=False,
            priority=_DIVIDING_PRIORITY,
            **near(bag.worker),
        )
        for bag in bags
    ]

    parts_by_team = []
    for district, parts in zip(districts, zip(*parts_by_bag, strict=True), strict=True):
        if len(district) == 1:
            parts_by_team.append(list(parts))
            continue
        new_bags = [
            _Bag(team.worker, client.submit(_joined, *parts[first :: len(district)], pure=False, **near(team.worker)))
            for first, team in enumerate(district[: len(parts)])
        ]
        parts_by_team += _route(client, new_bags, district)
    return parts_by_team


# The rest runs on the workers.


def _part_of(bag: dict[int, Addressed], receivers: frozenset[int]) -> dict[int, Addressed]:
    return {
        sender: [(receiver, item) for receiver, item in addressed if receiver in receivers]
        for sender, addressed in bag.items()
    }


def _joined(*parts: dict[int, Addressed]) -> dict[int, Addressed]:
    """The parts come from different bags, so no sender is in two of them."""
    return {sender: addressed for part in parts for sender, addressed in part.items()}


def _items_for(receiver: int, parts: list[dict[int, Addressed]]) -> list[object]:
    """A receiver's items in the senders' order, so that sums do not depend on the teams."""
    bag = _joined(*parts)
    return [item for sender in sorted(bag) for addressee, item in bag[sender] if addressee == receiver]
