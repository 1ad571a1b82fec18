import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.contingency_tables import Table2x2

from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis
from fastmatch.results.simultaneous import max_t, squared_radius_tail

MEANS = np.array([1.0, 1.5, 0.7])
COVARIANCE = np.array([[0.04, 0.01, 0.02], [0.01, 0.09, 0.015], [0.02, 0.015, 0.05]])


def effects(means=MEANS, covariance=COVARIANCE, arms=("a", "b", "c"), kind="real"):
    analysis = Analysis("y", "arm", ("x",), None, "matching", {}, 90, (30,) * len(arms), 90, {}, kind, (), ())
    return Effects(arms, means, covariance, analysis)


def critical(table):
    return ((table.upper - table.estimate) / table.std_error).to_numpy()


@pytest.mark.parametrize(("adjust", "size"), [(None, 1), ("bonferroni", 3)])
def test_pairwise(adjust, size):
    table = effects().pairwise(0.9, adjust)
    estimates, errors = np.array([-0.5, 0.3, 0.8]), np.sqrt([0.11, 0.05, 0.11])
    lower, upper = stats.norm.interval(1 - 0.1 / size, estimates, errors)
    p_values = np.minimum(1, 2 * size * stats.norm.sf(abs(estimates) / errors))
    assert list(table) == ["contrast", "estimate", "std_error", "lower", "upper", "p_value"]
    assert table.contrast.tolist() == ["a - b", "a - c", "b - c"]
    assert_allclose(table.iloc[:, 1:].to_numpy().T, [estimates, errors, lower, upper, p_values])


def test_versus_and_versus_mean():
    table = effects().versus("b")
    assert table.contrast.tolist() == ["a - b", "c - b"]
    assert_allclose(table.estimate, [-0.5, -0.8])
    assert_allclose(critical(table), stats.norm.isf(0.05 / 4))
    table = effects(covariance=np.eye(3)).versus_mean()
    assert_allclose(table.estimate, MEANS - MEANS.mean())
    assert_allclose(table.std_error, np.sqrt(2 / 3))


@pytest.mark.parametrize("adjust", ["bonferroni", "max-t"])
def test_versus_best_pays_for_every_pair(adjust):
    table, pairs = effects().versus_best(False, adjust=adjust), effects().pairwise(adjust=adjust)
    assert table.contrast.tolist() == ["a - c", "b - c"]
    assert_allclose(table.iloc[:, 1:], pairs.iloc[1:, 1:])
    assert effects().versus_best().contrast.tolist() == ["a - b", "c - b"]


@pytest.mark.parametrize(
    "weights",
    [
        [-0.5, 1, -0.5],
        np.array([[-0.5, 1, -0.5]]),
        {"b": 1, "c": -0.5, "a": -0.5},
        [{"b": 1, "c": -0.5, "a": -0.5}],
        pd.Series({"b": 1, "c": -0.5, "a": -0.5}),
        pd.DataFrame([{"b": 1, "c": -0.5, "a": -0.5}]),
    ],
)
def test_forms_of_weights(weights):
    (row,) = effects().contrast(weights).itertuples()
    assert row.contrast == "b - 0.5*a - 0.5*c"
    assert (row.estimate, row.std_error**2) == pytest.approx((0.65, 0.0975))


@pytest.mark.parametrize(
    "weights", [[1, -1], [], {}, [0, 0, 0], [1, np.nan, 0], ["1", "0", "-1"], [[1, 0, -1], [1]], None, {"a": [1, 2]}]
)
def test_bad_weights(weights):
    with pytest.raises(InputError, match="weights"):
        effects().contrast(weights)


def test_bad_options():
    for level in (0, 1, 95, np.nan, "0.95", True, None):
        with pytest.raises(InputError, match="level"):
            effects().pairwise(level)
    for adjust in ("holm", False, ["max-t"]):
        with pytest.raises(InputError, match="adjust"):
            effects().pairwise(adjust=adjust)
    with pytest.raises(InputError, match="higher_is_better"):
        effects().versus_best(0.9)


