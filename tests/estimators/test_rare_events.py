"""Risks of few events, from a cohort to a result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import fastmatch as fm
from clusters import partitioned
from cohorts import assert_same_effects, simulated
from fastmatch.estimators.pooled_logistic import event_probabilities
from fastmatch.results.access import analysis_of
from fastmatch_kernels.threads import SERIAL

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def rare(rows=1500, arms=3, risk=0.02, seed=0):
    _, arm, x = simulated(rows, arms=arms, columns=3, seed=seed)
    return (np.random.default_rng(seed).random(rows) < special.expit(np.log(risk) + x[:, 0])) * 1, arm, x


def codes(effects):
    return {message.code for message in (*effects.notes, *effects.warnings)}


def test_the_pooled_model_maximises_its_penalised_likelihood():
    y, arm, x = rare()
    centred = x - x.mean(0)
    whitened = centred @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T))).T
    terms = np.column_stack([np.eye(3)[arm], whitened])
    offset = np.log((y.sum() + 0.5) / (len(y) - y.sum() + 0.5))
    precision = np.array([1, 1, 1, 3, 3, 3]) / 4

    def gradient(theta):
        return terms.T @ (y - special.expit(offset + terms @ theta)) - precision * theta

    expected = special.expit(offset + terms @ optimize.root(gradient, np.zeros(6)).x)
    assert_allclose(event_probabilities(fm.match(arm, x)._design.cohort, y * 1.0, SERIAL), expected, rtol=1e-6)


def test_the_variance_is_at_least_that_of_the_model():
    y, arm, x = rare()
    design = fm.match(arm, x)
    effects, weights = design.estimate(y, correction=None), design.weights
    chance = event_probabilities(design._design.cohort, y * 1.0, SERIAL)
    events, others = np.bincount(arm, weights * chance), np.bincount(arm, weights * (1 - chance))
    trials = events * others / np.bincount(arm, weights**2 * chance * (1 - chance))
    assert (np.diag(effects.covariance) >= effects.means * (1 - effects.means) / trials * (1 - 1e-9)).all()
    assert_allclose(analysis_of(effects).effective_trials, trials, rtol=0.5)
    chosen_noise = design.estimate(y, correction=None, variance_matches=4)
    assert np.trace(chosen_noise.covariance) < np.trace(effects.covariance)


@pytest.mark.parametrize(("events", "is_small"), [(22, True), (28, False), (478, True)])
def test_small_counts_begin_under_25_effective_events(events, is_small):
    x = np.tile(np.random.default_rng(0).normal(size=500), 2)
    y = np.tile(np.arange(500) < events, 2)
    effects = fm.weight(np.repeat([0, 1], 500), x).estimate(y)
    assert ("small-counts" in codes(effects)) == is_small
    assert effects.to_json().startswith('{"format": 3') == is_small
    row = effects.contrast({0: 1}).iloc[0]
    assert (row.upper - row.estimate != pytest.approx(row.estimate - row.lower)) == is_small


@pytest.mark.parametrize("correction", ["auto", "logistic", "boosted", None])
def test_a_ratio_never_divides_by_the_corrections_residue(correction):
    _, arm, x = simulated(1500, arms=2, columns=3)
    arm = arm * (np.arange(1500) % 4 == 0)
    design = fm.match(arm, x, reference=1, replace=False)
    y = np.zeros(1500)
    y[np.flatnonzero(arm == 1)[:2]] = 1
    y[np.flatnonzero(design.weights == 0)[:9]] = 1
    effects = design.estimate(y, correction=correction)
    assert (effects.means[0], analysis_of(effects).events) == (0, (0, 2))
    assert effects.ratios(baseline=0).lower[0] < 1
    assert "constant-outcome" in codes(effects)


def test_a_count_that_no_donor_has_gives_no_ratio():
    _, arm, x = simulated(600, arms=2, columns=3)
    design = fm.match(arm, x, reference=1)
    effects = design.estimate(np.where((design.weights == 0) | (arm == 1), np.arange(600) % 4, 0), correction="linear")
    assert effects.means[0] == 0
    assert "correction-set-aside" in codes(effects)
    with pytest.raises(fm.InputError, match="above 0"):
        effects.ratios()


def test_a_corrected_risk_below_zero_is_set_aside():
    x = np.concatenate([np.linspace(0, 3, 300), np.linspace(2.5, 5, 100)])
    y = (x < 1) | (np.arange(400) == 270) | (np.arange(400) % 50 == 0)
    design = fm.match(np.repeat([0, 1], [300, 100]), x, reference=1, matches=3)
    effects = design.estimate(y, correction="linear")
    assert design.estimate(y * 2 - 1, correction="linear").means[0] < -1
    assert effects.means[0] == pytest.approx(np.average(y[:300], weights=design.weights[:300]))
    assert "correction-set-aside" in codes(effects)


@pytest.mark.parametrize(
    "options", [{"variance": "published"}, {"variance": "homoskedastic"}, {"variance": "sample", "variance_matches": 0}]
)
def test_published_variances_keep_their_intervals_and_warn(options):
    effects = fm.estimate(*rare(), **options)
    row = effects.pairwise().iloc[0]
    assert row.upper - row.estimate == pytest.approx(row.estimate - row.lower)
    assert "few-events" in codes(effects)


@pytest.mark.parametrize("make", [fm.match, fm.weight])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("option", [None, "clusters", "by"])
def test_every_bound_is_a_risk_whatever_the_order_scale_and_names(make, weighted, option):
    y, arm, x = rare(risk=0.006)
    groups = {"clusters": np.arange(1500) // 15, "by": np.arange(1500) % 2}
    sampling = 1.0 + np.arange(1500) % 3

    def estimate(rows, arm, scale):
        design = make(arm[rows], x[rows] * scale, sampling_weights=sampling[rows] * scale if weighted else None)
        result = design.estimate(y[rows], correction="linear", **({option: groups[option][rows]} if option else {}))
        return result[0] if option == "by" else result

    risks = estimate(np.arange(1500), arm, 1).contrast(np.eye(3))
    assert ((risks.lower >= 0) & (risks.lower <= risks.estimate) & (risks.estimate < risks.upper)).all()
    reordered = estimate(np.arange(1500)[::-1], 2 - arm, 1000).contrast(np.eye(3)[::-1])
    assert_allclose(reordered.iloc[:, 1:], risks.iloc[:, 1:], rtol=1e-5, atol=1e-9)


def test_clusters_of_events_widen_the_interval():
    _, arm, x = rare(arms=2)
    household = arm * 1000 + np.arange(1500) // 12
    y = household % 25 == 3
    design = fm.match(arm, x)
    alone, clustered = (design.estimate(y, correction="linear", clusters=ids).pairwise() for ids in (None, household))
    assert clustered.upper[0] - clustered.lower[0] > 1.5 * (alone.upper[0] - alone.lower[0])


def test_a_partitioned_table_gives_the_same():
    y, arm, x = rare()
    frame = pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=y, arm=arm)
    parted, whole = (fm.estimate("y", "arm", ["a", "b", "c"], data=data) for data in (partitioned(frame), frame))
    assert_same_effects(parted, whole)
    assert str(parted) == str(whole)


def test_the_summary_shows_what_each_risk_rests_on():
    y, arm, x = rare()
    design = fm.match(arm, x, reference=0)
    table = design.estimate(y).summary().tables[0][1]
    assert table["events"].tolist() == [str(count) for count in np.bincount(arm[(y == 1) & (design.weights > 0)])]
    assert table["effective_size"].tolist() == [f"{size:,.0f}" for size in design.balance().effective_sizes]
