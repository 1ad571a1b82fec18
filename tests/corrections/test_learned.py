"""The booster, the choice that "auto" makes, and users' own learners."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch.learners import folds
from fastmatch.learners.ridge import Ridge

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def hidden(rows=3000, arms=3, seed=0, kind="real"):
    """A product whose factors do nothing alone confounds the arms. Returns y, arm, x and the true means."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 5))
    confounder = np.tanh(x[:, 0] * x[:, 1]) + (x[:, 2] > 0.5)
    arm = (np.outer(confounder + 0.3 * x[:, 3], np.linspace(0, 1.2, arms)) + rng.gumbel(size=(rows, arms))).argmax(1)
    means = (2 * confounder + x[:, 3] / 2)[:, None] + np.arange(arms) / 2
    means = {"real": means, "binary": expit(means - 1), "count": np.exp(means / 2)}[kind]
    expected = means[np.arange(rows), arm]
    if kind == "real":
        y = rng.normal(expected, 0.5)
    elif kind == "count":
        y = rng.poisson(expected)
    else:
        y = rng.random(rows) < expected
    return y * 1.0, arm, x, means.mean(0)


def errors(effects, truth):
    table = effects.versus(0)
    return np.abs(table.estimate - (truth[1:] - truth[0])) / table.std_error


@pytest.mark.parametrize("kind", ["real", "binary", "count"])
@pytest.mark.parametrize("make", [fm.match, fm.weight])
def test_auto_removes_the_bias_that_a_linear_correction_leaves_and_warns_of(make, kind):
    y, arm, x, truth = hidden(8000, kind=kind)
    design = make(arm, x)
    auto, linear = (design.estimate(y, correction=model) for model in ("auto", "linear"))
    assert errors(auto, truth).max() < max(3, errors(linear, truth).max() / 5) and errors(linear, truth).max() > 4
    assert_same_effects(auto, design.estimate(y, correction="boosted"), 1e-12)
    assert "since a linear one fits badly" in " ".join(str(auto).split()) and not auto.warnings
    assert "the product of 'x0' and 'x1'" in linear.warnings[-1]


@pytest.mark.parametrize(("kind", "correction"), [("real", "quadratic"), ("binary", "logistic"), ("count", "poisson")])
def test_every_regression_is_checked(kind, correction):
    y, arm, x, _ = hidden(8000, kind=kind)
    assert (
        f"The {correction} correction of 'outcome' fits badly"
        in fm.estimate(y, arm, x, correction=correction).warnings[-1]
    )


