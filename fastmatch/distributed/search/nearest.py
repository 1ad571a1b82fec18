"""Runs exact nearest-neighbour searches on a cluster.

A sample of the units decides how each search's space is cut into boxes. Every partition of the cohort then sends its
queries and donors to their boxes, and the boxes take the three steps of `settling`, which shows why the result is
exact. Several searches, such as one for each donor arm, share the one shuffle, but each has boxes of its own.

Cutting a search about doubles its work. So searches are left whole, as one box each, if they fit in a task and there
are enough of them to keep every thread busy.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from fastmatch.arrays import Array
from fastmatch.distributed.array import DistributedArray, rows_in
from fastmatch.distributed.capacity import Capacity, capacities
from fastmatch.distributed.layout import Layout
from fastmatch.distributed.search.boxes import WHOLE_SPACE, Box, Cuts, cut_up, locate
from fastmatch.distributed.search.network import Network
from fastmatch.distributed.search.settling import (
    BoxSearch,
    LocalSearch,
    OpenQueries,
    answer,
    search_alone,
    search_locally,
    settle,
)
from fastmatch.distributed.search.shuffle import Addressed, exchange, positions_by_receiver
from fastmatch.distributed.search.units import Linked, Units, concatenate_units
from fastmatch.distributed.team_tasks import Source, TeamResults, given, member_number, run_by_team
from fastmatch.distributed.teams import form_teams, most_units_in_task
from fastmatch_kernels.search.links import Rule

# The units that a box is meant to hold. Larger boxes need more of a worker's memory. Smaller ones mean more tasks, and
# more queries near a side.
UNITS_PER_BOX = 500_000
# A larger sample makes the boxes more equal, but all of it is brought to the caller.
_SAMPLED_PER_BOX = 1_000
# The links to this many donors take about as much memory as all else that a box holds for a unit.
_LINKS_PER_UNIT = 16


class Search(NamedTuple):
    """One search: the units of some arms look for their neighbours among the units of one arm."""

    asking: Sequence[int]  # the arms of the queries
    donor: int  # the arm of the donors
    rule: Rule
    points: Callable[[Array, Array], Array]  # gives the points of some rows, from the logit scores and those rows
    groups: int  # how many groups there are
    # Gives their groups, from the same, their cells and whether they are queries.
    group: Callable[[Array, Array, Array, bool], Array]

    def load(self, units: int) -> int:
        """The memory that a box of so many units needs, as a number of units that have few links."""
        return units * math.ceil(self.rule.wanted / _LINKS_PER_UNIT)


class UnitVectors(NamedTuple):
    """What the searches need to know of each unit: for the whole cohort on the workers, or for one partition."""

    arm: Array
    cell: Array  # its cell of exact matching; empty if there are no such cells
    logits: Array  # units × arms: its logit scores
    asks: Array  # whether it is a query, in the searches where its arm asks


class _Plan(NamedTuple):
    """The boxes of all the searches, which are numbered in one series."""

    cuts: list[Cuts]  # of each search
    boxes: list[BoxSearch]
    search_of_box: list[int]
    loads: list[int]  # of each box, roughly

    def fellow_boxes(self, box: int) -> list[int]:
        """The other boxes of the same search."""
        search = self.search_of_box[box]
        return [fellow for fellow in range(len(self.boxes)) if self.search_of_box[fellow] == search and fellow != box]


class _Consignment(NamedTuple):
    """The queries, or the donors, that one partition sends to one box."""

    are_queries: bool
    units: Units


def start_searches(searches: list[Search], vectors: UnitVectors, arm_sizes: Array) -> Network:
    """Start the searches on the workers, where their links will stay."""
    layout = cast(DistributedArray, vectors.arm).layout
    workers = capacities(layout.client)
    partition_sources = [*(rows_in(layout, vector) for vector in vectors), given(layout.first_row)]
    plan = _plan_whole_searches(searches, arm_sizes, workers) or _plan_boxes(searches, layout, partition_sources)
    teams = form_teams(dict(enumerate(plan.loads)), {}, workers)

    def run_in_boxes(function: Callable[..., object], *sources: Source) -> TeamResults:
        return run_by_team(layout.client, teams, function, given(plan.boxes.__getitem__), *sources)

    send_to_boxes = functools.partial(_send_to_boxes, searches, plan.cuts)
    consignments = exchange(layout.run(send_to_boxes, *partition_sources), teams)
    if len(plan.boxes) == len(searches):
        linked = run_in_boxes(_search_only_box, consignments)
    else:
        local = run_in_boxes(_search_box, consignments)
        # A task of their own takes the open queries out, so that only they travel to the other boxes' workers.
        asked = local.map(operator.attrgetter("open_queries")).of_others(plan.fellow_boxes)
        offers = run_in_boxes(_answer_fellows, local.reader, given(plan.fellow_boxes), asked)
        linked = run_in_boxes(_settle_box, local.reader, member_number, offers.of_others(plan.fellow_boxes))
    return Network(layout=layout, boxes=linked, donor_arms=[searches[number].donor for number in plan.search_of_box])


def _plan_whole_searches(searches: list[Search], arm_sizes: Array, workers: dict[str, Capacity]) -> _Plan | None:
    """One box for each search, unless that would leave a thread idle or take too much of a worker's memory."""
    if not 0 < sum(worker.threads for worker in workers.values()) <= len(searches):
        return None
    loads = [search.load(int(arm_sizes[[*search.asking, search.donor]].sum())) for search in searches]
    if max(loads) > min(map(most_units_in_task, workers.values())):
        return None
    boxes = [BoxSearch(box=WHOLE_SPACE, rule=search.rule, groups=search.groups) for search in searches]
    numbers = range(len(searches))
    return _Plan(cuts=list(numbers), boxes=boxes, search_of_box=list(numbers), loads=loads)


