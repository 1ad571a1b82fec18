"""Whitening, orthonormal terms and small solves, against their plain twins in NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import naive
from fastmatch.algebra import cholesky, eigen, solve
from fastmatch.data.moments import Moments
from fastmatch.data.rows import MemoryRows
from fastmatch_kernels.rows.checks import mark_varying
from fastmatch_kernels.rows.coordinates import orthonormalise
from fastmatch_kernels.threads import SERIAL


@given(st.integers(0, 2**32), st.sampled_from([3, 8, 200]), st.integers(1, 5))
def test_coordinates_with_constant_and_duplicate_columns(seed, rows, width):
    rng = np.random.default_rng(seed)
    x, arm = rng.standard_normal((rows, width)), (np.arange(rows) % 3).astype(np.int32)
    x = np.column_stack([x, x[:, 0] * 1e6, np.full(rows, 0.1)])
    moments = Moments(MemoryRows(x), arm, 3, x[0], SERIAL)
    np.testing.assert_allclose(moments.covariance, np.cov((x - x[0]).T), rtol=1e-7)
    np.testing.assert_allclose(moments.mean, (x - x[0]).mean(0))
    np.testing.assert_allclose(moments.sd, (x - x[0]).std(0, ddof=1))
    np.testing.assert_array_equal([moments.lowest, moments.highest], [x.min(0) - x[0], x.max(0) - x[0]])
    variances = np.array([x[arm == w].var(0) * (np.ptp(x[arm == w], axis=0) > 0) for w in range(3)])
    np.testing.assert_allclose(moments.arm_means, [(x - x[0])[arm == w].mean(0) for w in range(3)])
    np.testing.assert_allclose(moments.arm_variances, variances, rtol=1e-6)
    np.testing.assert_allclose(moments.arm_precisions * variances, variances > 0, rtol=1e-6)
    assert not moments.arm_precisions[variances == 0].any()
    whitened, rank = (naive.regressors(x, x[0]) @ moments.basis)[:, 1:], min(width, rows - 1)
    np.testing.assert_allclose(whitened.T @ whitened / (rows - 1), np.eye(rank), atol=1e-7)
    for w, (mean, scatter) in enumerate(zip(*moments.by_arm, strict=True)):
        arm_rows, factor = whitened[arm == w], np.zeros((rank + 1, rank + 1))
        np.testing.assert_allclose(mean, arm_rows.mean(0), atol=1e-9)
        np.testing.assert_allclose(scatter, (arm_rows - mean).T @ (arm_rows - mean), atol=1e-7)
        assert orthonormalise(*eigen(scatter), mean, float(len(arm_rows)), factor) == min(rank + 1, len(arm_rows))
        d = naive.regressors(arm_rows)
        np.testing.assert_allclose(d @ factor @ factor.T @ d.T, d @ np.linalg.pinv(d), atol=1e-6)


@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([0.0, 1.0])), min_size=1))
def test_mark_varying(rows):
    arm, values = map(np.array, zip(*rows, strict=True))
    first, varies = np.zeros((2, 3), np.int32)
    expected = [len(set(values[arm == w])) > 1 for w in range(3)]
    assert mark_varying(arm.astype(np.int32), values, first, varies) == expected.count(False)
    assert list(varies) == expected


@given(st.integers(0, 2**32), st.integers(1, 40))
def test_solve(seed, size):
    rng = np.random.default_rng(seed)
    half, right = rng.standard_normal((size, 2 * size + 5)), rng.standard_normal((size, 3))
    for side in (right, right[:, 0]):
        np.testing.assert_allclose(
            solve(cholesky(half @ half.T), side), np.linalg.solve(half @ half.T, side), atol=1e-10
        )
    assert cholesky(-half @ half.T) is None


@given(st.integers(0, 2**32), st.integers(1, 40))
def test_a_shifted_matrix_has_a_factor_only_below_its_least_eigenvalue(seed, size):
    half = np.random.default_rng(seed).standard_normal((size, 2 * size + 5))
    matrix = half @ half.T
    least = np.linalg.eigvalsh(matrix)[0]
    expected = np.linalg.cholesky(matrix - 0.99 * least * np.eye(size))
    np.testing.assert_allclose(cholesky(np.triu(matrix), 0.99 * least), expected, atol=1e-9)
    assert cholesky(matrix, 1.01 * least) is None
