"""The optimum against SciPy's dense solver."""

import numpy as np
import pytest
from plain_sets import Plain, as_sets
from scipy.optimize import linear_sum_assignment

import fastmatch as fm
from cohorts import simulated
from fastmatch.design.sets import optimal_on_graph, optimal_on_line

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def dense_optimum(plain, targets, donor_arm):
    """The most pairs, and their least total distance."""
    distances = plain.distance[np.repeat(targets, plain.matches)][:, plain.arm == donor_arm]
    chosen = distances[linear_sum_assignment(np.minimum(distances, 1e5))]
    return np.isfinite(chosen).sum(), chosen[np.isfinite(chosen)].sum()


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("method", ["gps", "covariates"])
@pytest.mark.parametrize("caliper", [None, 0.3, {"x0": 0.4}])
@pytest.mark.parametrize(("seed", "cells"), [(0, 1), (1, 1), (2, 3), (3, 40)])
def test_pairs_are_the_most_and_then_the_closest(seed, cells, caliper, method, tied):
    _, arm, x = simulated(330, 2, 3, seed, tied, confounding=1.2)
    arm = arm if seed % 2 else 1 - arm
    options = {"method": method, "caliper": caliper, "exact": np.arange(len(arm)) % cells}
    sets = as_sets(fm.match(arm, x, reference=0, replace=False, order="optimal", **options))
    plain = Plain(arm, x, **options)
    total = sum(plain.distance[target, donor] for target, (donor,) in sets.items())
    assert len(set.union(*sets.values())) == len(sets)
    assert (len(sets), total) == pytest.approx(dense_optimum(plain, np.flatnonzero(arm == 0), 1), rel=1e-8, abs=1e-7)


@pytest.mark.parametrize("method", ["gps", "scalar"])
@pytest.mark.parametrize(("arms", "matches", "caliper"), [(2, 2, None), (2, 3, 0.3), (3, 1, 0.6), (4, 2, None)])
def test_each_arm_is_optimal_for_the_targets_kept(arms, matches, caliper, method):
    _, arm, x = simulated(400, arms, 3, arms)
    options = {"method": method, "caliper": caliper, "matches": matches}
    sets = as_sets(fm.match(arm, x, reference=0, replace=False, order="optimal", **options))
    plain = Plain(arm, x, **options)
    assert len(set.union(*sets.values())) == len(sets) * matches * (arms - 1)
    assert len(sets) >= len(as_sets(fm.match(arm, x, reference=0, replace=False, order="closest", **options)))
    for donor_arm in plain.donor_arms:
        pairs = [(target, unit) for target, donors in sets.items() for unit in donors if arm[unit] == donor_arm]
        total = sum(plain.distance[pair] for pair in pairs)
        assert (len(pairs), total) == pytest.approx(dense_optimum(plain, list(sets), donor_arm), rel=1e-8)


@pytest.mark.parametrize(
    ("method", "solver", "limit"),
    [("gps", optimal_on_line, "MOST_OPTIMAL_ON_A_LINE"), ("covariates", optimal_on_graph, "MOST_OPTIMAL_PAIRS")],
)
def test_a_problem_past_the_limit_is_refused(monkeypatch, method, solver, limit):
    _, arm, x = simulated(200, 2)
    monkeypatch.setattr(solver, limit, 50)
    with pytest.raises(fm.InputError, match=r"the limit is 50\. Use order='closest'"):
        fm.match(arm, x, reference=0, replace=False, order="optimal", method=method)


def test_scarce_donors_past_the_limit_are_refused(monkeypatch):
    x = np.random.default_rng(0).normal(0, 0.01, (80, 2))
    x[20:40, 0] += 1  # two clumps, each with 20 targets and 20 donors
    x[60:, 0] += 1
    options = {"reference": 0, "replace": False, "order": "optimal", "method": "covariates", "metric": "euclidean"}
    monkeypatch.setattr(optimal_on_graph, "MOST_OPTIMAL_CONTESTS", 400)
    assert len(as_sets(fm.match(np.arange(80) // 40, x, **options))) == 40
    x[20:39, 0] -= 1  # now 39 targets want the first clump's donors
    with pytest.raises(fm.InputError, match=r"scarce: in a greedy match, 19 of 40 targets .* the limit is 400\."):
        fm.match(np.arange(80) // 40, x, **options)
