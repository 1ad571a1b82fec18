"""The small algebra of the check of fit, against its definitions on the units."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import naive
from fastmatch_kernels.rows.curvature import ALL_TERMS, SQUARES, Probes, curvature_sums
from fastmatch_kernels.rows.probe_algebra import chi_squares, weigh_imbalance

seeds, widths = st.integers(0, 2**32), st.integers(1, 5)


@given(seeds, widths)
def test_the_imbalance_in_a_probe_is_its_sum_over_the_targets_less_that_over_the_donors(seed, width):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((30, width)) + 2
    d = naive.regressors(x)
    net_weights = rng.standard_normal((2, 30))  # for each arm: a unit's weight as a target, less its L
    gaps = np.array([(d.T * weights) @ d for weights in net_weights])
    forms = rng.standard_normal(gaps.shape)
    means, precisions, totals = rng.standard_normal((2, width)), rng.random((2, width)), np.array([7.0, 11.0])

    square_weights, imbalance = weigh_imbalance(gaps, forms, means, precisions, totals)
    for arm, weights in enumerate(net_weights):
        squared_distances = (x - means[arm]) ** 2
        squared_z = squared_distances * precisions[arm] / totals[arm]
        probe = squared_z @ (weights @ squared_z)
        np.testing.assert_allclose(squared_distances @ square_weights[arm], probe, atol=1e-9)
        np.testing.assert_allclose(imbalance[arm, SQUARES], weights @ probe, atol=1e-9)
        np.testing.assert_allclose(imbalance[arm, ALL_TERMS], weights @ (d @ forms[arm] * d).sum(1), atol=1e-9)


@given(seeds, widths)
def test_chi_squares_are_zero_without_variance(seed, width):
    rng = np.random.default_rng(seed)
    x, arm = rng.standard_normal((40, width)), np.arange(40, dtype=np.int32) % 3
    zeros, ones = np.zeros((3, width)), np.ones((3, width))
    probes = Probes(np.zeros(width), zeros, ones, np.zeros((3, width + 1, width + 1)), ones, np.ones(3))
    sums = curvature_sums(x, arm, rng.standard_normal(40), probes, skipped=1)

    results = chi_squares(sums)
    with np.errstate(invalid="ignore"):
        products = np.nan_to_num(sums.product_scores**2 / sums.product_variances)
        bends = np.nan_to_num(sums.bend_scores**2 / sums.bend_variances)
    np.testing.assert_allclose(results.products, products)
    np.testing.assert_allclose(results.bends, bends)
    np.testing.assert_allclose(results.largest, np.maximum(products.max((1, 2)), bends.max((1, 2))))
    assert list(results.largest > 0) == [True, False, True]
