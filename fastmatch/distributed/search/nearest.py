"""Runs exact nearest-neighbour searches on a cluster.

A sample of the units decides how each search's space is cut into boxes. Every partition of the cohort then sends its
queries and donors to their boxes, and the boxes take the three steps of `settling`, which shows why the result is
exact. Several searches, such as one for each donor arm, share the one shuffle, but each has boxes of its own.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.distributed.array import DistributedArray, OpaqueTask, partition_tasks, submit_partition_tasks
from fastmatch.distributed.scheduling import gather
from fastmatch.distributed.search.boxes import Box, Cuts, cut_up, locate
from fastmatch.distributed.search.network import Network
from fastmatch.distributed.search.settling import BoxSearch, LocalSearch, OpenQueries, answer, search_locally, settle
from fastmatch.distributed.search.shuffle import exchange, parcels, positions_by_receiver
from fastmatch.distributed.search.units import Linked, Units, concatenate_units
from fastmatch_kernels.search.links import Rule

# The units that a box is meant to hold. Larger boxes need more of a worker's memory. Smaller ones mean more tasks, and
# more queries near a side.
UNITS_PER_BOX = 500_000
# A larger sample makes the boxes more equal, but all of it is brought to the caller.
_SAMPLED_PER_BOX = 1_000


class Search(NamedTuple):
    """One search: the units of some arms look for their neighbours among the units of one arm."""

    asking: Sequence[int]  # the arms of the queries
    donor: int  # the arm of the donors
    rule: Rule
    points: Callable[[Array], Array]  # gives some units' points, from their logit scores
    groups: int  # how many groups there are
    group: Callable[[Array, Array, bool], Array]  # gives their groups, from scores, cells and whether they are queries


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

    def fellow_boxes(self, box: int) -> list[int]:
        """The other boxes of the same search."""
        search = self.search_of_box[box]
        return [fellow for fellow in range(len(self.boxes)) if self.search_of_box[fellow] == search and fellow != box]


class _Consignment(NamedTuple):
    """The queries, or the donors, that one partition sends to one box."""

    are_queries: bool
    units: Units


def start_searches(searches: list[Search], vectors: UnitVectors) -> Network:
    """Start the searches on the workers, where their links will stay."""
    layout = cast(DistributedArray, vectors.arm)
    client = layout.client
    plan = _plan_boxes(searches, vectors, layout)
    fellows = [plan.fellow_boxes(box) for box in range(len(plan.boxes))]

    send_calls = partition_tasks(layout, _send_to_boxes, vectors, lambda rows: (searches, plan.cuts, rows.start))
    senders = [delayed(call)(*needs) for call, needs in send_calls]
    local_searches = exchange(client, senders, [functools.partial(_search_box, search) for search in plan.boxes])

    # A task of their own takes the open queries out, so that only they travel to the other boxes' workers.
    open_queries = client.map(operator.attrgetter("open_queries"), local_searches)
    offers = []
    for box, search in enumerate(plan.boxes):
        task = OpaqueTask(functools.partial(_answer_fellows, search, fellows[box]))
        asked = [open_queries[fellow] for fellow in fellows[box]]
        offers.append(client.submit(task, local_searches[box], *asked, pure=False))

    settled = []
    for box, search in enumerate(plan.boxes):
        task = OpaqueTask(functools.partial(_settle_box, search, box))
        offered = [offers[fellow] for fellow in fellows[box]]
        settled.append(client.submit(task, local_searches[box], *offered, pure=False))

    return Network(layout=layout, boxes=settled, donor_arms=[searches[number].donor for number in plan.search_of_box])


def _plan_boxes(searches: list[Search], vectors: UnitVectors, layout: DistributedArray) -> _Plan:
    units_per_sampled = max(UNITS_PER_BOX // _SAMPLED_PER_BOX, 1)
    futures = submit_partition_tasks(
        layout, _sample_places, vectors, lambda rows: (searches, units_per_sampled, rows.start)
    )
    samples_by_partition = gather(layout.client, futures)
    plan = _Plan(cuts=[], boxes=[], search_of_box=[])
    boxes: list[Box] = []
    for number, search in enumerate(searches):
        sample = np.concatenate([samples[number] for samples in samples_by_partition])
        first_box = len(boxes)
        plan.cuts.append(cut_up(sample, math.ceil(len(sample) * units_per_sampled / UNITS_PER_BOX), boxes))
        for box in boxes[first_box:]:
            plan.boxes.append(BoxSearch(box=box, rule=search.rule, groups=search.groups))
            plan.search_of_box.append(number)
    return plan


# The rest runs on the workers. First come the tasks of a partition.


def _queries_and_donors(search: Search, vectors: UnitVectors, first_row: int) -> Iterator[_Consignment]:
    """A partition's queries in one search, and then its donors."""
    is_query = vectors.asks & np.isin(vectors.arm, search.asking)
    is_donor = vectors.arm == search.donor
    for are_queries, is_chosen in ((True, is_query), (False, is_donor)):
        rows = np.flatnonzero(is_chosen).astype(np.int32)
        logits = vectors.logits.take(rows, axis=0)
        cell = vectors.cell.take(rows) if len(vectors.cell) else np.zeros_like(rows)
        group = search.group(logits, cell, are_queries)
        yield _Consignment(are_queries, Units(rows=rows + first_row, group=group, points=search.points(logits)))


def _sample_places(
    arm: Array, cell: Array, logits: Array, asks: Array, searches: list[Search], units_per_sampled: int, first_row: int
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
    arm: Array, cell: Array, logits: Array, asks: Array, searches: list[Search], cuts: list[Cuts], first_row: int
) -> pd.DataFrame:
    vectors = UnitVectors(arm=arm, cell=cell, logits=logits, asks=asks)
    addressed = []
    for search, search_cuts in zip(searches, cuts, strict=True):
        for are_queries, units in _queries_and_donors(search, vectors, first_row):
            for box, positions in positions_by_receiver(locate(search_cuts, units.group, units.points)):
                addressed.append((box, _Consignment(are_queries, units.take(positions))))
    return parcels(first_row, addressed)


# These are the tasks of a box. Those within a `OpaqueTask` are passed the results of its futures as `inputs`.


def _search_box(search: BoxSearch, consignments: list[_Consignment]) -> LocalSearch:
    # A box may lack queries or donors, but not both: it was cut around some units.
    no_units = consignments[0].units.take(np.empty(0, np.int32))
    queries = concatenate_units([no_units] + [units for are_queries, units in consignments if are_queries])
    donors = concatenate_units([no_units] + [units for are_queries, units in consignments if not are_queries])
    return search_locally(queries, donors, search)


def _answer_fellows(search: BoxSearch, fellows: list[int], inputs: Sequence[object]) -> dict[int, Units]:
    """The inputs are the box's local search, and then the open queries of each of its fellows."""
    local = cast(LocalSearch, inputs[0])
    asked = cast(Sequence[OpenQueries], inputs[1:])
    return answer(local, dict(zip(fellows, asked, strict=True)), search)


def _settle_box(search: BoxSearch, box: int, inputs: Sequence[object]) -> Linked:
    """The inputs are the box's local search, and then each of its fellows' offers to all the boxes."""
    local = cast(LocalSearch, inputs[0])
    offers_by_fellow = cast(Sequence[dict[int, Units]], inputs[1:])
    return settle(local, [offers[box] for offers in offers_by_fellow if box in offers], search)
