"""Boxes that settle their open queries with each other find the neighbours that all distances give."""

import itertools

import numpy as np
import pytest

from fastmatch.distributed.search.boxes import Box, cut_up, locate
from fastmatch.distributed.search.settling import BoxSearch, answer, search_locally, settle
from fastmatch.distributed.search.units import Units
from fastmatch_kernels.search.links import Rule


def settled_pairs(queries_by_box, donors_by_box, searches):
    """The pairs of a query's row and a donor's row after the three steps, and how many offers were made."""
    local_searches = list(map(search_locally, queries_by_box, donors_by_box, searches))
    offers_by_box = []
    for box, search in enumerate(searches):
        asked = {fellow: local.open_queries for fellow, local in enumerate(local_searches) if fellow != box}
        offers_by_box.append(answer(local_searches[box], asked, search))
    pairs = []
    for box, search in enumerate(searches):
        offered = [offers[box] for offers in offers_by_box if box in offers]
        queries, donors, links = settle(local_searches[box], offered, search)
        assert (np.diff(donors.rows) > 0).all()
        assert list(dict.fromkeys(donors.site.tolist())) == list(range(len(donors.size)))
        assert np.bincount(donors.site).tolist() == donors.size.tolist()
        for query, donor in zip(np.repeat(links.query, links.size), links.donor, strict=True):
            query_rows, donor_rows = queries.rows[queries.site == query], donors.rows[donors.site == donor]
            pairs += itertools.product(query_rows.tolist(), donor_rows.tolist())
    return sorted(pairs), sum(map(len, offers_by_box))


def by_boxes(queries, donors, rule, groups, pieces):
    boxes = []
    sample = np.vstack([np.column_stack([units.group, units.points]) for units in (queries, donors)])[::3]
    cuts = cut_up(sample, pieces, boxes)

    def by_box(units):
        box_of_unit = locate(cuts, units.group, units.points)
        return [units.take(np.flatnonzero(box_of_unit == box)) for box in range(len(boxes))]

    return settled_pairs(by_box(queries), by_box(donors), [BoxSearch(box, rule, groups) for box in boxes])


def by_all_distances(queries, donors, rule):
    squares = ((queries.points[:, None] - donors.points) ** 2).sum(2)
    squares[(queries.group[:, None] != donors.group) | (squares > rule.radius)] = np.inf
    last = np.sort(squares)[:, [rule.wanted - 1]]
    return list(map(tuple, np.argwhere((squares <= last * (1 + 1e-9)) & np.isfinite(squares)).tolist()))


@pytest.mark.parametrize("axes", [1, 2, 8])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("rule", "groups"), [(Rule(1), 1), (Rule(5), 3), (Rule(3, 4.5), 2)])
def test_the_links_are_exact(axes, tied, rule, groups):
    rng = np.random.default_rng(axes)

    def units(size, shift):
        # On the grid, each query lies halfway between donors, which a cut then parts.
        points = rng.integers(0, 5, (size, axes)) * 2.0 + shift if tied else rng.normal(shift, 1, (size, axes))
        group = rng.integers(0, groups, size).astype(np.int32)
        return Units(np.arange(size), group, points / (4 if axes > 2 else 1))

    queries, donors = units(150, 1), units(120, 0)
    pairs, offer_count = by_boxes(queries, donors, rule, groups, 13)
    assert offer_count > 0 and pairs
    assert pairs == by_all_distances(queries, donors, rule)


@pytest.mark.parametrize(
    ("far_donor", "rule", "is_tied"),
    [(1 + 1e-10, Rule(1), True), (1 + 1e-8, Rule(1), False), (1.1, Rule(1, slack=0.25), True)],
)
def test_a_donor_on_the_side_of_the_next_box_is_kept_if_it_is_tied(far_donor, rule, is_tied):
    def on_line(rows, values):
        return Units(np.array(rows, np.int32), np.zeros(len(rows), np.int32), np.array(values, float)[:, None])

    home = Box(low=np.array([-np.inf, -np.inf]), high=np.array([np.inf, far_donor]))
    beyond = Box(low=np.array([-np.inf, far_donor]), high=np.array([np.inf, np.inf]))
    pairs, _ = settled_pairs(
        queries_by_box=[on_line([0], [0.0]), on_line([], [])],
        donors_by_box=[on_line([1], [-1.0]), on_line([2], [far_donor])],
        searches=[BoxSearch(home, rule, 1), BoxSearch(beyond, rule, 1)],
    )
    assert pairs == ([(0, 1), (0, 2)] if is_tied else [(0, 1)])
