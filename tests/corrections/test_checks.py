"""The checks that guard a correction: of its fit with clusters and slight curves, of bias, and of wild predictions."""

import numpy as np
import pytest
from scipy.special import expit

import fastmatch as fm
from fastmatch.data.build import read_cohort
from fastmatch.data.outcome import Outcome
from fastmatch.data.spec import CohortSpec
from fastmatch.diagnostics import has_code
from fastmatch.estimators.corrections.clustered_probes import shared_variance
from fastmatch.estimators.corrections.curved_shifts import curved_shifts, second_order_sums
from fastmatch.estimators.corrections.evidence import gather_evidence
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.corrections.linear import solve_arms
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.corrections.probes import BendProbe, ImbalanceProbe, ProductProbe
from fastmatch_kernels.threads import SERIAL

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def context_of(arm, x, weights):
    return ModelContext(read_cohort(CohortSpec(arm, x), SERIAL)[0], None, weights, None)


def warns(effects, code):
    return has_code(effects.warnings, code)


# The check of fit


@pytest.mark.parametrize("correction", ["logistic", "poisson"])
def test_an_outcome_is_checked_with_its_own_weights_whatever_came_before(correction):
    rng = np.random.default_rng(0)
    arm, x = np.arange(400) % 2, rng.standard_normal((400, 2))
    earlier, later = (Outcome("y", 1.0 * (rng.random(400) < expit(column)), "binary") for column in x.T)

    def imbalance(outcomes):
        context = context_of(arm, x + arm[:, None], np.full(400, 2.0))
        for outcome in outcomes:
            evidence = gather_evidence(context, OutcomeModels(context, outcome, SERIAL).fit(correction), SERIAL)
        return np.concatenate([field.ravel() for field in evidence.imbalance])

    np.testing.assert_array_equal(imbalance([earlier, later]), imbalance([later]))
    assert not np.allclose(imbalance([earlier]), imbalance([later]))


def test_each_probe_has_the_values_whose_sums_the_check_took():
    rng = np.random.default_rng(0)
    arm, x = np.arange(300) % 2, rng.lognormal(size=(300, 3))
    context = context_of(arm, x, rng.uniform(1, 3, 300))
    fit = OutcomeModels(context, Outcome("y", rng.standard_normal(300), "real"), SERIAL).fit("linear")
    evidence = gather_evidence(context, fit, SERIAL)
    sums = evidence.sums
    scores = [(ProductProbe(0, 2), sums.product_scores[1, 0, 2])]
    scores += [(BendProbe(bend, 1), sums.bend_scores[1, bend, 1]) for bend in range(2)]
    scores += [(ImbalanceProbe(kind), sums.probe_times_residual[1, kind]) for kind in range(2)]
    for probe, score in scores:
        assert probe.values(x, evidence.probes, 1) @ (fit.residuals * arm) == pytest.approx(score)


def hospitals(seed, curve=0.0, slope_spread=0.0):
    """Hospitals of very unequal size, each with one arm, a measured size, and noise that its patients share."""
    rng = np.random.default_rng(seed)
    sizes = np.ceil(rng.lognormal(2, 1.2, 120)).astype(int)
    hospital = np.repeat(np.arange(120), sizes)
    x = np.column_stack([rng.standard_normal(len(hospital)), np.log(sizes)[hospital]])
    y = x.sum(1) + curve * x[:, 0] ** 2 + rng.standard_normal(len(x))
    y += rng.normal(0, 0.7, 120)[hospital] + rng.normal(0, slope_spread, 120)[hospital] * x[:, 0]
    return fm.weight(hospital % 2, x), y, hospital


def alarms(clustered, **settings):
    cohorts = (hospitals(seed, **settings) for seed in range(20))
    return sum(
        warns(design.estimate(y, "linear", clusters=hospital if clustered else None), "lack-of-fit")
        for design, y, hospital in cohorts
    )


