"""The options that exist to reproduce R's Matching; reference/options.R wrote its answers."""

import json

import numpy as np
import pytest

import fastmatch as fm
import naive
from cohorts import REFERENCE, TRIAL_COVARIATES, assert_same_effects, simulated, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
R = json.loads((REFERENCE / "options.json").read_text(encoding="utf-8"))
TWO = trial().query("arm != 'C'")


def assert_as_r(expected, covariates, **options):
    row = fm.estimate("y", "arm", covariates, data=TWO, method="covariates", **options).versus("B").iloc[0]
    assert [row["estimate"], row["std_error"]] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: " ".join(map(str, list(case.values())[:6])))
def test_every_combination_of_var_calc_sample_and_bias_adjust(case):
    options = {"variance": "sample" if case["sample"] else "joint", "variance_matches": case["Var.calc"]}
    if not case["Var.calc"] and not case["sample"]:
        options = {"variance": "homoskedastic"}
    if case["Var.calc"] and case["BiasAdjust"]:
        options["residuals"] = False
    options |= {"reference": "A" if case["estimand"] == "ATT" else None, "matches": case["M"]}
    options["correction"] = "matched-linear" if case["BiasAdjust"] else None
    assert_as_r([case["estimate"], case["std_error"]], R["covariates"][case["covariates"]], **options)


def test_the_default_call_and_a_caliper():
    options = {"metric": "standardized", "variance": "homoskedastic"}
    assert_as_r(R["default"], TRIAL_COVARIATES, reference="A", correction=None, **options)
    widths = (0.8 * TWO[TRIAL_COVARIATES].std()).to_dict()
    kept = fm.match("arm", TRIAL_COVARIATES, data=TWO, reference="A", caliper=widths).retained.sum()
    # R's standard error counts each dropped target as one with an effect of zero.
    (estimate, error), targets = R["caliper"], (TWO["arm"] == "A").sum()
    error = np.sqrt((error * targets) ** 2 - (targets - kept) * estimate**2) / kept
    options |= {"reference": "A", "caliper": widths, "correction": "matched-linear"}
    assert_as_r([estimate, error], TRIAL_COVARIATES, **options)


def weighted_fits(match, y):
    """Each arm's fitted values, and the matrix that takes its outcomes to its coefficients."""
    d, use = naive.regressors(match.x), match.weights - np.isin(np.arange(len(y)), list(match.donors))
    solvers = [np.linalg.pinv((d.T * (own := use * (match.arm == w))) @ d) @ (d.T * own) for w in range(match.arms)]
    return np.column_stack([d @ solver @ y for solver in solvers]), solvers


@pytest.mark.parametrize("reference", [None, 1])
def test_more_arms_against_loops(reference):
    y, arm, x = simulated(150, tied=True, seed=2)
    match = naive.Match(arm, x, reference, "covariates", 2)
    fitted, _ = weighted_fits(match, y)
    imputed, size = match.imputed(y, fitted), len(match.donors)
    means, squares = imputed.mean(0), []
    for unit, found in match.donors.items():
        for other in set(found) - {arm[unit]}:
            gaps = y[unit] - (y[found[other]] + fitted[unit, other] - fitted[found[other], other])
            squares.append(np.mean((gaps - means[arm[unit]] + means[other]) ** 2))
    design = fm.match(arm, x, reference=reference, method="covariates", matches=2)
    effects = design.estimate(y, correction="matched-linear", variance="homoskedastic")
    reuse = np.diag(np.bincount(arm, match.weights**2 - match.squares)) * np.mean(squares) / 2
    np.testing.assert_allclose(effects.means, means)
    np.testing.assert_allclose(effects.covariance, np.cov(imputed.T, ddof=0) / size + reuse / size**2)


@pytest.mark.parametrize("reference", [None, 0])
def test_matched_linear_counts_each_outcomes_whole_weight_in_every_subgroup(reference):
    y, arm, x = simulated(60, 2, 2, seed=3)
    x[:, 1] = level = 1 * (x[:, 1] > 0)
    design, options = fm.match(arm, x, reference=reference), {"correction": "matched-linear", "by": level}
    # The means are linear in the outcomes, and with a cluster for each unit their noise is Σ (weight × residual)².
    whole = (
        np.array([design.estimate(own + y, **options).means for own in np.eye(60)])
        - design.estimate(y, **options).means
    )
    fitted, _ = weighted_fits(naive.Match(arm, x, reference), y)
    found = design.estimate(y, variance="sample", clusters=np.arange(60), **options)
    pulls = whole[:, :, 1] * (y - fitted[:, 1])[:, None]
    pairs = design.pairs().query("arm == 1")
    shares = np.column_stack(
        [np.bincount(pairs["donor"], pairs["weight"] * (level[pairs["unit"]] == own), 60) for own in (0, 1)]
    )
    expected = (pulls**2 / (1 - shares / shares.sum(0))).sum(0)
    np.testing.assert_allclose(found.covariance.diagonal()[1::2], expected)


def test_matched_linear_takes_a_sampling_weight_as_copies():
    y, arm, x = simulated(200)
    copies = np.random.default_rng(0).integers(1, 4, 200)
    options = {"method": "covariates", "metric": "euclidean", "correction": "matched-linear"}
    weighted = fm.estimate(y, arm, x, sampling_weights=copies, **options)
    np.testing.assert_allclose(
        weighted.means, fm.estimate(*(own.repeat(copies, 0) for own in (y, arm, x)), **options).means
    )


def test_a_column_that_no_donor_varies_in_warns_whatever_its_scale():
    y, arm, x = simulated(300, 2)
    design = fm.match(arm, x, reference=0)
    rare = 1.0 * ((design.weights == 0) | (np.arange(300) % 9 == 0) & (arm == 0))
    one, other = (
        design.estimate(y, correction="matched-linear", outcome_covariates=np.column_stack([x, rare * scale + 0.1]))
        for scale in (1, 1e-4)
    )
    assert any("extrapolates: 'x4'" in message for message in one.warnings)
    assert_same_effects(one, other)


def test_in_sets_one_sigma_changes_nothing():
    y, arm, x = simulated(300)
    design = fm.match(arm, x, reference=0, replace=False)
    assert_same_effects(*(design.estimate(y, correction=None, variance=own) for own in ("homoskedastic", "joint")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "homoskedastic", "variance_matches": 2}, "leave out variance_matches"),
        ({"variance": "sample", "variance_matches": 0, "residuals": True}, "leave out residuals"),
        ({"variance_matches": 0}, "from 1 to"),
        ({"variance": "homoskedastic", "by": "smoker"}, "cannot take by="),
        ({"variance": "homoskedastic", "clusters": "band"}, "cannot take clusters="),
        ({"variance": "sample", "variance_matches": 0, "sampling_weights": "band"}, "variance_matches=0 is defined"),
        ({"replace": False, "reference": "A", "variance_matches": 2}, "no donor is reused"),
        ({"replace": False, "reference": "A", "sampling_weights": "band"}, "stands for many"),
        (
            {"correction": "matched-linear", "reference": "A", "caliper": {"age": 0.006}},
            "The match uses . units of arm 'B'",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fm.InputError, match=message):
        fm.estimate("y", "arm", TRIAL_COVARIATES, data=TWO, **options)


def test_weighting_has_no_donors_to_weight_by():
    with pytest.raises(fm.InputError, match="by their use in a match"):
        fm.weight("arm", TRIAL_COVARIATES, data=TWO).estimate("y", "matched-linear")
