"""Greedy sets against a plain twin: loops over units, with no trees and no heap."""

import numpy as np
import pandas as pd
import pytest
from plain_sets import Plain, as_sets

import fastmatch as fm
import naive
from cohorts import simulated
from fastmatch_kernels.search.links import Rule, Sites, unbundled
from fastmatch_kernels.sets.caliper_search import CaliperSearch

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


@pytest.mark.parametrize("order", ["largest", "closest"])
@pytest.mark.parametrize("method", ["gps", "scalar", "covariates", "common-referent"])
@pytest.mark.parametrize("seed", range(6))
def test_the_sets_are_the_plain_ones(seed, method, order):
    arms, matches = 2 + seed % 3, 1 + seed // 3
    _, arm, x = simulated(260, arms, 3, seed)
    cell = np.random.default_rng(seed).integers(0, 2, len(arm)) if seed % 2 else None
    options = {"method": method, "matches": matches, "exact": cell, "caliper": [None, 1.0, {"x1": 0.6}][seed % 3]}
    if seed == 4:
        options["caliper"] = {"x0": 1.5, "scores": 1.2, "x2": 1.0}
    design = fm.match(arm, x, reference=0, replace=False, order=order, **options)
    expected = Plain(arm, x, **options).greedy(order)
    assert len(expected) > 5
    assert as_sets(design) == expected
    assert np.flatnonzero(design.retained).tolist() == sorted(expected)


@pytest.mark.parametrize("order", ["largest", "closest"])
def test_deep_trees_that_run_dry(order):
    _, arm, x = simulated(1500, 2, 2, 7)
    design = fm.match(arm, x, reference=0, replace=False, order=order, method="covariates", matches=2)
    assert as_sets(design) == Plain(arm, x, method="covariates", matches=2).greedy(order)
    assert design.retained.sum() == (arm == 1).sum() // 2


def test_a_dropped_target_gives_its_donors_back():
    # The first target takes B's only donor but has none in C; the second needs that donor.
    table = pd.DataFrame({"arm": list("AABCC"), "x": [2.0, 1.0, 1.6, 0.2, 0.1]})
    scores = pd.DataFrame({"A": [0.6, 0.5, 0.3, 0.2, 0.1], "B": 0.2, "C": [0.2, 0.3, 0.5, 0.6, 0.7]})
    options = {"reference": "A", "replace": False, "caliper": {"x": 0.85}, "scores": scores}
    design = fm.match("arm", ["x"], data=table, **options)
    assert design.sets().to_dict("list") == {"set": [0, 0, 0], "unit": [1, 2, 3], "arm": ["A", "B", "C"]}
    assert "Dropped 1: too few unused donors within the caliper" in repr(design)


@pytest.mark.parametrize("order", ["largest", "closest", "optimal"])
@pytest.mark.parametrize(("arms", "method"), [(2, "gps"), (2, "covariates"), (3, "gps"), (3, "vector")])
def test_with_ties_row_order_scale_and_threads_change_only_which_twin_is_taken(order, arms, method):
    _, arm, x = simulated(500, arms, 4, 3, tied=True)
    shuffle = np.random.default_rng(1).permutation(len(arm))

    def content(arm, x, scale, threads):
        options = {"reference": 0, "replace": False, "order": order, "method": method, "threads": threads}
        sets = as_sets(fm.match(arm, x * scale, **options))
        used = [unit for donors in sets.values() for unit in donors]
        assert len(used) == len(set(used))
        return sorted((*x[target], *x[sorted(donors, key=arm.__getitem__)].ravel()) for target, donors in sets.items())

    assert content(arm, x, 1, 1) == content(arm[shuffle], x[shuffle], [1, 1000, 0.003, 7], 2)


def test_among_ties_each_target_still_takes_a_nearest_donor():
    _, arm, x = simulated(600, 2, 3, 5, tied=True)
    plain = Plain(arm, x, method="covariates")
    sets = as_sets(fm.match(arm, x, reference=0, replace=False, method="covariates"))
    for target, (donor,) in sets.items():
        score = plain.logits[target, 0]
        taken = {unit for rival, (unit,) in sets.items() if plain.logits[rival, 0] > score - 1e-9}
        unused = [unit for unit in np.flatnonzero(arm == 1) if unit not in taken]
        assert plain.distance[target, donor] <= plain.distance[target, unused].min(initial=np.inf) + 1e-9


@pytest.mark.parametrize("order", ["largest", "closest", "optimal"])
def test_a_file_sorted_by_outcome_causes_no_bias(order):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, (6000, 1))
    arm, y = rng.random(6000) < 0.05 + 0.05 * x[:, 0], np.sort(rng.standard_normal(6000))
    design = fm.match(arm, x, reference=True, replace=False, order=order)
    effect = design.estimate(y, correction=None).pairwise().iloc[0]
    assert abs(effect["estimate"]) < 3 * effect["std_error"] < 0.2
    assert effect["std_error"] > 0.05  # pairs that were alike in outcome would shrink it
    assert "6,000 units are identical to another in their arm; a seeded shuffle" in repr(design)


@pytest.mark.parametrize("levels", [2, 40])
@pytest.mark.parametrize(("limited", "wanted"), [(0, 1), (1, 1), (1, 300), (2, 3)])
def test_the_forest_finds_what_a_scan_does(limited, wanted, levels):
    rng = np.random.default_rng(limited)
    points, queries = rng.integers(0, [levels, levels, *[min(40, 6 * levels)] * limited], (2, 900, 2 + limited)).astype(
        float
    )
    units, group = rng.integers(1, 3, 900, np.int32), rng.integers(0, 2, 900, np.int32)
    forest = CaliperSearch(Sites(points, units, group, 2), np.full(limited, 4.0), np.zeros(limited))
    links = unbundled(forest.search(queries, group, np.arange(200, dtype=np.int32), Rule(wanted, 150.0)))
    for query, donors in zip(links.query, np.split(links.donor, np.cumsum(links.size)[:-1]), strict=True):
        steps = np.abs(points - queries[query])
        allowed = np.flatnonzero((group == group[query]) & (steps[:, 2:] <= 4).all(1))
        distances = (steps[allowed, :2] ** 2).sum(1)
        assert sorted(donors) == allowed[naive.nearest(distances, wanted, units[allowed], 150.0)].tolist()
