import json

import numpy as np
import pytest

import fastmatch as fm
import naive
from cohorts import REFERENCE, assert_same_effects, simulated, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
METHODS = ["gps", "vector", "scalar", "covariates"]


def assert_equals_naive(effects, expected):
    np.testing.assert_allclose(effects.means, expected[0], rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(effects.covariance, expected[1], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("case", json.loads((REFERENCE / "matching.json").read_text())["cases"])
def test_equals_r_matching(case):
    effects = fm.estimate(
        "y", "arm", case["covariates"], data=trial().query("arm != 'C'"), method="covariates", correction=None,
        reference="A" if case["estimand"] == "ATT" else None,
        matches=case["matches"], variance_matches=case["variance_matches"],
    )  # fmt: skip
    row = effects.pairwise().iloc[0]
    assert (row.estimate, row.std_error) == pytest.approx((case["estimate"], case["std_error"]), abs=1e-9)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("reference", [None, 1])
@pytest.mark.parametrize("arms", [2, 3, 5])
@pytest.mark.parametrize("method", METHODS)
def test_equals_naive(method, arms, reference, tied):
    y, arm, x = simulated(50 * arms, arms, 3 if tied else 5, seed=arms, tied=tied)
    options = {"reference": reference, "method": method, "matches": 2 if tied else 1}
    design, twin = fm.match(arm, x, **options), naive.Match(arm, x, **options)
    np.testing.assert_allclose(design.weights, twin.weights, rtol=1e-12)
    np.testing.assert_array_equal(design.counts, twin.counts)
    for estimator in [{}, {"correction": None, "variance_matches": 2}, {"variance": "published"}]:
        assert_equals_naive(design.estimate(y, **estimator), twin.estimate(y, **estimator))


@pytest.mark.parametrize("reference", [None, 0])
@pytest.mark.parametrize("method", METHODS)
def test_every_estimator_with_design_controls(method, reference):
    y, arm, x = simulated(260, 3, 3, seed=5)
    rng = np.random.default_rng(1)
    cells = rng.choice(8, len(y), p=[0.4, 0.3, 0.2, 0.04, 0.02, 0.02, 0.01, 0.01])
    options = {"reference": reference, "method": method, "matches": 2, "exact": cells, "caliper": 0.9}
    design, twin = fm.match(arm, x, **options), naive.Match(arm, x, **options)
    assert list(np.flatnonzero(design.retained)) == list(twin.donors)
    assert 0 < design.retained.sum() < ((arm == reference) | (reference is None)).sum()
    binary, counts = (y + 2 * rng.standard_normal(len(y)) > 1) * 1.0, rng.poisson(np.exp(y / 4)) * 1.0
    for outcome, estimator in [
        (y, {}),
        (y, {"residuals": False}),
        (y, {"correction": "quadratic", "variance_matches": 3}),
        (y, {"variance": "randomization"}),
        (y, {"variance": "randomization", "correction": None}),
        (y, {"variance": "published", "residuals": True, "variance_matches": 2}),
        (binary, {"correction": "logistic"}),
        (counts, {"correction": "poisson"}),
    ]:
        assert_equals_naive(design.estimate(outcome, **estimator), twin.estimate(outcome, **estimator))


@pytest.mark.parametrize("metric", ["standardized", "euclidean", np.array([[2, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 3]])])
@pytest.mark.parametrize("method", ["gps", "covariates"])
def test_metrics(method, metric):
    y, arm, x = simulated(150, 3, 3, seed=2)
    options = {"method": method, "metric": metric, "matches": 3, "caliper": 0.8}
    x *= [1, 4, 0.3]
    assert_equals_naive(fm.estimate(y, arm, x, **options), naive.Match(arm, x, **options).estimate(y))


def test_published_variance_is_the_papers_formula():
    y, arm, x = simulated(200)
    m, design = 2, fm.match(arm, x, reference=0, matches=2, method="vector")
    pairs = design.pairs()
    imputed = pairs.assign(y=y[pairs.donor]).pivot_table("y", "unit", "arm").to_numpy()
    logits = np.log(design.scores / (1 - design.scores))[:, :2]
    diagonal = ((imputed - imputed.mean(0)) ** 2).sum(0)
    for unit, psi in enumerate(design.counts[:, 0]):
        same = np.flatnonzero(arm == arm[unit])
        near = same[np.argsort(((logits[same] - logits[unit]) ** 2).sum(1))[1:4]]
        diagonal[arm[unit]] += psi * (psi - 1) / m**2 * 3 / 4 * (y[unit] - y[near].mean()) ** 2
    a = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])
    expected = np.sqrt(np.diag(a @ np.diag(diagonal) @ a.T)) / len(imputed)
    for correction in (None, "linear"):
        effects = design.estimate(y, correction=correction, variance="published", variance_matches=3)
        np.testing.assert_allclose(effects.pairwise().std_error, expected, rtol=1e-10)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("reference", [None, 2])
@pytest.mark.parametrize("method", METHODS)
def test_invariances(method, reference, tied):
    y, arm, x = simulated(1500, 4, 4, seed=3, tied=tied)
    options = {"method": method, "reference": reference, "matches": 2, "correction": "linear"}
    expected = fm.estimate(y, arm, x, **options)
    order = np.random.default_rng(0).permutation(len(y))
    assert_same_effects(fm.estimate(y[order], arm[order], x[order], **options), expected)
    for changed in (x * [1, 1e8, 1, 1e-8], np.column_stack([x, x[:, 1], x[:, 0] - x[:, 2], np.full(len(y), 0.1)])):
        assert_same_effects(fm.estimate(y, arm, changed, **options), expected)
    names = np.array(["d", "b", "a", "c"])
    renamed = fm.estimate(y, names[arm], x, **{**options, "reference": None if reference is None else "a"})
    back = [renamed.arms.index(name) for name in names]
    assert_equals_naive(expected, (renamed.means[back], renamed.covariance[np.ix_(back, back)]))


@pytest.mark.parametrize("method", METHODS)
def test_threads_and_row_order_change_nothing_across_many_blocks(method):
    y, arm, x = simulated(140_000, 3, 3)
    one, two = (fm.estimate(y, arm, x, method=method, threads=threads) for threads in (1, 2))
    assert one.to_json() == two.to_json()
    order = np.argsort(x[:, 0])
    assert_same_effects(fm.estimate(y[order], arm[order], x[order], method=method), one)


@pytest.mark.parametrize("method", ["gps", "vector", "covariates"])
def test_effects_add_up(method):
    y, arm, x = simulated(500)
    options = {"method": method, "correction": "linear"}
    whole = fm.estimate(y, arm, x, **options)
    ab, ac, bc = whole.pairwise().estimate
    assert ab + bc == pytest.approx(ac)
    parts = [(arm == w).mean() * fm.estimate(y, arm, x, reference=w, **options).means for w in range(3)]
    np.testing.assert_allclose(sum(parts), whole.means, rtol=1e-10)


def test_an_offset_in_the_outcome_or_a_covariate_costs_nothing():
    y, arm, x = simulated(600)
    y, x = np.round(y * 64) / 64, np.round(x * 64) / 64
    expected, shifted = fm.estimate(y, arm, x), fm.estimate(y + 2.0**30, arm, x + np.array([1.7e12, 0, 0, 0]))
    np.testing.assert_allclose(shifted.means - 2.0**30, expected.means, atol=1e-6)
    np.testing.assert_allclose(shifted.covariance, expected.covariance, rtol=1e-8)
