"""Each sorted pass against plain loops, and each influence against a numerical derivative."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

from fastmatch.estimators.survival import censoring_model
from fastmatch.estimators.survival.censoring import CensoringCurve
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch_kernels.survival.partial import RiskSets, score_and_information, score_slopes
from fastmatch_kernels.survival.steps import life_table


def sample(seed, size=40, zeros=True):
    rng = np.random.default_rng(seed)
    time = rng.integers(0, 7, size) + (seed % 2) * rng.random(size)
    status, weight = rng.choice(3, size, p=[0.4, 0.4, 0.2]), rng.exponential(size=size) + 0.2
    weight[rng.random(size) < 0.2 * zeros] = 0
    time[:3], status[:3], weight[:3] = 8, 0, 3  # the close of the study
    return time, status, weight, rng.standard_normal((size, 2))


def curve_of(time, status, weight, x=None):
    table = life_table(np.arange(len(time), dtype=np.int32), time, status, weight)
    return Curve(table) if x is None else CensoringCurve(table, x[table.rows])


def lost(time, until=4.5):
    return np.maximum(until - time, 0)


def plain_time_lost(time, status, weight):
    free, total = 1.0, 0.0
    for now in np.unique(time):
        at_risk = weight[time >= now].sum()
        total += lost(now) * free * weight[(time == now) & (status == 1)].sum() / at_risk
        free *= 1 - weight[(time == now) & (status > 0)].sum() / at_risk
    return total


def plain_censored_time_lost(time, status, weight, x):
    """A complementary log-log regression with a row for each unit and time of censoring."""
    steps = np.unique(time[(status == 0) & (time < time.max())])
    censored = (time[:, None] == steps) & (status[:, None] == 0)
    stayed = time[:, None] > steps

    def hazards(coefficients):
        return np.exp((x @ coefficients[:2])[:, None] + coefficients[2:])

    def score(coefficients):
        hazard = hazards(coefficients)
        terms = weight[:, None] * (censored * hazard / np.expm1(hazard) - stayed * hazard)
        return np.append(terms.sum(1) @ x, terms.sum(0))

    coefficients = root(score, np.append([0, 0], np.full(len(steps), -3.0)), tol=1e-14).x
    return (weight * (status == 1) * lost(time) * np.exp((stayed * hazards(coefficients)).sum(1))).sum() / weight.sum()


def slopes(function, values, step=1e-6):
    moves = step * np.eye(values.size).reshape(-1, *values.shape)
    return np.array([function(values + move) - function(values - move) for move in moves]) / (2 * step)


def pseudo_values(curve):
    out = np.full(curve.unit_count, np.nan)
    curve.fill_pseudo_values(lost(curve.table.times[: curve.steps_by(4.5)]), out)
    return out


@pytest.mark.parametrize("seed", range(6))
def test_pseudo_values_are_the_estimate_plus_its_derivative(seed):
    time, status, weight, _ = sample(seed)
    influence = weight.sum() * slopes(lambda moved: plain_time_lost(time, status, moved), weight)
    expected = plain_time_lost(time, status, weight) + influence
    assert_allclose(pseudo_values(curve_of(time, status, weight)), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_pseudo_values_count_the_fit_of_the_censoring_model(seed, monkeypatch):
    monkeypatch.setattr(censoring_model, "_RIDGE", 1e-14)
    time, status, weight, x = sample(seed, zeros=False)
    influence = weight.sum() * slopes(lambda moved: plain_censored_time_lost(time, status, moved, x), weight, 1e-4)
    expected = plain_censored_time_lost(time, status, weight, x) + influence
    assert_allclose(pseudo_values(curve_of(time, status, weight, x)), expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_constant_censoring_covariate_gives_the_product_limit(seed):
    time, status, weight, _ = sample(seed)
    plain, modelled = curve_of(time, status, weight), curve_of(time, status, weight, np.full((len(time), 1), 0.1))
    assert_allclose(modelled.incidence, plain.incidence, atol=1e-12)
    assert_allclose(modelled.hazard_table(), plain.hazard_table(), atol=1e-11)
    assert_allclose(pseudo_values(modelled)[weight > 0], pseudo_values(plain)[weight > 0], atol=1e-10)


def test_the_hazard_table_moves_with_the_censoring_weights_as_it_says(monkeypatch):
    monkeypatch.setattr(censoring_model, "_RIDGE", 1e-14)
    time, status, weight, x = sample(0, zeros=False)
    curve = curve_of(time, status, weight, x)
    event_slopes, risk_slopes = np.random.default_rng(0).standard_normal((2, len(curve.table.times)))
    uncensored = curve.hazard_table()[0] / curve.event_free[:-1] / weight.sum()

    def statistic(moved):
        moved_curve = curve_of(time, status, moved, x)
        return (
            moved.sum()
            * uncensored
            @ (risk_slopes * moved_curve.event_free[:-1] + event_slopes * np.diff(moved_curve.incidence, prepend=0))
        )

    out = np.empty(len(time))
    curve.fill_hazard_influence(event_slopes, risk_slopes, out)
    assert_allclose(out, slopes(statistic, weight, 1e-4), atol=1e-5)


def plain_score(at_risk, events, tie_counts, logs):
    score = events.sum(0)
    for reaching, leaving, turns in zip(at_risk, events, tie_counts, strict=True):
        for turn in range(turns):
            hazards = np.exp(logs) * (reaching - turn / turns * leaving)
            score = score - leaving.sum() / turns * hazards / hazards.sum()
    return score


def test_the_partial_likelihood_and_its_slopes():
    rng = np.random.default_rng(0)
    events, tie_counts = rng.random((6, 4)), rng.integers(1, 5, 6).astype(np.int32)
    at_risk, (logs, direction) = events + 3 * rng.random((6, 4)), rng.standard_normal((2, 4))
    sets = RiskSets(at_risk, events, tie_counts)
    score, information = score_and_information(sets, np.exp(logs))
    assert_allclose(score, plain_score(*sets, logs))
    assert_allclose(information, -slopes(lambda moved: plain_score(*sets, moved), logs), atol=1e-7)
    event_slopes, risk_slopes = score_slopes(sets, np.exp(logs), direction)
    assert_allclose(
        event_slopes.T.flat, slopes(lambda e: plain_score(at_risk, e, tie_counts, logs) @ direction, events), atol=1e-7
    )
    assert_allclose(
        risk_slopes.T.flat, slopes(lambda y: plain_score(y, events, tie_counts, logs) @ direction, at_risk), atol=1e-7
    )
