"""Each rule that chooses a model or raises a warning, tried from both sides of its threshold.

The thresholds are written out here, and not imported, so that a change to one of them fails a test.
"""

import re
from typing import NamedTuple

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import norm

import fastmatch as fm
from fastmatch.arrays import NO_CODES
from fastmatch.data.build import read_cohort
from fastmatch.data.outcome import Outcome
from fastmatch.data.spec import CohortSpec
from fastmatch.design.scores import logit
from fastmatch.diagnostics import code_of, has_code
from fastmatch.estimators.corrections import cross_fitted, lack_of_fit
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.models import MODELS, OutcomeModels
from fastmatch.estimators.corrections.residual_regression import add_residual_regression
from fastmatch.learners.booster import Booster
from fastmatch_kernels.boost.growing import IDENTITY, LOG, LOGIT
from fastmatch_kernels.threads import SERIAL

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
JUST_UNDER, JUST_OVER = 0.998, 1.002
IMBALANCE_SHAPE = "second-order terms that the arms do not share"


def message(diagnostics, code):
    """The text of the diagnostic with this code, or None."""
    return next((text for text in diagnostics if code_of(text) == code), None)


def plain_context(arm, x, **fields):
    """A context in which arm 0 holds the targets, and every unit has the weight one."""
    cohort = read_cohort(CohortSpec(arm, x), SERIAL)[0]
    return ModelContext(cohort=cohort, reference=0, weights=np.ones(len(arm)), uneven_targets=None, **fields)


def models_of(y, arm, x, kind="real"):
    return OutcomeModels(plain_context(arm, x), Outcome("y", y * 1.0, kind), SERIAL)


# The check of fit


class Statistics(NamedTuple):
    product: float  # the largest z of each kind of probe
    even_bend: float
    odd_bend: float
    imbalance: float
    squares: float
    bias: float  # in standard errors


class PlainCheck:
    """The check of fit of arm 1 in plain NumPy, for a weighting of arms 1 and 2 to the targets in arm 0.

    Its outcomes are noise, plus a curve in arm 1 whose height is set to bring one statistic to a wanted value.
    """

    def __init__(self, arm_size, width, target_spread=1.0, seed=0):
        rng = np.random.default_rng(seed)
        arm = np.arange(3 * arm_size) % 3
        x = rng.standard_normal((len(arm), width)) * np.where(arm == 0, target_spread, 1)[:, None]
        self.design = fm.weight(arm, x, reference=0)
        self.arm, self.x = arm, x
        self.in_arm = arm == 1
        self.noise = rng.standard_normal(len(arm)) * self.in_arm
        self.z = (x[self.in_arm] - x[self.in_arm].mean(0)) / x[self.in_arm].std(0)

        d = np.column_stack([np.ones(len(x)), x])
        self.u, triangle = np.linalg.qr(d[self.in_arm])
        target_u = d[arm == 0] @ np.linalg.inv(triangle)
        weights = self.design.weights[self.in_arm]
        self.total_weights = weights + self.u @ (target_u.sum(0) - weights @ self.u)
        imbalance = target_u.T @ target_u - (self.u.T * self.total_weights) @ self.u
        self.h = ((self.u @ imbalance) * self.u).sum(1)
        self.imbalance_in_h = ((target_u @ imbalance) * target_u).sum() - self.total_weights @ self.h

        target_z = (x[arm == 0] - x[self.in_arm].mean(0)) / x[self.in_arm].std(0)
        self.squares = self.z**2 @ ((target_z**2).sum(0) - self.total_weights @ self.z**2)
        self.h_without_squares = self.h - self.squares * np.cov(self.h, self.squares)[0, 1] / self.squares.var(ddof=1)

        self.critical = norm.isf(0.03 / 2 / (2 * (width * (width + 1) / 2 + 2 * width)))
        self.imbalance_critical = norm.isf(0.05 / 2 / 2)

    def unexplained(self, values):
        return values - self.u @ (self.u.T @ values)

    def statistics(self, y):
        z, h = self.z, self.h
        e = self.unexplained(y[self.in_arm])
        v = np.maximum(e**2, np.mean(e**2) / 2)
        shrinkage = np.sqrt(1 - self.u.shape[1] / len(e))

        def largest_z(probes):
            return np.max(np.abs(e @ probes) / np.sqrt(v @ probes**2)) * shrinkage

        h_left = self.unexplained(h)
        noise = v @ (h - h.mean()) ** 2 / (len(h) * h.var())
        slope = abs(h @ e) / (h_left @ h_left)
        squares_noise = v @ (self.squares - self.squares.mean()) ** 2 / (len(h) * self.squares.var())
        squares_error = np.sqrt(squares_noise) * np.linalg.norm(self.unexplained(self.squares))
        return Statistics(
            squares=abs(self.squares @ e) / squares_error * shrinkage,
            product=np.max(np.abs((z.T * e) @ z) / np.sqrt((z.T**2 * v) @ z**2)) * shrinkage,
            even_bend=largest_z(np.abs(z) - 0.798),
            odd_bend=largest_z(np.clip(z, -0.5, 0.5) - 0.383 * z),
            imbalance=slope / np.sqrt(noise / (h_left @ h_left)) * shrinkage,
            bias=slope * self.imbalance_in_h / np.sqrt(noise * (self.total_weights @ self.total_weights)),
        )

    def outcome(self, curve, statistic, wanted):
        signal = np.zeros(len(self.noise))
        signal[self.in_arm] = curve / curve.std()

        def excess(height):
            return getattr(self.statistics(self.noise + height * signal), statistic) - wanted

        return self.noise + brentq(excess, 0, 2, xtol=1e-6) * signal

    def warning(self, y):
        return message(self.design.estimate(y, "linear").warnings, "lack-of-fit")