def test_labels_are_not_confused():
    assert effects(arms=(0, 1, 2)).versus(np.float64(1)).contrast.tolist() == ["0 - 1", "2 - 1"]
    assert effects(arms=(1, "1", True)).versus(True).contrast.tolist() == ["1 - True", "'1' - True"]
    assert effects(arms=(False, True, "x")).versus(0).contrast.tolist() == ["True - False", "x - False"]
    assert effects(arms=(0, 1, 2)).contrast({True: 1, np.False_: -1}).contrast.tolist() == ["1 - 0"]
    for arms, wrong in [((0, 1, 2), "1"), (("0", "1", "2"), 1), ((False, True, "x"), 2)]:
        with pytest.raises(InputError, match=f"no arm {wrong!r}"):
            effects(arms=arms).versus(wrong)
        with pytest.raises(InputError, match=f"no arm {wrong!r}"):
            effects(arms=arms).contrast({wrong: 1})


@pytest.mark.parametrize("count", [2, 3, 10, 50])
def test_max_t_is_the_studentized_range_for_equal_arms(count):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    table = effects(np.linspace(0, 9, count), np.eye(count) + 3, tuple(range(count))).pairwise(adjust="max-t")
    assert_allclose(critical(table), stats.studentized_range.ppf(0.95, count, np.inf) / np.sqrt(2), rtol=5e-4)
    rows = table.iloc[: count - 1]
    assert_allclose(rows.p_value, stats.studentized_range.sf(-rows.estimate, count, np.inf), rtol=0.04)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_max_t_with_degrees_of_freedom():
    df = np.geomspace(2, 500, 21)
    family = np.array([np.eye(7)[j] - np.eye(7)[k] for j in range(7) for k in range(j)])
    critical, p_values = max_t(np.full(21, 3.0), df, 0.95, family, np.eye(7))
    assert_allclose(stats.studentized_range.sf(critical[::4] * np.sqrt(2), 7, df[::4]), 0.05, rtol=2e-3)
    assert_allclose(p_values[::4], stats.studentized_range.sf(3 * np.sqrt(2), 7, df[::4]), rtol=2e-3)


def test_max_t_with_unequal_correlated_arms():
    table = effects().pairwise(adjust="max-t")
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 400_000)
    largest = np.abs((draws[:, [0, 0, 1]] - draws[:, [1, 2, 2]]) / table.std_error.to_numpy()).max(axis=1)
    assert np.mean(largest < critical(table)[0]) == pytest.approx(0.95, abs=0.001)
    assert effects().pairwise(1 - table.p_value[2], "max-t").lower[2] == pytest.approx(0, abs=1e-9)
    assert table.equals(effects().pairwise(adjust="max-t"))
    assert_allclose(effects(MEANS * 1e-30, COVARIANCE * 1e-60).pairwise(adjust="max-t").p_value, table.p_value)


@pytest.mark.parametrize("kind", ["risk", "odds"])
def test_ratios_equal_those_of_a_two_by_two_table(kind):
    risks, counts = np.array([0.3, 0.15]), Table2x2(np.array([[30, 70], [30, 170]]))
    (row,) = effects(risks, np.diag(risks * (1 - risks) / [100, 200]), ("a", "b"), "binary").ratios(kind).itertuples()
    ratio = getattr(counts, f"{kind}ratio")
    assert row.contrast == "a / b"
    assert (row.estimate, row.std_error) == pytest.approx((ratio, ratio * getattr(counts, f"log_{kind}ratio_se")))
    assert (row.lower, row.upper) == pytest.approx(getattr(counts, f"{kind}ratio_confint")())
    assert row.p_value == pytest.approx(getattr(counts, f"{kind}ratio_pvalue")())


@pytest.mark.parametrize(
    ("means", "outcome", "kind", "reason"),
    [
        (MEANS, "real", "risk", "never negative"),
        (MEANS, "nonnegative", "odds", "0 and 1"),
        (MEANS, "nonnegative", "hazard", "kind"),
        (MEANS, "binary", "risk", "arm 'b'"),
        ([0.5, 0.4, 1e-17], "binary", "risk", "arm 'c'"),
        ([0.5, 1, 0.2], "binary", "odds", "arm 'b'"),
        ([-0.1, 1, 2], "nonnegative", "risk", "arm 'a'"),
    ],
)
def test_ratios_refused(means, outcome, kind, reason):
    with pytest.raises(InputError, match=reason):
        effects(means, kind=outcome).ratios(kind)


@pytest.mark.parametrize("dimension", [1, 2, 3, 8, 49, 2000])
def test_the_chi_squared_tail_equals_scipy(dimension):
    values = [0.0, 5e-324, 1e-9, 0.5, 7.0, 1300.0, float(dimension), 1.3 * dimension, 1e300, np.inf]
    tails = [squared_radius_tail(value, dimension, np.inf) for value in values]
    assert_allclose(tails, stats.chi2.sf(values, dimension), rtol=1e-11)
