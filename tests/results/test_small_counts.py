"""Intervals, ratios and tests for risks of few events, against closed forms and each other."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastmatch as fm
from fastmatch.results.access import analysis_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = (FIXTURES / "effects-3.json").read_text()


def counted(events, trials, /, correlation=0.0, **changes):
    """Effects whose arms are binomial proportions."""
    risks = np.divide(events, trials)
    errors = np.sqrt(risks * (1 - risks) / trials)
    covariance = np.outer(errors, errors) * (correlation + (1 - correlation) * np.eye(len(risks)))
    counts = {"arm_sizes": tuple(trials), "effective_trials": tuple(map(float, trials)), "events": tuple(events)}
    analysis = replace(analysis_of(fm.Effects.from_json(STORED)), effective_sizes=None, **counts | changes)
    return fm.Effects(tuple(range(len(risks))), risks, covariance, analysis)


def jeffreys(events, trials, level=0.95):
    lower, upper = stats.beta.interval(level, events + 0.5, trials - events + 0.5)
    return (0 if events == 0 else lower), (1 if events == trials else upper)


@pytest.mark.parametrize("events", [0, 1, 7, 50])
def test_one_arm_has_jeffreys_interval(events):
    row = counted([events, 3], [50, 80]).contrast({0: 1}).iloc[0]
    assert (row.lower, row.upper) == pytest.approx(jeffreys(events, 50))


def test_a_difference_joins_the_arms_limits():
    (low1, high1), (low2, high2) = jeffreys(9, 100), jeffreys(2, 200)
    row = counted([9, 2], [100, 200]).pairwise().iloc[0]
    assert row.lower == pytest.approx(0.08 - np.hypot(0.09 - low1, high2 - 0.01))
    assert row.upper == pytest.approx(0.08 + np.hypot(high1 - 0.09, 0.01 - low2))


@pytest.mark.parametrize("correlation", [0, 0.4])
@pytest.mark.parametrize("events", [[9, 2], [1, 12], [3, 0]])
def test_a_ratios_limit_is_where_that_of_a_difference_is_zero(events, correlation):
    effects = counted(events, [100, 200], correlation)
    lower = effects.ratios().lower[0]
    assert effects.contrast([1, -lower]).lower[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("df", [None, 12.0])
@pytest.mark.parametrize("adjust", [None, "bonferroni", "max-t"])
def test_an_interval_at_the_level_of_the_p_value_touches_the_null(adjust, df):
    effects = counted([12, 2, 0], [100, 150, 40], df=df)
    for table, null in [(effects.pairwise, 0), (effects.ratios, 1), (lambda **kw: effects.ratios("odds", **kw), 1)]:
        p_value = table(adjust=adjust).p_value[0]
        assert table(level=1 - p_value, adjust=adjust).lower[0] == pytest.approx(null, abs=1e-6)


def test_with_two_arms_the_difference_the_ratio_and_the_global_test_agree():
    effects = counted([8, 1], [300, 200], correlation=0.2)
    p_value = effects.pairwise().p_value[0]
    assert (effects.ratios().p_value[0], effects.global_test().p_value) == pytest.approx((p_value, p_value))
    lower = effects.pairwise().lower[0]
    assert (effects.region().contains([lower + 1e-5]), effects.region().contains([lower - 1e-5])) == (True, False)


@pytest.mark.parametrize("events", [[12, 2, 5], [9, 0, 1], [0, 0, 6]])
def test_the_global_statistic_is_the_largest_of_any_contrast(events):
    effects = counted(events, [100, 150, 80])

    def score(angle):
        weights = np.cos(angle) * np.array([1, -1, 0]) + np.sin(angle) * np.array([1, 1, -2])
        return stats.norm.isf(effects.contrast(weights).p_value[0] / 2)

    start = max(np.linspace(0, np.pi, 13), key=score)
    best = optimize.minimize_scalar(lambda angle: -score(angle), bounds=(start - 0.3, start + 0.3))
    assert effects.global_test().statistic == pytest.approx(best.fun**2, rel=0.01)


def test_plenty_of_events_give_the_usual_answers():
    events, trials = [30_000, 30_400, 29_800], [100_000] * 3
    small, usual = counted(events, trials, 0.3), counted(events, trials, 0.3, effective_trials=None)
    for table in (fm.Effects.pairwise, fm.Effects.ratios):
        assert_allclose(table(small).iloc[:, 1:], table(usual).iloc[:, 1:], rtol=0.01, atol=1e-5)
    assert small.global_test().statistic == pytest.approx(usual.global_test().statistic, rel=0.01)


def test_two_events_against_none_are_no_evidence():
    row = counted([2, 0], [400, 400]).ratios().iloc[0]
    assert (row.estimate, row.upper) == (np.inf, np.inf)
    assert row.lower < 1
    assert row.p_value > 0.1


def test_no_events_at_all_say_nothing():
    effects = counted([0, 0], [100, 300])
    row = effects.ratios().iloc[0]
    assert (row.lower, row.upper, row.p_value, effects.global_test().p_value) == (0, np.inf, 1, 1)
    for result in (effects, counted([0, 0, 4], [100, 300, 200])):
        shown = str(result.summary(sensitivity=True))
        assert "Neither arm has an event in" in shown
        assert "nan" not in shown.split()


def test_events_and_non_events_are_alike():
    rare, common = counted([3, 0], [50, 40]).pairwise(), counted([47, 40], [50, 40]).pairwise()
    assert (rare.lower[0], rare.upper[0], rare.p_value[0]) == pytest.approx(
        (-common.upper[0], -common.lower[0], common.p_value[0])
    )


def test_overwhelming_evidence_has_a_tiny_p_value():
    assert counted([4_000, 1], [5_000, 5_000]).pairwise().p_value[0] < 1e-100


@pytest.mark.parametrize("test", ["D1", "D2"])
def test_pooling_keeps_the_method_and_adds_the_disagreement(test):
    one, other = counted([9, 2], [100, 200]), counted([4, 5], [100, 200])
    same, different = fm.pool([one, one], test=test), fm.pool([one, other], test=test)
    assert_allclose(same.pairwise().iloc[:, 1:], one.pairwise().iloc[:, 1:])
    assert same.global_test().p_value == pytest.approx(one.global_test().p_value)
    assert different.pairwise().upper[0] > one.pairwise().upper[0]
    assert different.contrast({1: 1}).lower[0] >= 0


def test_format_3_stays_readable():
    effects = fm.Effects.from_json(STORED)
    assert json.loads(effects.to_json()) == json.loads(STORED)
    row = effects.contrast({0: 1}).iloc[0]
    trials = json.loads(STORED)["effective_trials"][0]
    assert (row.lower, row.upper) == pytest.approx(jeffreys(row.estimate * trials, trials))


@pytest.mark.parametrize("change", [{"effective_trials": [0, 5]}, {"means": [-0.1, 0.1]}, {"events": [1]}])
def test_damaged_counts_are_refused(change):
    with pytest.raises(fm.InputError, match=next(iter(change))):
        fm.Effects.from_json(json.dumps(json.loads(STORED) | change))


def test_a_limit_near_one_keeps_its_decimals_beside_a_huge_one():
    effects = counted([30, 45, 0.02], [3_000, 3_000, 100], events=(30, 45, 1))
    assert f" {effects.ratios().upper[0]:.2f} " in str(effects)