def _plan_boxes(searches: list[Search], layout: Layout, partition_sources: list[Source]) -> _Plan:
    units_per_sampled = max(UNITS_PER_BOX // _SAMPLED_PER_BOX, 1)
    take_samples = functools.partial(_sample_places, searches, units_per_sampled)
    samples_by_partition = layout.run(take_samples, *partition_sources).fetch().values()
    plan = _Plan(cuts=[], boxes=[], search_of_box=[], loads=[])
    boxes: list[Box] = []
    for number, search in enumerate(searches):
        sample = np.concatenate([samples[number] for samples in samples_by_partition])
        units = len(sample) * units_per_sampled
        first_box = len(boxes)
        plan.cuts.append(cut_up(sample, math.ceil(units / UNITS_PER_BOX), boxes))
        for box in boxes[first_box:]:
            plan.boxes.append(BoxSearch(box=box, rule=search.rule, groups=search.groups))
            plan.search_of_box.append(number)
            plan.loads.append(search.load(units // (len(boxes) - first_box)))
    return plan


# The rest runs on the workers. First come the tasks of a partition.


def _queries_and_donors(search: Search, vectors: UnitVectors, first_row: int) -> Iterator[_Consignment]:
    """A partition's queries in one search, and then its donors."""
    is_query = vectors.asks & functools.reduce(operator.or_, (vectors.arm == arm for arm in search.asking))
    is_donor = vectors.arm == search.donor
    for are_queries, is_chosen in ((True, is_query), (False, is_donor)):
        rows = np.flatnonzero(is_chosen).astype(np.int32)
        cell = vectors.cell.take(rows) if len(vectors.cell) else np.zeros_like(rows)
        group = search.group(vectors.logits, rows, cell, are_queries)
        points = search.points(vectors.logits, rows)
        yield _Consignment(are_queries, Units(rows=rows + first_row, group=group, points=points))


def _sample_places(
    searches: list[Search], units_per_sampled: int, arm: Array, cell: Array, logits: Array, asks: Array, first_row: int
) -> list[Array]:
    """For each search, a sample of a partition's queries and donors: a column of groups, and then their points."""
    # At random, since every so many rows could miss an arm altogether.
    is_sampled = np.random.default_rng(first_row).random(len(arm)) * units_per_sampled < 1
    sampled = UnitVectors(
        arm=arm[is_sampled],
        cell=cell[is_sampled] if len(cell) else cell,
        logits=logits[is_sampled],
        asks=asks[is_sampled],
    )
    samples = []
    for search in searches:
        places = [np.column_stack([units.group, units.points]) for _, units in _queries_and_donors(search, sampled, 0)]
        samples.append(np.concatenate(places))
    return samples


def _send_to_boxes(
    searches: list[Search], cuts: list[Cuts], arm: Array, cell: Array, logits: Array, asks: Array, first_row: int
) -> Addressed:
    vectors = UnitVectors(arm=arm, cell=cell, logits=logits, asks=asks)
    addressed: Addressed = []
    for search, search_cuts in zip(searches, cuts, strict=True):
        for are_queries, units in _queries_and_donors(search, vectors, first_row):
            if isinstance(search_cuts, int):
                addressed.append((search_cuts, _Consignment(are_queries, units)))
                continue
            for box, positions in positions_by_receiver(locate(search_cuts, units.group, units.points)):
                addressed.append((box, _Consignment(are_queries, units.take(positions))))
    return addressed


# These are the tasks of a box.


def _search_only_box(search: BoxSearch, consignments: list[_Consignment]) -> Linked:
    return search_alone(*_arrived(consignments), search)


def _search_box(search: BoxSearch, consignments: list[_Consignment]) -> LocalSearch:
    return search_locally(*_arrived(consignments), search)


def _arrived(consignments: list[_Consignment]) -> tuple[Units, Units]:
    """A box's queries and its donors, each in the order of their rows."""
    # A box may lack queries or donors, but not both: it was cut around some units.
    no_units = consignments[0].units.take(np.empty(0, np.int32))
    queries = concatenate_units([no_units] + [units for are_queries, units in consignments if are_queries])
    donors = concatenate_units([no_units] + [units for are_queries, units in consignments if not are_queries])
    return queries, donors


def _answer_fellows(
    search: BoxSearch, local: LocalSearch, fellows: list[int], asked: list[OpenQueries]
) -> dict[int, Units]:
    return answer(local, dict(zip(fellows, asked, strict=True)), search)


def _settle_box(search: BoxSearch, local: LocalSearch, box: int, offers_by_fellow: list[dict[int, Units]]) -> Linked:
    return settle(local, [offers[box] for offers in offers_by_fellow if box in offers], search)
