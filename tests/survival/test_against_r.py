"""R's survival, given the same weights: see reference/survival.R."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmatch as fm
from cohorts import REFERENCE

R = json.loads((REFERENCE / "survival.json").read_text())
DESIGNS = {
    "matching": (fm.match, {"matches": 2}),
    "matching_att": (fm.match, {"reference": "b"}),
    "weighting": (fm.weight, {}),
}
pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def fit(cohort, name, competing, **more):
    make, options = DESIGNS[name]
    design = make("arm", ["x1", "x2"], data=cohort, **options, **more)
    assert_allclose(design.weights, cohort[name], rtol=1e-9)
    return design.survival("time", "status", cause=1) if competing else design.survival("time", "died")


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_curves_means_and_coefficients(cohort, name, competing):
    survival = fit(cohort, name, competing)
    risks, means = survival.risk(12, correction=None).means, survival.restricted_mean(20.5, correction=None).means
    for position, (arm, theirs) in enumerate(R[name]["arms"].items()):
        curve, values = survival.curves.groupby("arm").get_group(arm), theirs["incidence" if competing else "survival"]
        ours = curve.estimate.to_numpy()[curve.time.searchsorted(theirs["time"], "right") - 1]
        assert_allclose(ours, values, rtol=0, atol=1e-10)
        then = values[np.searchsorted(theirs["time"], 12, "right") - 1]
        assert_allclose(risks[position], then if competing else 1 - then, rtol=0, atol=1e-10)
        assert_allclose(means[position], theirs["lost" if competing else "mean"], rtol=0, atol=1e-10)
    for ties, theirs in R[name]["cause" if competing else "any"].items():
        assert_allclose(
            np.log(survival.hazard_ratios("a", ties=ties).estimate), theirs["coefficients"], rtol=0, atol=1e-10
        )


@pytest.mark.parametrize("competing", [False, True])
def test_known_weights_give_the_robust_errors(cohort, competing):
    survival = fit(cohort, "weighting", competing, scores=fm.weight("arm", ["x1", "x2"], data=cohort).scores)
    for arm, theirs in R["weighting"]["arms"].items():
        curve = survival.curves.groupby("arm").get_group(arm)
        ours = curve.std_error.to_numpy()[curve.time.searchsorted(theirs["time"], "right") - 1]
        assert_allclose(ours, theirs["incidence_error" if competing else "survival_error"], rtol=0, atol=1e-10)
    for ties, theirs in R["weighting"]["cause" if competing else "any"].items():
        table = survival.hazard_ratios("a", ties=ties)
        # R leaves each arm's residuals uncentred.
        assert_allclose(table.std_error / table.estimate, theirs["errors"], rtol=1e-3)
