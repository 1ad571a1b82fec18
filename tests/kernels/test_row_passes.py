import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import naive
from fastmatch_kernels.rows.checks import inside_box
from fastmatch_kernels.rows.logit import logit_scores, logit_sums
from fastmatch_kernels.rows.moments import arm_moments, arm_sums, quadratic_form_sums, weighted_grams
from fastmatch_kernels.rows.predict import predict, predict_with_own
from fastmatch_kernels.rows.tiles import TILE, group_arms, group_rows
from fastmatch_kernels.variance.influence import corrected_pulls, influence_gram, pulls


@st.composite
def blocks(draw):
    """Rows around the tile's edges, with duplicates, and arms that may be tiny or empty."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = draw(st.sampled_from([1, 2, 9, TILE - 1, TILE, TILE + 1, 700]))
    width, arms = draw(st.integers(1, 7)), draw(st.integers(2, 8))
    x = rng.standard_normal((rows, width)) + 3
    x = x[rng.integers(0, min(rows, 5), rows)] if draw(st.booleans()) else x
    arm = rng.choice(arms, rows, p=rng.dirichlet(np.full(arms, 0.5))).astype(np.int32)
    center = rng.standard_normal(width)
    return rng, x, arm, arms, center, naive.regressors(x, center)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12 * max(np.abs(expected).max(initial=0), 1))


@given(blocks())
def test_group_rows(block):
    _, _, arm, arms, _, _ = block
    order, starts = group_rows(arm, arms)
    assert list(order) == list(np.argsort(arm, kind="stable"))
    assert list(starts) == [(arm < w).sum() for w in range(arms + 1)]


@given(blocks())
def test_moments(block):
    rng, x, arm, arms, center, d = block
    weights, values = rng.standard_normal(len(x)), rng.standard_normal((len(x), 3))
    forms = rng.standard_normal((arms, d.shape[1], d.shape[1]))
    grams, low, high = arm_moments(x, arm, center, arms)
    weighted, sums = weighted_grams(x, arm, weights, center, arms, 1), arm_sums(x, arm, values, center, arms)
    linear, square = quadratic_form_sums(x, arm, weights, center, forms, None)
    for w in range(arms):
        own = arm == w
        close(grams[w], d[own].T @ d[own])
        assert list(low[w]) == list(d[own, 1:].min(0, initial=np.inf))
        assert list(high[w]) == list(d[own, 1:].max(0, initial=-np.inf))
        close(weighted[w], (d[own].T * weights[own]) @ d[own] * (w != 1))
        close(sums[w], values[own].T @ d[own])
        pair = np.array([np.einsum("ij,jk,ik->i", d[own], forms[w], d[own]), weights[own]])
        close(linear[w], pair @ d[own])
        close(square[w], pair @ pair.T)


@given(blocks())
def test_predictions(block):
    rng, x, arm, arms, center, d = block
    coefficients = rng.standard_normal((2 + arms, d.shape[1]))
    every, some, own = np.empty((len(x), 2 + arms)), np.empty((len(x), 2)), np.empty(len(x))
    predict(x, every, center, coefficients)
    predict_with_own(x, arm, some, own, center, coefficients)
    close(every, d @ coefficients.T)
    close(some, d @ coefficients[:2].T)
    close(own, (d * coefficients[2 + arm]).sum(1))
    assert len(np.unique(every, axis=0)) == len(np.unique(x, axis=0))


@given(blocks(), st.sampled_from([0.0, 0.1, 3.0, 1e4]))
def test_logit(block, scale):
    rng, x, arm, arms, center, d = block
    coefficients = scale * rng.standard_normal((arms, d.shape[1]))
    scores = np.empty((len(x), arms))
    logit_scores(x, scores, center, coefficients)
    np.testing.assert_allclose(scores, naive.logit_scores(d @ coefficients.T), rtol=1e-14, atol=2e-15 + 1e-13 * scale)
    assert len(np.unique(scores, axis=0)) <= len(np.unique(x, axis=0))
    found, expected = logit_sums(x, arm, center, coefficients[1:], True), naive.logit_sums(d, arm, coefficients[1:])
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


@given(blocks())
def test_inside_box(block):
    rng, x, _, _, center, d = block
    low, high = np.sort(d[rng.integers(0, len(x), 2), 1:], axis=0)
    inside = np.empty(len(x), np.int32)
    inside_box(x, inside, center, low, high)
    assert list(inside) == [all(low <= row) and all(row <= high) for row in d[:, 1:]]


@given(blocks(), st.integers(-1, 1), st.booleans())
def test_influence(block, reference, corrected):
    rng, x, arm, arms, center, d = block
    scores, fitted = rng.random((2, len(x), arms))
    direct, means, directions = rng.random(len(x)), rng.random(arms), rng.random((arms, arms - 1, d.shape[1]))
    received, target = arm[:, None] == np.arange(arms), (arm == reference) | (reference < 0)
    psi = received * direct[:, None] + corrected * target[:, None] * (fitted - means)
    psi += np.einsum("ik,ij,wkj->iw", (received - scores)[:, 1:], d, directions)
    fitted = fitted if corrected else np.empty((len(x), 0))
    close(influence_gram(x, arm, scores, fitted, direct, center, directions, means, reference), psi.T @ psi)


@given(blocks(), st.integers(-1, 1))
def test_pulls(block, reference):
    rng, x, arm, arms, _, _ = block
    (weights, y, tilt), (levels, scales) = rng.random((3, len(x))), rng.random((2, arms))
    fitted, received = rng.random((len(x), arms)), arm[:, None] == np.arange(arms)
    pull, sums = pulls(arm, weights, y, levels, scales)
    close(pull, weights * (y - levels[arm]) * scales[arm])
    close(sums, pull @ received)
    pull, direct, sums = corrected_pulls(arm, weights, y, fitted, tilt, reference)
    close(pull, weights * (y - fitted[received]))
    close(direct, (weights + tilt) * (y - fitted[received]))
    close(sums, pull @ received + fitted[(arm == reference) | (reference < 0)].sum(0))


def test_remembered_arms_follow_a_change_in_place():
    arm = np.array([1, 0, 1, 0], np.int32)
    assert list(group_arms(arm, 2)[0]) == [1, 3, 0, 2]
    arm[0] = 0
    assert list(group_arms(arm, 2)[0]) == [0, 1, 3, 2]
    assert list(group_arms(arm, 3)[1]) == [0, 3, 4, 4]