@pytest.mark.parametrize(
    ("statistic", "curve", "shape"),
    [
        ("product", lambda z: z[:, 0] * z[:, 2], "the product of 'x0' and 'x2'"),
        ("even_bend", lambda z: np.minimum(np.abs(z[:, 1]), 1), "a curve in 'x1'"),
        ("odd_bend", lambda z: np.sign(z[:, 2]), "a curve in 'x2'"),
    ],
)
def test_a_product_or_a_bend_alone_fails_the_check_at_its_critical_value(statistic, curve, shape):
    check = PlainCheck(arm_size=1500, width=3)
    under, over = (check.outcome(curve(check.z), statistic, side * check.critical) for side in (JUST_UNDER, JUST_OVER))
    assert check.warning(under) is None
    assert f"in arm 1 its residuals follow {shape} (z = {check.critical:.1f})" in check.warning(over)


def test_the_imbalance_probe_alone_fails_the_check_at_its_critical_value():
    check = PlainCheck(arm_size=300, width=8, target_spread=1.3)
    many_slight_curves = check.h_without_squares
    under, over = (
        check.outcome(many_slight_curves, "imbalance", side * check.imbalance_critical)
        for side in (JUST_UNDER, JUST_OVER)
    )
    assert check.statistics(under).bias > 0.5
    assert check.warning(under) is None
    assert f"{IMBALANCE_SHAPE} (z = {check.imbalance_critical:.1f})" in check.warning(over)


def test_the_probe_of_squares_alone_fails_the_check_at_its_critical_value():
    check = PlainCheck(arm_size=300, width=20, target_spread=1.1)
    critical = norm.isf(0.02 / 2 / 2)
    under, over = (check.outcome(check.squares, "squares", side * critical) for side in (JUST_UNDER, JUST_OVER))
    assert check.warning(under) is None
    assert f"whose spread the arms do not share (z = {critical:.1f})" in check.warning(over)


def test_under_sampling_weights_only_the_mean_of_the_imbalance_probe_counts_as_explained():
    check = PlainCheck(arm_size=300, width=8, target_spread=1.3)
    nearly_equal = np.linspace(1, 1 + 1e-9, len(check.arm))
    check.design = fm.weight(check.arm, check.x, reference=0, sampling_weights=nearly_equal)
    critical = check.imbalance_critical * check.h.std() / check.unexplained(check.h).std()
    many_slight_curves = check.h_without_squares
    under, over = (check.outcome(many_slight_curves, "imbalance", side * critical) for side in (JUST_UNDER, JUST_OVER))
    assert check.warning(under) is None
    assert IMBALANCE_SHAPE in check.warning(over)


