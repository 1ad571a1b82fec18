import numpy as np
import pytest
from scipy.special import softmax

import fastmatch as fm
import naive
from cohorts import assert_same_effects, simulated

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


@pytest.mark.parametrize("supplied", [False, True])
@pytest.mark.parametrize("reference", [None, 0, 2])
@pytest.mark.parametrize("correction", [None, "linear", "quadratic", "logistic", "poisson"])
def test_equals_the_stacked_sandwich(correction, reference, supplied):
    rows = 2000 if correction == "logistic" else 400  # so that no arm has few events
    y, arm, x = simulated(rows, 3, 2, seed=4)
    rng = np.random.default_rng(0)
    outcomes = {"logistic": (y + 2 * rng.standard_normal(rows) > 1) * 1.0, "poisson": rng.poisson(np.exp(y / 4)) * 1.0}
    y, scores = outcomes.get(correction, y), softmax(rng.normal(0, 0.3, (rows, 3)), axis=1) if supplied else None
    effects = fm.weight(arm, x, reference=reference, scores=scores).estimate(y, correction)
    means, covariance = naive.stacked_sandwich(y, arm, x, reference, correction, scores)
    np.testing.assert_allclose(effects.means, means, rtol=1e-7)
    np.testing.assert_allclose(effects.covariance, covariance, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("reference", [None, 1])
@pytest.mark.parametrize("correction", [None, "linear"])
def test_a_constant_and_the_row_order_change_no_difference(correction, reference):
    y, arm, x = simulated(500)
    design = fm.weight(arm, x, reference=reference)
    plain, shifted = design.estimate(y, correction), design.estimate(y + 1000, correction)
    np.testing.assert_allclose(shifted.pairwise().estimate, plain.pairwise().estimate, rtol=1e-9)
    np.testing.assert_allclose(shifted.covariance, plain.covariance, rtol=1e-9)
    assert_same_effects(fm.weight(arm[::-1], x[::-1] * 1e8, reference=reference).estimate(y[::-1], correction), plain)


@pytest.mark.parametrize("correction", [None, "linear"])
def test_the_reference_arm_decides_whose_effect_it_is(correction):
    _, arm, x = simulated(80_000, columns=2, confounding=1.0, seed=1)
    y = x[:, 1] + arm * 3 * x[:, 0]
    truths = [6 * x[arm == reference, 0].mean() for reference in range(3)]
    assert np.ptp(truths) > 1
    for reference, truth in enumerate(truths):
        means = fm.weight(arm, x, reference=reference).estimate(y, correction).means
        assert means[2] - means[0] == pytest.approx(truth, abs=0.15)


@pytest.mark.parametrize("right", ["scores", "outcome", "neither"])
def test_doubly_robust_is_unbiased_when_either_model_is_right(right):
    rng, estimates = np.random.default_rng(7), []
    for _ in range(150):
        x = rng.uniform(-1.5, 1.5, (1500, 1))
        # The curve correlates with x, so a linear model of it is wrong but not useless.
        curve = np.exp(x[:, 0])
        driver = x[:, 0] if right == "scores" else curve
        arm = (driver[:, None] * [0, 0.4, -0.8] + rng.gumbel(size=(1500, 3))).argmax(1)
        y = (x[:, 0] if right == "outcome" else 2 * curve) + arm + rng.standard_normal(1500)
        means = fm.weight(arm, x).estimate(y, "linear").means
        estimates.append(means[2] - means[1])
    errors = abs(np.mean(estimates) - 1) / (np.std(estimates) / np.sqrt(len(estimates)))
    assert errors > 5 if right == "neither" else errors < 3