@pytest.mark.parametrize("slope_spread", [0.0, 0.7])
def test_what_a_cluster_shares_is_no_lack_of_fit(slope_spread):
    assert alarms(clustered=False, slope_spread=slope_spread) >= 12
    assert alarms(clustered=True, slope_spread=slope_spread) <= 5


def test_a_real_curve_is_found_among_unequal_clusters():
    assert alarms(clustered=True, curve=0.3) >= 18


def test_the_shared_variance_is_the_larger_mean_product_within_clusters():
    clusters = np.array([0, 0, 1, 1, 1, 3])
    assert shared_variance(np.array([2.0, 2, 1, 1, 1, 9]), clusters) == pytest.approx((4 + 1) / 2)
    assert shared_variance(np.array([1.0, 1, 2, 2, 2, 9]), clusters) == pytest.approx((1 + 3 * 4) / 4)
    assert shared_variance(np.array([1.0, -1, 1, -1, 0, 9]), clusters) == 0
    assert shared_variance(np.ones(3), np.arange(3)) == 0


# Unequal clusters


@pytest.mark.parametrize(("largest", "is_few"), [(41, False), (43, True)])
def test_an_arm_needs_thirty_effective_clusters(largest, is_few):
    """With 200 lone units and one cluster of m, an arm has (200 + m)² / (200 + m²), which is 30.9 and 28.8."""
    cluster = np.tile(np.concatenate([np.zeros(largest), 1 + np.arange(200)]), 2)
    arm = np.arange(len(cluster)) >= len(cluster) / 2
    rng = np.random.default_rng(0)
    design = fm.weight(arm, rng.standard_normal(len(arm)), scores=np.full((len(arm), 2), 0.5))
    effects = design.estimate(rng.standard_normal(len(arm)), clusters=cluster)
    assert any("has in effect only 28.8" in warning for warning in effects.warnings) == is_few
    pair = effects.pairwise().iloc[0]
    assert ((pair.upper - pair.estimate) / pair.std_error > 2.04) == is_few


# The bias of an uncorrected estimate


def omitted_term(seed, in_scores, in_outcome, term=lambda x: x[:, 1] ** 2 - 1):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.standard_normal((3000, 3)), rng.lognormal(size=3000), rng.random(3000) < 0.1])
    arm = rng.random(3000) < expit(0.4 * x[:, 0] + in_scores * term(x))
    return arm, x, x[:, 0] + in_outcome * term(x) + rng.standard_normal(3000)


@pytest.mark.parametrize("make", [fm.weight, fm.match])
@pytest.mark.parametrize("options", [{}, {"reference": True}, {"sampling_weights": np.linspace(1, 3, 3000)}])
@pytest.mark.parametrize("term", [lambda x: x[:, 1] ** 2 - 1, lambda x: x[:, 1] * x[:, 2]], ids=["square", "product"])
def test_a_term_that_the_scores_lack_and_the_outcome_follows_draws_the_warning(make, options, term):
    arm, x, y = omitted_term(0, in_scores=0.5, in_outcome=0.5, term=term)
    assert warns(make(arm, x, **options).estimate(y, correction=None), "uncorrected-bias")


@pytest.mark.parametrize(("in_scores", "in_outcome"), [(0, 1), (0.2, 0)], ids=["right scores", "harmless square"])
def test_a_term_in_only_one_of_them_seldom_does(in_scores, in_outcome):
    cohorts = (omitted_term(seed, in_scores, in_outcome) for seed in range(30))
    assert sum(warns(fm.weight(arm, x).estimate(y), "uncorrected-bias") for arm, x, y in cohorts) <= 3


def test_no_curve_is_fitted_where_sampling_weights_leave_a_handful_of_units():
    rng = np.random.default_rng(0)
    weights = np.where(np.arange(200) < 14, 1, 1e-6)
    for _ in range(20):
        x, noise = rng.standard_normal((2, 200))
        design = fm.weight(np.arange(200) % 2, x, scores=np.full((200, 2), 0.5), sampling_weights=weights)
        assert "squares and products" not in str(design.estimate(noise).warnings)