def test_the_imbalance_probe_counts_only_if_it_would_move_a_mean_by_half_a_standard_error():
    check = PlainCheck(arm_size=8000, width=10)
    under, over = (check.outcome(check.h, "bias", side * 0.5) for side in (JUST_UNDER, JUST_OVER))
    assert check.statistics(under).imbalance > check.imbalance_critical
    assert check.warning(under) is None
    assert IMBALANCE_SHAPE in check.warning(over)


def test_the_warning_names_the_strongest_product_or_bend_and_every_arm_that_fails():
    rng = np.random.default_rng(0)
    arm, x, noise = np.arange(3000) % 3, rng.standard_normal((3000, 3)), rng.standard_normal(3000)
    product, step = x[:, 0] * x[:, 1], 3 * np.sign(x[:, 2])

    def warning(y):
        return message(models_of(y, arm, x).warnings("linear"), "lack-of-fit")

    assert "the arms 1, 2 its residuals follow the product of 'x0' and 'x1'" in warning(noise + 3 * product + step / 2)
    assert "a curve in 'x2'" in warning(noise + product / 2 + step)
    assert "the product of" in warning(noise + np.where(arm == 1, 3 * product, step / 4))
    assert "a curve in 'x2'" in warning(noise + np.where(arm == 1, product / 3, step))
    assert warning(noise + 3 * product * (arm == 0)) is None  # the targets' own arm needs no model


@pytest.mark.parametrize(("height", "fails"), [(1e-10, False), (1e-8, True)])
def test_a_curve_at_the_level_of_rounding_is_no_lack_of_fit(height, fails):
    x = np.random.default_rng(0).standard_normal((600, 2))
    models = models_of(x[:, 0] + height * x[:, 1] ** 2, np.arange(600) % 2, x)
    assert has_code(models.warnings("linear"), "lack-of-fit") == fails


def test_a_constant_outcome_passes_without_a_pass_over_the_rows():
    x = np.random.default_rng(0).standard_normal((60, 2))
    models = models_of(np.ones(60), np.arange(60) % 2, x)
    assert not models.warnings("linear") and not models.context.imbalance


@pytest.mark.parametrize(("correction", "is_tested"), [("linear", True), ("quadratic", False)])
def test_the_imbalance_probe_is_not_tested_where_there_is_no_imbalance(correction, is_tested, monkeypatch):
    tested = []
    monkeypatch.setattr(lack_of_fit, "probe_statistic", lambda sums: tested.append(sums) or 0.0)
    rng = np.random.default_rng(0)
    models_of(rng.standard_normal(600), np.arange(600) % 2, rng.standard_normal((600, 3))).warnings(correction)
    assert bool(tested) == is_tested


@pytest.mark.parametrize("seed", range(8))
def test_a_saturated_model_cannot_lack_fit_even_when_its_slope_is_shrunk(seed):
    rng = np.random.default_rng(seed)
    arm = np.arange(400) % 2
    level = rng.random(400) < np.where(arm == 0, 0.6, 0.2)
    y = (rng.random(400) < 0.5) & ~level
    warnings = models_of(y, arm, level[:, None] * 1.0, "binary").warnings("logistic")
    assert list(map(code_of, warnings)) == ["outcome-separation"]


# The choice that "auto" makes


@pytest.mark.parametrize(
    ("curve", "smallest_arm", "model", "note"),
    [(0, 10, "linear", "linear-chosen"), (1, 10, "boosted", "boosted-chosen"), (1, 9, "linear", "too-few-to-boost")],
)
def test_auto_boosts_if_the_check_fails_and_every_arm_has_ten_units(curve, smallest_arm, model, note):
    rng = np.random.default_rng(0)
    arm, x = np.arange(400) % 2, rng.standard_normal((400, 1))
    arm[:smallest_arm] = 2
    models = models_of(curve * x[:, 0] ** 2 + rng.standard_normal(400), arm, x)
    fit = models.fit("auto")
    assert (fit.name, code_of(fit.notes[0])) == (model, note)
    assert has_code(models.warnings("auto"), "lack-of-fit") == (note == "too-few-to-boost")
    assert not any("correction='boosted'" in warning for warning in models.warnings("auto"))


def test_covariates_that_do_not_vary_cannot_be_learned_from():
    arm, constant = np.arange(60) % 2, np.ones((60, 1))
    with pytest.raises(cross_fitted.TooFewToLearn):
        models_of(np.arange(60), arm, constant).fit("boosted")
    with pytest.raises(fm.InputError, match="nothing to learn from"):
        fm.weight(arm, constant, scores="boosted")


