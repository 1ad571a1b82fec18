import re

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
import naive
from cohorts import simulated
from fastmatch.estimators import curvature

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def curvature_warnings(effects):
    return [message for message in effects.warnings if "curved" in message]


@pytest.mark.parametrize("reference", [None, 0])
def test_the_warning_says_how_far_a_quadratic_correction_moves_the_estimate(reference):
    rng = np.random.default_rng(0)
    arm = np.arange(6000) % 2
    x = rng.standard_normal((6000, 4)) * (1 + 0.3 * arm[:, None])
    y = x.sum(1) + 0.2 * (x**2).sum(1) + rng.standard_normal(6000)
    design = fm.match(arm, x, reference=reference)
    linear, quadratic = design.estimate(y), design.estimate(y, correction="quadratic")
    (message,) = curvature_warnings(linear)
    assert "correction='quadratic'" in message
    moved = abs(linear.pairwise().estimate - quadratic.pairwise().estimate) / linear.pairwise().std_error
    size, widening = map(float, re.findall(r"\d+\.\d+", message))
    assert size / widening == pytest.approx(moved[0], rel=0.15)
    assert not curvature_warnings(quadratic)


@pytest.mark.parametrize("options", [{}, {"reference": 1}, {"reference": 0, "caliper": 0.2}, {"method": "vector"}])
@pytest.mark.parametrize("bend", [0, 1])
def test_the_variance_gains_the_squared_shifts_when_it_warns_and_only_then(options, bend):
    _, arm, x = simulated(400, seed=1)
    x = x * (1 + 0.4 * arm[:, None])
    y = x.sum(1) + bend * (x**2).sum(1) + np.random.default_rng(0).standard_normal(400)
    effects, twin = fm.estimate(y, arm, x, **options), naive.Match(arm, x, **options)
    means, covariance = twin.estimate(y)
    assert len(curvature_warnings(effects)) == bend
    np.testing.assert_allclose(effects.means, means, rtol=1e-8)
    np.testing.assert_allclose(effects.covariance, covariance + bend * np.diag(twin.curvature_shifts(y) ** 2), 1e-7)


def kinked(bend=1):
    rng = np.random.default_rng(0)
    arm = np.arange(1500) % 3
    x = np.column_stack([rng.standard_normal((1500, 2)) * (1 + 0.5 * arm[:, None]), rng.integers(0, 2, 1500)])
    return 0.1 * (x**2).sum(1) + bend * 20 * np.abs(x[:, 0] - 0.5) + 0.3 * rng.standard_normal(1500), arm, x


@pytest.mark.parametrize("options", [{}, {"reference": 0}, {"reference": 0, "caliper": 0.3}])
@pytest.mark.parametrize("bend", [0, 1])
def test_a_quadratic_correction_is_checked_against_splines(options, bend):
    y, arm, x = (own[:600] for own in kinked(bend))
    effects, twin = fm.estimate(y, arm, x, correction="quadratic", **options), naive.Match(arm, x, **options)
    means, covariance = twin.estimate(y, correction="quadratic")
    assert ["splines would move" in message for message in curvature_warnings(effects)] == [True] * bend
    np.testing.assert_allclose(effects.means, means, rtol=1e-8)
    np.testing.assert_allclose(effects.covariance, covariance + bend * np.diag(twin.spline_shifts(y) ** 2), 1e-7)


def test_the_spline_check_ignores_row_order_and_each_columns_scale_and_sign():
    y, arm, x = kinked()
    order = np.random.default_rng(1).permutation(len(y))
    effects = fm.estimate(y, arm, x, correction="quadratic", reference=0)
    other = fm.estimate(y[order], arm[order], x[order] * [-1e6, 1e-4, -3] + 7, correction="quadratic", reference=0)
    assert curvature_warnings(other) == curvature_warnings(effects) != []
    np.testing.assert_allclose(other.covariance, effects.covariance, 1e-6)


def test_splines_add_nothing_to_binary_covariates():
    y, arm, x = kinked()
    x = (x > 0.4) * 1.0
    effects = fm.estimate(y + 20 * x.prod(1), arm, x, correction="quadratic")
    assert not curvature_warnings(effects)


def test_the_wider_region_covers_where_the_plain_one_does_not(monkeypatch):
    levels = {
        "n1": 1200, "gamma": 1, "shift": 0.5, "variance2": 2, "variance3": 1, "covariance": 0, "covariates": 6,
        "distribution": "t7", "theta": 10, "surface": "exp",
    }  # fmt: skip

    def coverage():
        return fm.simulate(levels=levels, replications=150, seed=1).set_index("estimator").region["default"]

    assert coverage() >= 0.93
    monkeypatch.setattr(curvature, "_MATERIAL", np.inf)
    assert coverage() < 0.87


def test_the_formula_in_the_warning_removes_a_bias_that_a_quadratic_leaves():
    rng = np.random.default_rng(0)
    arm, sex = np.arange(20_000) % 2, rng.integers(0, 2, 20_000)
    age = rng.standard_normal(20_000) * (1 + arm)
    knots = np.quantile(age, [0.25, 0.5, 0.75])
    y = np.abs(age - knots[2]) + sex + 0.1 * rng.standard_normal(20_000)
    # Scores that say nothing leave all the work to the correction. The true effect is zero.
    scores = np.full((20_000, 2), 0.5)
    options = {"data": pd.DataFrame({"age": age, "sex": sex}), "reference": 1, "scores": scores}

    (message,) = curvature_warnings(fm.estimate(y, arm, ["age", "sex"], **options))
    spline = fm.estimate(y, arm, re.search("'(~.*?)'", message)[1], **options)
    quadratic = fm.estimate(y, arm, ["age", "sex"], correction="quadratic", **options)
    assert abs(spline.pairwise().estimate[0]) < 0.01
    assert abs(quadratic.pairwise().estimate[0]) > 0.1
    assert curvature_warnings(quadratic)
    assert not curvature_warnings(spline)


def test_outcomes_on_one_design_do_not_affect_each_other():
    y, arm, x = simulated(600)
    curved = y + (x**2).sum(1)
    for make, correction in ((fm.match, "linear"), (fm.match, "quadratic"), (fm.weight, None), (fm.weight, "linear")):
        design = make(arm, x)
        design.estimate(y, correction=correction)
        assert (
            design.estimate(curved, correction=correction).to_json()
            == make(arm, x).estimate(curved, correction=correction).to_json()
        )


@pytest.mark.parametrize("correction", ["linear", "quadratic"])
def test_flat_surfaces_seldom_warn(correction):
    results = [fm.estimate(*simulated(600, seed=seed), correction=correction) for seed in range(100)]
    assert sum(bool(curvature_warnings(effects)) for effects in results) < 10


@pytest.mark.parametrize("correction", ["linear", "quadratic"])
def test_an_exactly_linear_outcome_does_not_warn(correction):
    for seed in range(20):
        _, arm, x = simulated(600, seed=seed)
        assert not curvature_warnings(fm.estimate(x @ [1.1, 2, 3, 4] + arm, arm, x, correction=correction))