def test_copies_of_a_unit_are_no_evidence_of_a_curved_bias():
    arm, x, y = (np.repeat(values[:300], 30, axis=0) for values in omitted_term(0, in_scores=0, in_outcome=1))
    design = fm.weight(arm, x)
    assert "squares and products" in str(design.estimate(y).warnings)
    assert not warns(design.estimate(y, clusters=np.arange(9000) // 30), "uncorrected-bias")


def test_with_few_covariates_the_curved_shift_is_the_quadratic_correction_less_the_linear():
    arm, x, y = omitted_term(0, in_scores=0.3, in_outcome=0.5)
    design = fm.weight(arm, x)
    context, outcome = context_of(arm, x, design.weights), Outcome("y", y, "real")
    sums = second_order_sums(context, outcome, solve_arms(context, outcome, False, SERIAL), SERIAL)
    expected = design.estimate(y, "quadratic").means - design.estimate(y, "linear").means
    np.testing.assert_allclose(curved_shifts(context, outcome, sums, 3000, SERIAL).values, expected)


# Wild predictions


def test_a_poisson_correction_stays_near_the_data():
    rng = np.random.default_rng(15)
    spend, x = rng.lognormal(0, 1.5, 5000), rng.normal(size=5000)
    arm = (np.outer(x, [0, 0.3, -0.3]) + rng.gumbel(size=(5000, 3))).argmax(1)
    mean = np.exp(0.2 * x) * (1 + spend) ** 0.5
    effects = fm.estimate(rng.poisson(mean), arm, np.column_stack([x, spend]), correction="poisson")
    assert warns(effects, "wild-predictions")
    np.testing.assert_allclose(effects.means, mean.mean(), atol=0.15)
    assert np.diag(effects.covariance).max() < 0.1**2


@pytest.mark.parametrize("correction", ["auto", "linear", "quadratic", "poisson", "boosted"])
@pytest.mark.parametrize("make", [fm.match, fm.weight])
@pytest.mark.parametrize("by", [None, np.arange(900) % 3])
def test_one_miscoded_covariate_cannot_carry_a_mean_away(correction, make, by):
    rng = np.random.default_rng(0)
    arm, x = np.arange(900) % 2, rng.standard_normal((900, 2))
    y = rng.poisson(np.exp(1 + 0.3 * x[:, 0]))
    x[0, 0] = 99_999
    effects = make(arm, x, reference=0).estimate(y, correction=correction, by=by)
    np.testing.assert_allclose(effects.means, y.mean(), atol=0.7)
    assert np.diag(effects.covariance).max() < 0.4**2


@pytest.mark.parametrize(
    ("prediction", "noise", "is_tamed"),
    [(2.9, 0.01, False), (3.1, 0.01, True), (-3.1, 0.01, True), (4, 0.17, False), (4, 0.13, True)],
    ids=["near", "wild", "wild below", "immaterial", "material"],
)
def test_a_prediction_is_tamed_if_it_is_a_range_beyond_the_range_and_moves_the_mean(prediction, noise, is_tamed):
    """The outcome runs from −1 to 1, and the noise of 100 donors of weight 2 has the standard error 20 × `noise`."""
    arm, x = np.arange(200) % 2, np.repeat(np.linspace(-0.5, 0.5, 50), 4)
    y = x + noise * np.tile([1, 1, -1, -1], 50)
    y[[0, 2]], x[0] = (-1, 1), prediction
    models = OutcomeModels(context_of(arm, x[:, None], np.full(200, 2.0)), Outcome("y", y, "real"), SERIAL)
    fit = models.fit("linear")
    assert has_code(fit.warnings, "wild-predictions") == is_tamed
    assert fit.fitted[0, 1] + models.outcome.level == pytest.approx(np.sign(prediction) if is_tamed else prediction)
    if is_tamed:  # L then balances the covariate over the other targets alone
        assert ((2 + fit.regression_weights) * arm) @ x == pytest.approx(x[1:].sum())