@pytest.mark.parametrize("correction", [name for name in MODELS if name != "matched-linear"])
def test_in_memory_every_model_gets_the_very_context_and_outcome_with_their_caches(correction, monkeypatch):
    received = []
    entry = MODELS[correction]._replace(fit=lambda context, outcome, workers: received.extend([context, outcome]))
    monkeypatch.setattr("fastmatch.estimators.corrections.models.tamed", lambda fit, *_: fit)
    monkeypatch.setitem(MODELS, correction, entry)
    models = models_of(np.arange(60), np.arange(60) % 2, np.arange(60.0)[:, None])
    models.fit(correction)
    assert received[0] is models.context and received[1] is models.outcome


# The booster's link, and the regression of its residuals


@pytest.mark.parametrize(
    ("draw", "link"),
    [
        (lambda rng, x: rng.random(len(x)) < expit(x), LOGIT),
        (lambda rng, x: rng.poisson(np.exp(1 + x)), LOG),
        (lambda rng, x: rng.poisson(21 + 10 * x), IDENTITY),
        (lambda rng, x: rng.poisson(np.exp(1 + x)) + 0.5, IDENTITY),
        (lambda rng, x: rng.poisson(np.exp(1 + x)) - 1, IDENTITY),
        (lambda rng, x: np.zeros(len(x)), LOGIT),
    ],
    ids=["events", "counts that multiply", "counts that add", "not whole", "negative", "no events"],
)
def test_the_link_suits_the_outcome(draw, link, monkeypatch):
    links, boost = [], Booster.boost
    monkeypatch.setattr(Booster, "boost", lambda booster: links.append(booster.problem.link) or boost(booster))
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 600)
    fm.estimate(draw(rng, x), np.arange(600) % 2, x[:, None], correction="boosted")
    assert links == [link]


def test_only_a_log_link_is_held_to_the_largest_outcome(monkeypatch):
    monkeypatch.setattr(cross_fitted, "add_residual_regression", lambda fit, *_: fit)
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 600)
    y = rng.poisson(np.exp(1 + x))
    x[0] = 2.7
    models = models_of(y, np.arange(600) % 2, x[:, None], "nonnegative")
    assert models.fit("boosted").fitted.max() + models.outcome.level == y.max()
    line = x + 5 * (np.arange(600) % 2) - 10 + rng.normal(0, 0.01, 600)  # unit 0 would top them all in arm 1
    models = models_of(line, np.arange(600) % 2, x[:, None])
    assert models.fit("boosted").fitted.max() + models.outcome.level == pytest.approx(2.7 + 5 - 10, abs=0.01)


def last_step_terms(arm_size, width, bending, clusters=None, subgroups=False):
    """The number of terms in the regression of the residuals, which is zero if it is left out."""
    rng = np.random.default_rng(0)
    arm, y = np.arange(2 * arm_size) % 2, rng.standard_normal(2 * arm_size)
    codes = None if clusters is None else np.repeat(clusters, 2)
    context = plain_context(arm, rng.standard_normal((len(arm), width)), clusters=codes, subgroups=subgroups)
    learned = Fit("boosted", fitted=np.zeros((len(arm), 2)), residuals=y, held_out=True)
    columns = np.arange(bending) if bending else NO_CODES
    fit = add_residual_regression(learned, context, Outcome("y", y, "real"), columns, SERIAL)
    return 0 if fit.regression is None else 1 + len(fit.regression.terms.names)


@pytest.mark.parametrize(("arm_size", "terms"), [(72, 9), (71, 3), (24, 3), (23, 0)])
def test_the_bends_and_then_the_last_step_need_eight_units_for_each_term(arm_size, terms):
    assert last_step_terms(arm_size, width=2, bending=2) == terms


def test_subgroups_always_get_the_last_step():
    assert last_step_terms(23, width=2, bending=2, subgroups=True) == 3


@pytest.mark.parametrize(("clusters", "terms"), [(50, 9), (49, 3)])
def test_bends_need_fifty_clusters_in_an_arm(clusters, terms):
    assert last_step_terms(200, width=2, bending=2, clusters=np.arange(200) % clusters) == terms


