"""Each threshold of the designs' and the estimators' warnings, with a case on either side of it."""

import numpy as np
import pytest

import fastmatch as fm
from fastmatch.design.matching.diagnostics import recall_warnings

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def codes(result):
    return {warning.code for warning in result.warnings}


def two_arms(size, shift=0.0, seed=0):
    """An arm, and a covariate whose arms' means are exactly `shift` standard deviations apart. Then noise."""
    rng = np.random.default_rng(seed)
    arm, x = np.repeat([0, 1], size), rng.standard_normal((2, size))
    x = (x - x.mean(1, keepdims=True)) / x.std(1, ddof=1, keepdims=True)
    return arm, x.ravel() + shift * arm, rng.standard_normal(2 * size)


def unweighted(arm, x, **options):
    """A design that changes nothing, since every unit has the same score."""
    return fm.weight(arm, x, scores=np.full((len(arm), 2), 0.5), **options)


@pytest.mark.parametrize(
    ("size", "shift", "warns"),
    [(5000, 0.24, False), (5000, 0.26, True), (50, 0.38, False), (50, 0.41, True)],
    ids=["small", "large", "within chance", "beyond chance"],
)
def test_poor_balance(size, shift, warns):
    arm, x, noise = two_arms(size, shift)
    assert ("poor-balance" in codes(unweighted(arm, x).estimate(noise))) == warns


@pytest.mark.parametrize(("shift", "warns"), [(0.1, False), (0.5, True)])
def test_poor_balance_in_a_subgroup(shift, warns):
    arm, x, noise = two_arms(4000)
    group = np.arange(len(arm)) % 2
    result = unweighted(arm, x + shift * arm * (2 * group - 1)).estimate(noise, by=group)
    assert codes(result) & {"poor-balance", "poor-subgroup-balance"} == ({"poor-subgroup-balance"} if warns else set())


@pytest.mark.parametrize(
    ("size", "heavy_units", "warns"),
    [
        (2000, 39, True),
        (2000, 41, False),
        (500, 19, True),
        (500, 21, False),
        (100, 9, True),
        (100, 11, False),
        (20, 3, True),
        (20, 5, False),
    ],
)
def test_small_effective_size(size, heavy_units, warns):
    arm, x, noise = two_arms(size)
    weights = np.where((arm == 1) | (np.arange(2 * size) < heavy_units), 1, 1e-6)
    assert ("small-effective-size" in codes(unweighted(arm, x, sampling_weights=weights).estimate(noise))) == warns


@pytest.mark.parametrize(("share_outside", "warns"), [(0.24, False), (0.27, True)])
def test_poor_overlap(share_outside, warns):
    targets = np.linspace(0, 1, 2000)
    x = np.concatenate([targets, targets * (1 - share_outside)])
    effects = fm.estimate(np.sin(np.arange(4000)), np.repeat([0, 1], 2000), x, reference=0)
    assert ("poor-overlap" in codes(effects)) == warns


@pytest.mark.parametrize(("share_outside", "warns"), [(0.34, False), (0.37, True)])
def test_a_third_arm_may_leave_more_targets_outside(share_outside, warns):
    targets = np.linspace(0, 1, 2000)
    x = np.concatenate([targets, targets * (1 - share_outside), targets])
    assert (
        "poor-overlap" in codes(fm.estimate(np.sin(np.arange(6000)), np.arange(6000) // 2000, x, reference=0))
    ) == warns


@pytest.mark.parametrize(("donors", "share_outside", "warns"), [(29, 0.4, False), (29, 0.5, True), (5, 0.7, True)])
def test_a_small_arm_may_leave_more_targets_outside_but_not_most(donors, share_outside, warns):
    x = np.concatenate([np.linspace(0, 1, 2000), np.linspace(0, 1 - share_outside, donors)])
    effects = fm.estimate(np.sin(np.arange(len(x))), np.repeat([0, 1], [2000, donors]), x, reference=0, correction=None)
    assert ("poor-overlap" in codes(effects)) == warns


@pytest.mark.parametrize(("size", "warns"), [(9, True), (10, False)])
def test_few_units(size, warns):
    arm, x, noise = two_arms(size)
    assert ("few-units" in codes(unweighted(arm, x).estimate(noise))) == warns


@pytest.mark.parametrize(("targets", "warns"), [(9, True), (10, False)])
def test_few_targets_in_a_subgroup(targets, warns):
    arm, x, noise = two_arms(100)
    result = unweighted(arm, x, reference=0).estimate(noise, by=np.arange(200) % 100 < targets)
    assert ("few-units" in codes(result[True])) == warns


@pytest.mark.parametrize(("clusters", "warns"), [(49, True), (50, False)])
def test_few_clusters(clusters, warns):
    arm, x, noise = two_arms(500)
    assert ("few-clusters" in codes(unweighted(arm, x).estimate(noise, clusters=np.arange(1000) % clusters))) == warns


@pytest.mark.parametrize(
    ("shift", "slope", "warns"),
    [(0.2, 0.09, False), (0.2, 0.15, True), (0.055, 5, False), (0.07, 5, True)],
    ids=["slight", "material", "within chance", "beyond chance"],
)
def test_bias_of_an_uncorrected_estimate(shift, slope, warns):
    """The difference has a standard error of 0.032 √(1 + slope²), and a linear correction moves it by shift × slope."""
    arm, x, noise = two_arms(2000, shift)
    regressors = np.column_stack([1 - arm, arm, x * (1 - arm), x * arm])
    noise -= regressors @ np.linalg.lstsq(regressors, noise, rcond=None)[0]
    assert ("uncorrected-bias" in codes(unweighted(arm, x).estimate(slope * x + noise))) == warns


@pytest.mark.parametrize(("score", "warns"), [(0.26, False), (0.24, True)])
def test_excessive_weights(score, warns):
    arm, x, noise = two_arms(200)
    effects = fm.weight(arm, x, scores=np.tile([1 - score, score], (400, 1))).estimate(noise, "linear")
    assert ("excessive-weights" in codes(effects)) == warns


@pytest.mark.parametrize(("weight", "is_capped"), [(39, False), (41, True)])
def test_weights_are_capped_under_a_cross_fitted_model(weight, is_capped):
    """With 400 units in each of two arms, the cap is √400 times the due mean of 2."""
    arm, x, noise = two_arms(400)
    scores = np.full((800, 2), 0.5)
    scores[0] = 1 / weight, 1 - 1 / weight
    assert (
        "were cut to that: 1 of them" in str(fm.weight(arm, x, scores=scores).estimate(noise, "boosted"))
    ) == is_capped


def test_low_recall():
    assert [len(recall_warnings(recall)) for recall in (0.89, 0.9, None)] == [1, 0, 0]
