"""One box's share of an exact search: among its own donors, then among those that other boxes find nearer."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array
from fastmatch.distributed.search.regions import Box
from fastmatch_kernels.search.index import Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import Links, Rule, Sites, join
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.threads import SERIAL
from fastmatch_kernels.variance.tally import units_found

_ROOM = 1 + 1e-6  # for ties, and for rounding


class Region(NamedTuple):
    box: Box
    rule: Rule
    groups: int


class Units(NamedTuple):
    rows: Array  # in the cohort
    group: Array
    points: Array

    def only(self, marks: Array) -> "Units":
        return Units(*(own.compress(marks, axis=0) for own in self))


class Side(NamedTuple):
    """Queries or donors, by site."""

    units: Units
    site: Array
    first: Array
    size: Array  # the units at each site

    def sites(self, groups: int) -> Sites:
        points, group = self.units.points, self.units.group
        if len(self.first) < len(group):
            points, group = points.take(self.first, axis=0), group.take(self.first)
        return Sites(_aligned(points), _aligned(self.size), _aligned(group), groups)


class Searched(NamedTuple):
    queries: Side
    donors: Side
    links: Links


class Ends(NamedTuple):
    """The units at one end of some links."""

    rows: Array  # in the cohort
    site: Array
    size: Array


class Linked(NamedTuple):
    """All that a box keeps: its queries, and the donors that they use, wherever those lie."""

    queries: Ends
    donors: Ends
    links: Links

    def aligned(self) -> "Linked":
        return Linked(*(type(part)(*map(_aligned, part)) for part in self))  # type: ignore[arg-type]


class Questions(NamedTuple):
    """The query sites whose neighbours may lie in another box."""

    site: Array
    group: Array
    points: Array
    limits: Array  # the squared distance past which no donor matters


def together(parts: list[Units]) -> Units:
    return Units(*map(np.concatenate, zip(*parts, strict=True)))


def _aligned(values: Array) -> Array:
    """Arrays from the wire or the disk may not be, and kernels need it."""
    return np.require(values, None, ["C", "A"])


def _by_site(units: Units) -> Side:
    return Side(units, *collapse(units.points, units.group, np.arange(len(units.rows), dtype=np.int32)))


def _search(queries: Sites, donors: Sites, rule: Rule) -> Links:
    if not len(queries.group) or not len(donors.group):
        everyone = np.arange(len(queries.group), dtype=np.int32)
        return Links(everyone, np.zeros_like(everyone), NO_CODES)
    job = Job(build_index(donors, rule.wanted), queries.points, queries.group, query_order(queries), rule)
    return search_all([job], SERIAL)[0]


def _squares(first: Array, second: Array) -> Array:
    steps = first - second
    return np.asarray(np.einsum("ij,ij->i", steps, steps))


def search_own(queries: Units, donors: Units, region: Region) -> tuple[Searched, Questions]:
    sides, (box, rule, groups) = (_by_site(queries), _by_site(donors)), region
    asking, serving = (side.sites(groups) for side in sides)
    links, limits = _search(asking, serving, rule), np.full(len(asking.group), rule.radius)
    full = units_found(links, serving.units) >= rule.wanted
    done, last = links.query[full], links.donor[np.cumsum(links.size)[full] - 1]
    limits[done] = _squares(asking.points.take(done, axis=0), serving.points.take(last, axis=0)) + rule.slack
    limits = np.minimum(limits, 1e300) * _ROOM
    open_ = np.flatnonzero(box.depth(asking.points) ** 2 <= limits)
    return Searched(*sides, links), Questions(open_, asking.group[open_], asking.points[open_], limits[open_])


def answer(own: Searched, questions: dict[int, Questions], region: Region) -> dict[int, Units]:
    """For each box that asks: the donors here that are nearest to one of its queries, and within its limit."""
    near = {at: region.box.is_within(*asked[1:]) for at, asked in questions.items()}
    near = {at: marks for at, marks in near.items() if marks.any()}
    if not near:
        return {}
    group, points, limits = (np.concatenate([questions[at][field][near[at]] for at in near]) for field in (1, 2, 3))
    donors = own.donors.sites(region.groups)
    links = _search(Sites(points, np.ones_like(group), group, region.groups), donors, region.rule)
    query = np.repeat(links.query, links.size)
    matters = _squares(points[query], donors.points[links.donor]) <= limits[query]
    asker, answers = np.repeat(list(near), [np.count_nonzero(marks) for marks in near.values()])[query], {}
    for at in np.unique(asker[matters]).tolist():
        wanted = np.zeros(len(donors.group), bool)
        wanted[links.donor[matters & (asker == at)]] = True
        answers[at] = own.donors.units.only(wanted[own.donors.site])
    return answers


def _used(queries: Side, donors: Side, links: Links) -> Linked:
    used = np.zeros(len(donors.size), bool)
    used[links.donor] = True
    number, units = np.cumsum(used, dtype=np.int32) - 1, np.flatnonzero(used.take(donors.site))
    serving = Ends(donors.units.rows.take(units), number.take(donors.site.take(units)), donors.size.compress(used))
    asking = Ends(queries.units.rows, queries.site, queries.size)
    return Linked(asking, serving, links._replace(donor=number.take(links.donor)))


def settle(own: Searched, asked: Questions, answers: list[Units], region: Region) -> Linked:
    """The open queries choose again, between the donors that they had and the newcomers."""
    queries, donors, links = own
    if not answers:
        return _used(*own)
    new, known = _by_site(together(answers)), len(donors.size)
    is_open = np.zeros(len(queries.size), bool)
    is_open[asked.site] = True
    again = is_open.take(links.query)
    redone = np.repeat(again, links.size)
    former = np.unique(links.donor[redone])
    had = donors._replace(first=donors.first[former], size=donors.size[former]).sites(region.groups)
    points, sizes, group = map(np.concatenate, zip(had[:3], new.sites(region.groups)[:3], strict=True))
    asking = Sites(_aligned(asked.points), queries.size[asked.site], _aligned(asked.group), region.groups)
    found = _search(asking, Sites(points, sizes, group, region.groups), region.rule)
    numbers = np.concatenate([former, np.arange(len(new.size), dtype=np.int32) + known])
    settled = Links(asked.site[found.query].astype(np.int32), found.size, numbers[found.donor])
    everyone = donors._replace(
        units=donors.units._replace(rows=np.concatenate([donors.units.rows, new.units.rows])),
        site=np.concatenate([donors.site, new.site + known]),
        size=np.concatenate([donors.size, new.size]),
    )
    return _used(
        queries, everyone, join([Links(links.query[~again], links.size[~again], links.donor[~redone]), settled])
    )