def test_on_linear_data_auto_is_nearly_always_exactly_linear():
    same = 0
    for seed in range(60):
        y, arm, x = simulated(600, 2 + seed % 3, seed=seed, tied=seed % 5 == 0)
        y = y + np.abs(x[:, 0]) * np.random.default_rng(seed).standard_t(5, 600) * (seed % 2)
        design = fm.match(arm, x, reference=[None, 0][seed % 4 // 2])
        auto, linear = design.estimate(y), design.estimate(y, correction="linear")
        same += (auto.means == linear.means).all() and (auto.covariance == linear.covariance).all()
    assert same >= 55


@pytest.mark.parametrize("variance", ["published", "randomization"])
def test_the_papers_variances_keep_the_linear_correction(variance):
    y, arm, x, _ = hidden()
    auto = fm.estimate(y, arm, x, variance=variance)
    assert_same_effects(auto, fm.estimate(y, arm, x, variance=variance, correction="linear"), 0)
    assert "fits badly" in auto.warnings[-1]


@pytest.mark.parametrize(
    ("kind", "tied", "sampled"), [("real", False, False), ("binary", True, False), ("count", False, True)]
)
def test_boosted_answers_ignore_order_threads_and_units(kind, tied, sampled, monkeypatch):
    y, arm, x, _ = hidden(5000, kind=kind)
    x, order = x.round() if tied else x, np.random.default_rng(0).permutation(len(y))
    if sampled:
        monkeypatch.setattr(folds, "MOST_ROWS", 2000)
    options = {"correction": "boosted", "scores": "boosted"}
    expected = fm.estimate(y, arm, x, threads=2, **options)
    assert ("of a sample of" in " ".join(str(expected).split())) == sampled
    assert fm.estimate(y, arm, x, threads=1, **options).to_json() == expected.to_json()
    assert_same_effects(fm.estimate(y[order], arm[order], x[order], **options), expected)
    assert_same_effects(fm.estimate(y, arm, (x * [1e6, -3, 1e-7, 1, 0.1] + 1e-7)[:, ::-1], **options), expected, 1e-6)


def test_a_boosted_estimate_follows_the_outcomes_units():
    y, arm, x, _ = hidden()
    plain, scaled = (fm.estimate(outcome, arm, x, correction="boosted") for outcome in (y, 7 - 1e5 * y))
    np.testing.assert_allclose(scaled.means, 7 - 1e5 * plain.means, rtol=1e-7)


def test_boosted_scores_find_what_the_logit_misses():
    _, arm, x, _ = hidden(6000)
    truth = softmax(np.outer(np.tanh(x[:, 0] * x[:, 1]) + (x[:, 2] > 0.5) + 0.3 * x[:, 3], [0, 0.6, 1.2]), axis=1)
    boosted, logit = (fm.weight(arm, x, scores=scores).scores for scores in ("boosted", None))
    np.testing.assert_allclose(boosted.sum(1), 1)
    assert ((boosted - truth) ** 2).mean() < 0.5 * ((logit - truth) ** 2).mean()


class Memory:
    """It knows the rows that it saw, and nothing else."""

    def fit(self, x, y):
        self.seen = dict(zip(map(bytes, x), y, strict=True))

    def predict(self, x):
        return np.array([self.seen.get(bytes(row), 0.0) for row in x])


@pytest.mark.parametrize("make", [fm.match, fm.weight])
def test_a_regressor_is_copied_and_never_predicts_a_row_that_it_saw(make):
    y, arm, x = (np.concatenate([values, values]) for values in simulated(300))
    design, regressor = make(arm, x), Memory()
    effects = design.estimate(y, correction=regressor)
    np.testing.assert_allclose(effects.means, design.estimate(y, correction=None).means)
    assert not hasattr(regressor, "seen") and effects.options["correction"] == "Memory"
    learned, linear = (design.estimate(y, correction=model) for model in (LinearRegression(), "linear"))
    assert errors(learned, linear.means).max() < 0.5


def test_a_classifier_predicts_a_binary_outcome_by_its_probabilities():
    y, arm, x = simulated(900)
    learned, logistic = (fm.estimate(y > 1, arm, x, correction=model) for model in (LogisticRegression(), "logistic"))
    assert errors(learned, logistic.means).max() < 0.5
    with pytest.raises(fm.InputError, match="is a classifier"):
        fm.estimate(y, arm, x, correction=LogisticRegression())


def test_cross_fitting_restores_a_forests_balance():
    _, arm, x = simulated(1500, 2, confounding=1.2)
    forest = RandomForestClassifier(40, min_samples_leaf=5, max_features=None, random_state=0)
    inside, held = (
        fm.match(arm, x, reference=1, scores=forest, cross_fit=choice).balance() for choice in (False, True)
    )
    assert held.table.after.max() < 0.6 * inside.table.after.max()


def test_one_stray_weight_cannot_rule_a_boosted_estimate():
    y, arm, x = simulated(600, 2, confounding=0)
    chance = np.where(np.arange(600) == np.flatnonzero(arm == 0)[0], 1 - 1e-6, 0.5)
    design = fm.weight(arm, x, reference=1, scores=np.column_stack([1 - chance, chance]))
    boosted, linear = (design.estimate(y, model) for model in ("boosted", "linear"))
    assert abs(boosted.means[0] - y[arm == 0].mean()) < 0.5 and abs(linear.means[0]) > 100
    assert "1 of them" in " ".join(str(boosted).split())
    assert "times the targets" in linear.warnings[-1]


@pytest.mark.parametrize("arms", [1, 3])
def test_the_ridge_solves_its_penalised_least_squares(arms):
    rng = np.random.default_rng(0)
    z, y, arm = rng.standard_normal((90, 4)), rng.standard_normal(90), np.arange(90) % arms
    d, received = np.column_stack([np.ones(90), z]), arm[:, None] == np.arange(arms)
    ridge = Ridge(arms, 5)
    ridge.set_curvature(np.array([d[in_arm].T @ d[in_arm] for in_arm in received.T]))
    ridge._penalties = [3.0, 7.0]
    step = ridge.step((received * y[:, None]).T @ d, 1.0)
    wide = np.column_stack([received, z, *(z * in_arm[:, None] * (arms > 1) for in_arm in received.T)])
    solved = np.linalg.solve(wide.T @ wide + np.diag([0] * arms + [3] * 4 + [7] * 4 * arms), wide.T @ y)
    np.testing.assert_allclose((d * step[arm]).sum(1), wide @ solved)


def test_a_separated_logistic_correction_stays_a_risk_and_names_the_variable():
    rng = np.random.default_rng(0)
    table = {"dose": rng.standard_normal(240), "age": rng.standard_normal(240), "arm": np.arange(240) % 2}
    table["dose"][table["arm"] == 1] = (table["dose"] + 3 * np.sign(table["dose"]))[table["arm"] == 1]
    table["y"] = np.where(table["arm"] == 1, table["dose"] > 0, rng.random(240) < 0.5)
    effects = fm.estimate("y", "arm", ["dose", "age"], data=table, correction="logistic")
    assert effects.pairwise().std_error[0] < 0.3
    assert any("predicts some units perfectly" in text and "levels of 'dose'" in text for text in effects.warnings)


def test_an_uncorrected_estimate_warns_of_bias_but_not_of_chance():
    def warned(shift, seed):
        rng = np.random.default_rng(seed)
        arm = np.arange(900) % 3
        x = rng.standard_normal((900, 6)) + shift * (arm[:, None] == np.arange(6) % 3)
        effects = fm.estimate(
            x @ [3, -2, 1, 3, -2, 1] + rng.standard_normal(900), arm, x, method="covariates", correction=None
        )
        return any("biases the uncorrected" in text for text in effects.warnings)

    assert all(warned(0.7, seed) for seed in range(5))
    y, arm, x = zip(*(simulated(900, seed=seed, confounding=0.3) for seed in range(30)), strict=True)
    assert sum(bool(fm.estimate(*cohort, correction=None).warnings) for cohort in zip(y, arm, x, strict=True)) <= 4


@pytest.mark.parametrize("make", [fm.match, fm.weight])
def test_poor_balance_names_the_covariate(make):
    _, arm, x = simulated(2000, 2, confounding=0)
    x[:, 2] += 0.5 * arm
    blind = expit(x[:, [0]] * [-0.1, 0.1])
    with pytest.warns(fm.FastmatchWarning, match=r"Poor balance.* in 'x2' \(0\.\d\d\), so"):
        make(arm, x, scores=blind)


def test_the_scalar_variance_conditions_on_the_matched_score():
    rng, inside = np.random.default_rng(0), []
    for _ in range(150):
        x = rng.standard_normal((600, 2))
        scores = softmax(np.column_stack([np.zeros(600), 0.6 * x]), axis=1)
        arm = (np.log(scores) + rng.gumbel(size=(600, 3))).argmax(1)
        y = x @ [3, -2] + arm + rng.standard_normal(600)
        inside.append(
            fm.estimate(y, arm, x, scores=scores, method="scalar", correction=None).region().contains([-1, -2, -1])
        )
    assert np.mean(inside) > 0.9


def test_auto_stays_linear_and_warns_where_an_arm_is_too_small_to_boost():
    y, arm, x, _ = hidden(arms=2)
    arm[:9] = 2
    auto = fm.estimate(y, arm, x)
    assert_same_effects(auto, fm.estimate(y, arm, x, correction="linear"), 0)
    assert "fits badly" in auto.warnings[-1]
    with pytest.raises(fm.InputError, match="cross-fitting needs 10"):
        fm.estimate(y, arm, x, correction="boosted")
