"""Boxes that settle their open queries with each other find the neighbours that all distances give."""

import numpy as np
import pytest

from fastmatch.distributed.search.regions import cut_up, locate
from fastmatch.distributed.search.settling import Region, Units, answer, search_own, settle
from fastmatch_kernels.search.links import Rule


def by_boxes(queries, donors, rule, groups, pieces):
    boxes = []
    sample = np.vstack([np.column_stack([own.group, own.points]) for own in (queries, donors)])[::3]
    cut = cut_up(sample, pieces, boxes)
    regions = [Region(box, rule, groups) for box in boxes]
    searched = [
        search_own(*(own.only(locate(cut, own.group, own.points) == at) for own in (queries, donors)), region)
        for at, region in enumerate(regions)
    ]
    answers = [
        answer(searched[at][0], {other: own[1] for other, own in enumerate(searched) if other != at}, region)
        for at, region in enumerate(regions)
    ]
    pairs = []
    for at, region in enumerate(regions):
        asking, serving, links = settle(*searched[at], [own[at] for own in answers if at in own], region)
        for query, donor in zip(np.repeat(links.query, links.size), links.donor, strict=True):
            rows = asking.rows[asking.site == query], serving.rows[serving.site == donor]
            pairs += [(first, second) for first in rows[0].tolist() for second in rows[1].tolist()]
    return sorted(pairs), sum(map(len, answers))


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
    pairs, answered = by_boxes(queries, donors, rule, groups, 13)
    assert answered > 0 and pairs
    assert pairs == by_all_distances(queries, donors, rule)
