"""Each row pass against its plain twin in NumPy."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import naive
from fastmatch_kernels.rows.checks import arm_squares, inside_box
from fastmatch_kernels.rows.curvature import KNEE, MEAN_ABSOLUTE, RAMP_SLOPE, Probes, curvature_sums
from fastmatch_kernels.rows.inverse_scores import inverse_score_sums
from fastmatch_kernels.rows.logit import logit_scores, logit_sums
from fastmatch_kernels.rows.moments import arm_moments, arm_sums, weighted_grams
from fastmatch_kernels.rows.predict import add_arm_predictions, own_arm_residuals, predict, predict_with_own_arm
from fastmatch_kernels.rows.products import scaled_with_products, side_by_side
from fastmatch_kernels.rows.resampled import sample_gram
from fastmatch_kernels.rows.tiles import TILE, group_arms, group_rows
from fastmatch_kernels.rows.totals import mark_totals
from fastmatch_kernels.rows.triples import triple_sums
from fastmatch_kernels.variance.contributions import SharedTerms, UnitTerms, contribution_products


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


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12 * max(np.abs(expected).max(initial=0), 1))


@given(blocks(), st.sampled_from([1, 5]))
def test_group_rows(block, spacing):
    arm, arms = block[2] * spacing, block[3] * spacing
    order, starts = group_rows(arm, arms)
    assert list(order) == list(np.argsort(arm, kind="stable"))
    assert list(starts) == [(arm < w).sum() for w in range(arms + 1)]


@given(blocks())
def test_moments(block):
    rng, x, arm, arms, center, d = block
    weights, values = rng.standard_normal(len(x)), rng.standard_normal((len(x), 3))
    grams, low, high = arm_moments(x, arm, center, arms)
    weighted, sums = weighted_grams(x, arm, weights, center, arms, 1), arm_sums(x, arm, values, center, arms)
    for w in range(arms):
        in_arm = arm == w
        close(grams[w], d[in_arm].T @ d[in_arm])
        assert list(low[w]) == list(d[in_arm, 1:].min(0, initial=np.inf))
        assert list(high[w]) == list(d[in_arm, 1:].max(0, initial=-np.inf))
        close(weighted[w], (d[in_arm].T * weights[in_arm]) @ d[in_arm] * (w != 1))
        close(sums[w], values[in_arm].T @ d[in_arm])
        close(arm_squares(arm, weights, arms)[w], weights[in_arm] @ weights[in_arm])


@given(blocks())
def test_sample_gram(block):
    rng, _, _, _, _, d = block
    sample = rng.integers(len(d), size=len(d))
    close(sample_gram(d[:, 1:].T.copy(), sample), d[sample].T @ d[sample])


@given(blocks())
def test_curvature_sums(block):
    rng, x, arm, arms, center, d = block
    residuals = rng.standard_normal(len(x))
    means, scales, square_weights = rng.standard_normal((3, arms, x.shape[1]))
    forms = rng.standard_normal((arms, d.shape[1], d.shape[1]))
    probes = Probes(center, means, scales, forms, square_weights, floors=rng.random(arms))
    sums = curvature_sums(x, arm, residuals, probes, skipped=1)
    for w in range(arms):
        in_arm = (arm == w) & (w != 1)
        e = residuals[in_arm]
        v = np.maximum(e**2, probes.floors[w])
        all_terms = np.einsum("ij,jk,ik->i", d[in_arm], forms[w], d[in_arm])
        h = np.array([all_terms, (d[in_arm, 1:] - means[w]) ** 2 @ square_weights[w]])
        close(sums.probe_times_residual[w], h @ e)
        close(sums.probe_squares[w], (h * h).sum(1))
        close(sums.probe_times_regressors[w], h @ d[in_arm])
        close(sums.noise[w], [v.sum()] * 2)
        close(sums.noise_times_probe[w], h @ v)
        close(sums.noise_times_probe_squares[w], h**2 @ v)
        z = (d[in_arm, 1:] - means[w]) * scales[w]
        close(np.triu(sums.product_scores[w]), np.triu((z.T * e) @ z))
        close(np.triu(sums.product_variances[w]), np.triu((z.T**2 * v) @ z**2))
        bends = np.array([np.abs(z) - MEAN_ABSOLUTE, np.clip(z, -KNEE, KNEE) - RAMP_SLOPE * z])
        close(sums.bend_scores[w], e @ bends)
        close(sums.bend_variances[w], v @ bends**2)


@given(blocks())
def test_scaled_with_products(block):
    rng, x, _, _, center, d = block
    scale = rng.random(x.shape[1])
    first, second = rng.integers(0, x.shape[1], (2, 5))
    z = d[:, 1:] * scale
    close(scaled_with_products(x, center, scale, first, second), np.hstack([z, z[:, first] * z[:, second]]))


def test_the_bends_have_no_line_left_in_them():
    assert abs(norm.expect(abs) - MEAN_ABSOLUTE) < 5e-4
    assert abs(norm.expect(lambda z: z * np.clip(z, -KNEE, KNEE)) - RAMP_SLOPE) < 5e-4


@given(blocks())
def test_predictions(block):
    rng, x, arm, arms, center, d = block
    coefficients = rng.standard_normal((2 + arms, d.shape[1]))
    every, some, own_arm = np.empty((len(x), 2 + arms)), np.empty((len(x), 2)), np.empty(len(x))
    predict(x, every, center, coefficients)
    predict_with_own_arm(x, arm, some, own_arm, center, coefficients)
    close(every, d @ coefficients.T)
    close(some, d @ coefficients[:2].T)
    close(own_arm, (d * coefficients[2 + arm]).sum(1))
    assert len(np.unique(every, axis=0)) == len(np.unique(x, axis=0))
    assert list(own_arm_residuals(arm, own_arm, every)) == [own_arm[row] - every[row, w] for row, w in enumerate(arm)]
    by_arm, added = rng.standard_normal((arms, 2, d.shape[1])), np.empty((len(x), 2))
    for scale in (own_arm, own_arm[:0]):
        add_arm_predictions(x, arm, scale, some, added, center, by_arm)
        close(added, some + np.einsum("ij,ikj->ik", d, by_arm[arm]) * (scale[:, None] if len(scale) else 1))


@given(blocks(), st.sampled_from([0.0, 0.1, 3.0, 1e4]))
def test_logit(block, scale):
    rng, x, arm, arms, center, d = block
    coefficients = scale * rng.standard_normal((arms, d.shape[1]))
    scores = np.empty((len(x), arms))
    logit_scores(x, scores, center, coefficients)
    np.testing.assert_allclose(scores, naive.logit_scores(d @ coefficients.T), rtol=1e-14, atol=2e-15 + 1e-13 * scale)
    assert len(np.unique(scores, axis=0)) <= len(np.unique(x, axis=0))
    for weights in (np.empty(0), rng.random(len(x))):
        actual = logit_sums(x, arm, weights, center, coefficients[1:], 1)
        expected = naive.logit_sums(d, arm, coefficients[1:], weights if len(weights) else 1.0)
        for actual_part, expected_part in zip(actual, expected, strict=True):
            np.testing.assert_allclose(actual_part, expected_part, rtol=1e-9, atol=1e-9)


@given(blocks(), st.integers(2, 6))
def test_sampled_information_weights_each_tile_by_the_rows_that_it_stands_for(block, stride):
    rng, x, arm, arms, center, d = block
    coefficients = rng.standard_normal((arms - 1, d.shape[1]))
    multiples = np.zeros(len(x))
    for start in range(0, len(x), stride * TILE):
        multiples[start : start + TILE] = len(x[start : start + stride * TILE]) / len(x[start : start + TILE])
    _, gradient, information = logit_sums(x, arm, np.empty(0), center, coefficients, stride)
    np.testing.assert_allclose(gradient, naive.logit_sums(d, arm, coefficients, 1.0)[1], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(information, naive.logit_sums(d, arm, coefficients, multiples)[2], rtol=1e-9, atol=1e-9)
    assert not logit_sums(x, arm, np.empty(0), center, coefficients, 0)[2].size


@given(blocks(), st.sampled_from([None, 1]), st.booleans(), st.sampled_from([1.0, 500.0]))
def test_inverse_score_sums(block, reference, is_weighted, scale):
    rng, x, arm, arms, _, _ = block
    logits, residuals = scale * rng.standard_normal((len(x), arms)), rng.standard_normal(len(x))
    sampling = rng.random(len(x)) if is_weighted else np.empty(0)
    inverse_scores = 1 + np.exp(np.minimum(-logits, 200))
    weights = inverse_scores[np.arange(len(x)), arm] * (sampling if is_weighted else 1)
    weights /= 1 if reference is None else inverse_scores[:, reference]
    expected = [np.bincount(arm, values, arms) for values in (weights, weights**2, residuals**2)]
    np.testing.assert_allclose(inverse_score_sums(logits, arm, sampling, residuals, reference), expected, rtol=1e-11)


@given(blocks(), st.sampled_from(["none", "of its arm", "of the cohort"]))
def test_mark_totals(block, total):
    _, x, arm, arms, center, _ = block
    if total != "none":
        x[0, 0] = x[1:, 0][(arm[1:] == arm[0]) | (total == "of the cohort")].sum()

    def is_total(maximum, values):
        return abs(values.sum() - 2 * maximum) < 1e-6 * maximum and values @ values < 1.125 * maximum**2

    expected = np.zeros((arms, x.shape[1]), bool)
    for w in np.unique(arm):
        for column, values in enumerate(x.T):
            maximum = values[arm == w].max()
            expected[w, column] = is_total(maximum, values[arm == w]) or is_total(maximum, values)
    grams, _, high = arm_moments(x, arm, center, arms)
    marks = np.empty(high.shape, np.int32)
    assert mark_totals(grams, high, center, marks) == expected.sum()
    np.testing.assert_array_equal(marks, expected)
    assert expected[arm[0], 0] or total != "of the cohort" or len(x) < TILE


@given(blocks())
def test_triple_sums(block):
    rng, x, _, _, center, d = block
    residuals, sd = rng.standard_normal(len(x)), rng.uniform(0.5, 2, x.shape[1])
    sums, variances = triple_sums(x, residuals, center, sd)
    assert sums.shape == variances.shape == (x.shape[1],) * 3
    for triple in itertools.combinations(range(x.shape[1]), 3):
        terms = residuals * (d[:, 1:] / sd)[:, triple].prod(1)
        np.testing.assert_allclose([sums[triple], variances[triple]], [terms.sum(), terms @ terms], atol=1e-8)


@given(st.integers(0, 20), st.integers(0, 3))
def test_side_by_side(width, added):
    x, columns = np.arange(5.0 * width).reshape(5, width), -np.arange(5.0 * added).reshape(5, added)
    np.testing.assert_array_equal(side_by_side(x, columns), np.hstack([x, columns]))


@given(blocks())
def test_inside_box(block):
    rng, x, _, _, center, d = block
    low, high = np.sort(d[rng.integers(0, len(x), 2), 1:], axis=0)
    inside = np.empty(len(x), np.int32)
    inside_box(x, inside, center, low, high)
    assert list(inside) == [all(low <= row) and all(row <= high) for row in d[:, 1:]]


@given(blocks(), st.integers(1, 3), st.booleans(), st.booleans())
def test_contributions(block, groups, corrected, design_is_fitted):
    rng, x, arm, arms, center, d = block
    equations = (arms - 1) * design_is_fitted
    fitted, target, levels = rng.random((len(x), arms)), rng.random(len(x)), rng.random((groups, arms))
    residuals, group = rng.random((len(x), groups)), rng.integers(0, groups, len(x), np.int32)
    design_residuals, directions = rng.random((len(x), equations)), rng.random((groups * arms, equations, d.shape[1]))
    received = arm[:, None] == np.arange(arms)
    parts = [
        received * residuals[:, [g]] + corrected * (target * (group == g))[:, None] * (fitted - levels[g])
        for g in range(groups)
    ]
    phi = np.hstack(parts) + np.einsum("ik,ij,wkj->iw", design_residuals, d, directions)
    fitted = fitted if corrected else np.empty((len(x), 0))
    units = UnitTerms(arm, group if groups > 1 else group[:0], target, fitted, residuals, design_residuals)
    shared, by_unit = SharedTerms(center, levels, directions.reshape(-1, d.shape[1])), np.empty(phi.shape)
    close(contribution_products(x, units, shared, np.empty((len(x), 0))), phi.T @ phi)
    contribution_products(x, units, shared, by_unit)
    close(by_unit, phi)


def test_remembered_arms_follow_a_change_in_place():
    arm = np.array([1, 0, 1, 0], np.int32)
    assert list(group_arms(arm, 2)[0]) == [1, 3, 0, 2]
    arm[0] = 0
    assert list(group_arms(arm, 2)[0]) == [0, 1, 3, 2]
    assert list(group_arms(arm, 3)[1]) == [0, 3, 4, 4]