@pytest.mark.parametrize(("largest", "terms"), [(41, 9), (43, 3)])
def test_bends_need_thirty_effective_clusters_in_an_arm(largest, terms):
    cluster_of_unit = np.concatenate([np.zeros(largest, int), 1 + np.arange(200)])
    assert last_step_terms(len(cluster_of_unit), width=2, bending=2, clusters=cluster_of_unit) == terms


@pytest.mark.parametrize(("width", "terms"), [(102, 400), (103, 104)])
def test_bends_may_not_take_the_last_step_past_four_hundred_terms(width, terms):
    assert last_step_terms(3300, width, bending=99) == terms


def test_a_covariate_needs_five_values_to_bend():
    rng = np.random.default_rng(0)
    x = rng.integers(0, [4, 5], (400, 2)) * 1.0
    names = models_of(rng.standard_normal(400), np.arange(400) % 2, x).fit("boosted").regression.terms.names
    assert set(names) == {"x0", "x1", "a bend in x1"}


@pytest.mark.parametrize("subgroups", [False, True])
def test_a_users_regressor_gets_the_last_step_only_for_subgroups(subgroups):
    class Zero:
        def fit(self, x, y):
            pass

        def predict(self, x):
            return np.zeros(len(x))

    x = np.random.default_rng(0).standard_normal((200, 2))
    context = plain_context(np.arange(200) % 2, x, subgroups=subgroups)
    fit = OutcomeModels(context, Outcome("y", x.sum(1), "real"), SERIAL).fit(Zero())
    assert (np.abs(fit.residuals[1::2]).max() < 1e-9) == subgroups


# The terms of a regression


def small_arm_models(arm_size):
    """Arm 1 has this size, and a regression has four terms."""
    rng = np.random.default_rng(0)
    return models_of(rng.standard_normal(100), np.arange(100) < arm_size, rng.standard_normal((100, 3)))


@pytest.mark.parametrize(("arm_size", "warns"), [(16, False), (15, True), (5, True)])
def test_an_arm_with_under_four_units_for_each_term_draws_a_warning(arm_size, warns):
    assert has_code(small_arm_models(arm_size).warnings("linear"), "few-units-per-term") == warns


def test_an_arm_needs_more_units_than_terms():
    with pytest.raises(fm.InputError, match="4 units, too few for the 4 terms"):
        small_arm_models(4).fit("linear")


def test_a_matched_regression_needs_more_donors_than_terms():
    def estimate(targets):
        x = np.concatenate([np.arange(targets) + 0.1, np.arange(20.0)])[:, None]
        return fm.estimate(
            np.sin(x[:, 0]), np.arange(len(x)) >= targets, x, reference=False, correction="matched-linear"
        )

    assert np.isfinite(estimate(3).means).all()
    with pytest.raises(fm.InputError, match="uses 2 units of arm True, too few for the 2 terms"):
        estimate(2)


@pytest.mark.parametrize(
    ("among_targets", "warns"), [([0, 0], False), ([1, 1], True), ([-1, 1], True)], ids=["same", "shifted", "spread"]
)
def test_extrapolation_draws_a_warning_only_where_the_targets_differ_from_the_arm(among_targets, warns):
    rng = np.random.default_rng(0)
    arm, x = np.arange(300) % 3, rng.standard_normal((300, 2))
    x[arm == 1, 1] = 0
    x[arm == 0, 1] = np.tile(among_targets, 50)
    warning = message(models_of(rng.standard_normal(300), arm, x).warnings("linear"), "correction-extrapolates")
    assert (warning is not None) == warns
    assert not warns or "'x1' varies among the targets in a way that arm 1 never shows" in warning


