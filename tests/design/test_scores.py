"""The multinomial logit."""

import numpy as np
import pytest
import statsmodels.api as sm

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch.design.scores import logit

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


@pytest.mark.parametrize("solver", ["newton", "quasi-newton"])
@pytest.mark.parametrize("arms, confounding", [(2, 0.7), (3, 0.0), (3, 4.0), (7, 1.0)])
def test_scores_equal_statsmodels(arms, confounding, solver, monkeypatch):
    if solver == "quasi-newton":
        monkeypatch.setattr(logit, "_NEWTON_UP_TO", 0)
    _, arm, x = simulated(2000, arms, 5, confounding=confounding)
    x[:, 0], x[:, 1] = np.exp(x[:, 0]), x[:, 1] > 0
    expected = sm.MNLogit(arm, sm.add_constant(x)).fit(disp=False, tol=1e-12).predict()
    np.testing.assert_allclose(fm.match(arm, x).scores, expected, atol=1e-10)


@pytest.mark.parametrize("solver", ["newton", "quasi-newton"])
@pytest.mark.parametrize("complete", [False, True])
def test_separation_has_one_answer(complete, solver, monkeypatch):
    y, arm, x = simulated(600)
    x[:, 0] = (arm == 2) * (1 + y**2) if complete else (arm == 2) & (x[:, 0] > 1)
    expected = fm.estimate(y, arm, x, correction=None)
    if solver == "quasi-newton":
        monkeypatch.setattr(logit, "_NEWTON_UP_TO", 0)
    effects = fm.estimate(y[::-1], arm[::-1], x[::-1, ::-1] * 1e3, correction=None)
    assert any(message.startswith("Separation") and "'x3'" in message for message in effects.warnings)
    assert_same_effects(effects, expected)


@pytest.mark.parametrize("method", ["gps", "vector", "scalar"])
@pytest.mark.parametrize("balanced", ["wholly", "in one covariate"])
def test_slopes_that_are_exactly_zero_leave_ties(method, balanced):
    x = np.array([(a, b) for a in (0.1, 0.7, 1.3) for b in (0.2, 0.9, 2.3)]).repeat(6, axis=0)
    arm = np.tile([0, 0, 0, 1, 1, 2], 9)
    if balanced == "in one covariate":
        arm[:18] = np.tile([0, 1, 1, 2, 2, 2], 3)
    order = np.random.default_rng(0).permutation(len(arm))
    design = fm.match(arm[order], x[order], method=method, reference=0)
    key = arm[order] + 1000 * x[order, 0] * (balanced != "wholly")
    for value in np.unique(key):
        assert np.ptp(design.weights[key == value]) == 0


@pytest.mark.parametrize("case", ["skewed", "sorted by arm", "a level that the sample misses", "separated"])
def test_early_steps_on_a_sample_leave_the_scores_as_they_are(case, monkeypatch):
    _, arm, x = simulated(4000, 3, 3, confounding=1.5)
    x[:, 0] = np.exp(x[:, 0])
    if case == "sorted by arm":
        arm, x = np.sort(arm), x[np.argsort(arm)]
    elif case == "a level that the sample misses":
        x[:, 1] = np.arange(4000) // 40 == 5
    elif case == "separated":
        x[:, 1] = (arm == 2) * 9 + x[:, 1].clip(-2, 2) - x[:, 2]
    expected = fm.match(arm, x)

    strides, evaluate = [], logit.evaluate_logit

    def recorded(cohort, coefficients, ridge, with_information, workers, stride=1):
        strides.append(stride)
        return evaluate(cohort, coefficients, ridge, with_information, workers, stride)

    monkeypatch.setattr(logit, "_SAMPLED_ROWS", 100)
    monkeypatch.setattr(logit, "evaluate_logit", recorded)
    design = fm.match(arm, x)
    assert strides[0] == 5
    assert strides[-1] == 1
    np.testing.assert_allclose(design.scores, expected.scores, rtol=1e-11, atol=1e-14)
    assert repr(design) == repr(expected)
