"""The variance that counts the fit of the scores, against loops over units."""

import numpy as np
import pytest
from scipy.special import softmax

import fastmatch as fm
import naive
from cohorts import simulated

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
OPTIONS = {"method": "scalar", "correction": None, "variance": "estimated-scores"}


def plain_covariance(y, arm, x, reference, neighbours):
    match, linear, d = naive.Match(arm, x, reference, "scalar"), naive.predictors(x, arm), naive.regressors(x)
    arms, chances, spread = match.arms, softmax(linear, axis=1), np.zeros((len(y), match.arms))
    imputed = match.imputed(y, spread)
    spread[list(match.donors)] = imputed - imputed.mean(0)
    gradient = np.array([np.kron((np.eye(arms)[w] - r)[1:], row) for w, r, row in zip(arm, chances, d, strict=True)])
    information = sum(
        np.kron((np.diag(r) - np.outer(r, r))[1:, 1:], np.outer(row, row)) for r, row in zip(chances, d, strict=True)
    )
    known, crossed = spread.T @ spread, spread.T @ gradient * (reference is not None)
    moved = np.zeros_like(crossed)
    for unit in np.flatnonzero(arm != reference):
        w, pool, use = arm[unit], np.flatnonzero(arm == arm[unit]), match.weights[unit]
        line = match.logits[:, w] if reference is None else linear[:, reference] - linear[:, w]
        near = pool[naive.nearest((line[pool] - line[unit]) ** 2, neighbours + 1, slack=1e-20)]
        local = (y[near] - y[near].mean()) / (len(near) - 1)  # times any column, its covariance with Y
        known[w, w] += (use**2 - match.squares[unit]) * local @ y[near]
        crossed[w] += use * local @ gradient[near]
        if reference is not None:
            moved[w] += use * np.kron((np.eye(arms)[reference] - np.eye(arms)[w])[1:], local @ d[near])
        elif arms > 2:
            shared = np.outer(np.eye(arms)[w], (use - 1) * local @ spread[near] * (np.arange(arms) != w))
            known += shared + shared.T
    moved, inverse = -crossed if reference is None else moved, np.linalg.inv(information)
    return (known + (moved + crossed) @ inverse @ (moved + crossed).T - crossed @ inverse @ crossed.T) / len(
        imputed
    ) ** 2


@pytest.mark.parametrize("reference", [None, 1])
@pytest.mark.parametrize(("arms", "tied", "neighbours"), [(2, False, 2), (3, True, None), (4, False, None)])
def test_the_covariance_is_the_plain_one(arms, tied, neighbours, reference):
    y, arm, x = simulated(300, arms, 3, 1, tied)
    effects = fm.estimate(y, arm, x, reference=reference, variance_matches=neighbours, **OPTIONS)
    np.testing.assert_allclose(effects.covariance, plain_covariance(y, arm, x, reference, neighbours or 4), rtol=1e-7)


@pytest.mark.parametrize("reference", [None, 0])
def test_the_standard_error_is_the_spread_of_the_estimates_and_the_joint_one_is_not(reference):
    rng, rows = np.random.default_rng(5), []
    for _ in range(150):
        x = rng.uniform(-2, 2, (600, 2))
        arm = 1 * (rng.logistic(size=600) < 0.5 * x[:, 0])
        y, design = 2 * x[:, 1] + rng.standard_normal(600), fm.match(arm, x, reference=reference)
        both = [design.estimate(y, correction=None, variance=own) for own in ("estimated-scores", "joint")]
        rows.append([np.diff(both[0].means)[0] ** 2, *(own.covariance @ [1, -1] @ [1, -1] for own in both)])
    spread, allowed, joint = np.sqrt(np.mean(rows, axis=0))
    assert 0.87 < allowed / spread < 1.15 < 1.3 < joint / spread


def test_an_allowance_that_leaves_no_variance_is_left_out_with_a_warning():
    found = []
    for seed in range(12):
        _, arm, x = simulated(40, 2, 4, seed)
        found.append(fm.estimate(x.sum(1), arm, x, **OPTIONS))
    assert any("so it was left out" in " ".join(own.warnings) for own in found)
    assert all(np.linalg.eigvalsh(own.covariance)[0] > 0 for own in found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "auto"}, "pass correction=None"),
        ({"method": "gps"}, "derived for method='scalar'"),
        ({"replace": False, "reference": 0}, "with replacement"),
        ({"caliper": 1}, "without caliper or exact"),
        ({"scores": np.full((240, 3), 1 / 3)}, "built-in logit"),
        ({"by": np.arange(240) % 2}, "cannot take by="),
        ({"clusters": np.arange(240) // 2}, "cannot take clusters="),
        ({"sampling_weights": np.arange(1, 241)}, "cannot take sampling_weights="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fm.InputError, match=message):
        fm.estimate(*simulated(), **OPTIONS | options)