@pytest.mark.parametrize(("differing", "subgroups", "warns"), [(2, False, False), (3, False, True), (1, True, True)])
@pytest.mark.parametrize("correction", ["auto", "logistic"])
def test_extrapolation_for_a_handful_of_targets_is_only_a_note(correction, differing, subgroups, warns):
    """Of 100 targets, √100 / 4 may have a level that the donors lack."""
    rng = np.random.default_rng(1)
    x = np.column_stack([rng.standard_normal(200), np.arange(200) < differing])
    context = plain_context(np.arange(200) // 100, x, subgroups=subgroups)
    fit = OutcomeModels(context, Outcome("y", 1.0 * (rng.random(200) < 0.5), "binary"), SERIAL).fit(correction)
    assert has_code(fit.warnings, "correction-extrapolates") == warns
    assert has_code(fit.notes, "correction-extrapolates") != warns


@pytest.mark.parametrize(("difference", "rank"), [(1e-4, 3), (1e-6, 2)])
@pytest.mark.parametrize("collinear_in", ["the cohort", "one arm"])
def test_a_nearly_collinear_column_is_a_term_until_it_is_rounding_error(collinear_in, difference, rank):
    arm, x = np.arange(200) % 2, np.random.default_rng(0).standard_normal((200, 2))
    rows = arm == 1 if collinear_in == "one arm" else slice(None)
    x[rows, 1] = x[rows, 0] + difference * x[rows, 1]
    assert plain_context(arm, x).terms(SERIAL).ranks[1] == rank


# Separation in a logistic or Poisson correction


def rare_level_warning(correction, level_size, level_outcomes, other_outcomes):
    """The warning for an arm of 1,000 units with a bystander x0, and a level x1 whose outcomes are as given."""
    in_level = np.arange(1000) < level_size
    y = np.concatenate([np.resize(level_outcomes, level_size), np.resize(other_outcomes, 1000 - level_size)])
    x = np.column_stack([np.random.default_rng(0).standard_normal(1000), in_level])
    kind = "binary" if correction == "logistic" else "nonnegative"
    models = models_of(np.tile(y, 2), np.arange(2000) // 1000, np.tile(x, (2, 1)), kind)
    return message(models.warnings(correction), "outcome-separation")


@pytest.mark.parametrize("correction", ["logistic", "poisson"])
def test_a_level_without_events_is_separation_and_is_named_alone(correction):
    assert rare_level_warning(correction, 100, [0, 0, 1], [0, 1]) is None
    assert re.search(r"Merge rare levels of 'x1', or", rare_level_warning(correction, 100, [0], [0, 1]))


@pytest.mark.parametrize(("level_mean", "warns"), [(1e-6, False), (6e-7, True)])
def test_a_poisson_model_is_separated_where_it_says_a_hundredth_of_the_prior(level_mean, warns):
    # With half the arm in the level and a mean of one in the rest, the least information about a standardised
    # coefficient is 1,000 times the level's mean. The limit is the arm's mean of 0.5, over 100 × 2.5², or 8e-4.
    assert (rare_level_warning("poisson", 500, [level_mean], [1.0]) is not None) == warns


@pytest.mark.parametrize(("overlap", "warns"), [(8, False), (6, True)])
def test_a_logistic_model_is_separated_where_it_says_less_than_the_prior(overlap, warns):
    x = norm.ppf((np.arange(60) + 0.5) / 60)
    y = x > 0
    y[[29 - overlap, 30 + overlap]] = True, False  # so that neither sample is truly separated
    slope_error = sm.Logit(y, sm.add_constant(x)).fit(disp=False).bse[1]
    assert 2 < slope_error < 3 and (slope_error > 2.5) == warns
    models = models_of(np.tile(y, 2), np.arange(120) // 60, np.tile(x, 2)[:, None], "binary")
    assert has_code(models.warnings("logistic"), "outcome-separation") == warns


@pytest.mark.parametrize(("correction", "value"), [("logistic", 0), ("logistic", 1), ("poisson", 0)])
def test_an_arm_with_one_outcome_is_predicted_by_it_and_is_not_separated(correction, value):
    rng = np.random.default_rng(0)
    arm = np.arange(200) % 2
    models = models_of(np.where(arm, value, rng.random(200) < 0.5), arm, rng.standard_normal((200, 2)), "binary")
    fit = models.fit(correction)
    assert (fit.fitted[:, 1] + models.outcome.level == value).all() and not fit.warnings


# The scores


@pytest.mark.parametrize("solver_limit", [1_200, 0], ids=["newton", "quasi-newton"])
@pytest.mark.parametrize(("noise", "is_separated"), [(0.0, True), (0.1, False)])
def test_the_logit_tells_separation_along_a_sum_from_strong_slopes(noise, is_separated, solver_limit, monkeypatch):
    monkeypatch.setattr(logit, "_NEWTON_UP_TO", solver_limit)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 2))
    fit = logit.fit_logit(plain_context(x.sum(1) + noise * rng.logistic(size=500) > 0, x).cohort, SERIAL)
    assert (fit.escape is not None, fit.ridge > 0, fit.converged) == (is_separated, is_separated, True)


@pytest.mark.parametrize("solver_limit", [1_200, 0], ids=["newton", "quasi-newton"])
def test_the_logit_finds_separation_in_a_few_units_where_no_column_shows_it(solver_limit, monkeypatch):
    monkeypatch.setattr(logit, "_NEWTON_UP_TO", solver_limit)
    rng = np.random.default_rng(0)
    arm, x = np.arange(500) % 2, rng.standard_normal(500)
    hidden_level = (arm == 1) & (np.arange(500) < 20)
    assert logit.fit_logit(plain_context(arm, np.column_stack([x, x + hidden_level])).cohort, SERIAL).escape is not None


@pytest.mark.parametrize(("units_in_level", "is_separated"), [(0, True), (1, False)])
def test_an_arm_that_lacks_a_level_is_separated_without_an_unpenalised_try(units_in_level, is_separated, monkeypatch):
    ridges, newton = [], logit._newton
    monkeypatch.setattr(
        logit,
        "_newton",
        lambda cohort, start, ridge, workers: ridges.append(ridge) or newton(cohort, start, ridge, workers),
    )
    level = np.concatenate([np.arange(100) < units_in_level, np.arange(100) < 30])
    logit.fit_logit(plain_context(np.arange(200) // 100, level[:, None] * 1.0).cohort, SERIAL)
    assert ridges == [1e-6 if is_separated else 0]


@pytest.mark.parametrize(("shift", "has_slope"), [(0, False), (1e-9, True)])
def test_arms_that_are_balanced_but_for_rounding_get_no_slope(shift, has_slope):
    x = np.random.default_rng(0).standard_normal(100)
    cohort = plain_context(np.arange(200) // 100, np.concatenate([x, x[::-1] + shift])[:, None]).cohort
    assert (logit.fit_logit(cohort, SERIAL).coefficients[0, 1] != 0) == has_slope


def score_warnings(arm, second_arm_score, **options):
    x = np.random.default_rng(0).standard_normal((len(arm), 1))
    design = fm.weight(arm, x, scores=np.column_stack([1 - second_arm_score, second_arm_score]), **options)
    return [code for code in map(code_of, design.estimate(x[:, 0] ** 3, None).warnings) if code.startswith("scores-")]


@pytest.mark.parametrize(("side", "codes"), [(JUST_UNDER, []), (JUST_OVER, ["scores-in-wrong-order"])])
def test_scores_are_in_the_wrong_order_if_another_is_a_thousand_times_likelier_for_each_order(side, codes):
    arm = np.arange(200) % 2
    own_arm_score = expit(-side * np.log(2 * 1000) / 200)  # swapping the columns gains minus its logit, for each unit
    assert score_warnings(arm, np.where(arm, own_arm_score, 1 - own_arm_score)) == codes


@pytest.mark.parametrize(("side", "codes"), [(JUST_UNDER, []), (JUST_OVER, ["scores-predict-badly"])])
def test_scores_predict_badly_if_the_shares_beat_them_beyond_the_bound_on_chi_squared(side, codes):
    shortfall = side * (1 / 2 + np.sqrt(np.log(1000)) + np.log(1000))
    score = (1 + np.sqrt(1 - np.exp(-shortfall / 100))) / 2  # the shortfall is −100 log(4 r (1 − r))
    assert score_warnings(np.arange(200) % 2, np.full(200, score)) == codes


@pytest.mark.parametrize(("score", "warns"), [(0.5, False), (0.9, False), (0.1, True)])
def test_with_sampling_weights_scores_may_suit_the_sample_or_the_population(score, warns):
    arm = np.arange(400) % 2
    assert bool(score_warnings(arm, np.full(400, score), sampling_weights=1.0 + 8 * arm)) == warns


def test_scores_must_sum_to_one_to_five_decimals():
    arm, x = np.arange(40) % 2, np.arange(40.0)[:, None]
    np.testing.assert_allclose(fm.weight(arm, x, scores=np.tile([0.5, 0.500009], (40, 1))).scores, 0.5, atol=1e-5)
    with pytest.raises(fm.InputError, match="must sum to one"):
        fm.weight(arm, x, scores=np.tile([0.5, 0.500011], (40, 1)))
