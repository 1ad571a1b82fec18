"""Folds, and with them boosted answers, follow neither names nor order nor redundant columns."""

import numpy as np
import pytest

import fastmatch as fm
from fastmatch.learners import folds

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def equal_arms(arms, tied):
    """Arms of 150 units each. Two 0/1 columns have the same count in every arm, so their correlations are zero."""
    rng = np.random.default_rng(arms)
    arm = np.repeat(np.arange(arms), 150)
    x = rng.standard_normal((len(arm), 3)) + 0.3 * arm[:, None]
    balanced = [np.concatenate([rng.permutation(150) < 40 for _ in range(arms)]) for _ in range(2)]
    x = np.column_stack([np.sign(x) if tied else x, *balanced])
    return x[:, 0] * x[:, 1] + np.abs(x[:, 2]) + x[:, 3] + rng.standard_normal(len(arm)), arm, x


def boosted(y, arm, x, **options):
    return fm.weight(arm, x, scores="boosted", threads=1).estimate(y, correction="boosted", **options).means


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("arms", [2, 3])
def test_arms_of_equal_size_can_be_renamed(arms, tied):
    y, arm, x = equal_arms(arms, tied)
    np.testing.assert_allclose(boosted(y, -arm, x)[::-1], boosted(y, arm, x), rtol=1e-7)


@pytest.mark.parametrize("tied", [False, True])
def test_columns_can_be_copied_rescaled_and_reordered(tied, monkeypatch):
    monkeypatch.setattr(folds, "_MOST_VALUES", 2_000)  # so that the sample's size would follow the number of columns
    y, arm, x = equal_arms(3, tied)
    padded = np.column_stack([np.ones(len(y)), 7 - 2.54 * x[:, ::-1], x[:, 1]])
    np.testing.assert_allclose(boosted(y, arm, padded), boosted(y, arm, x), rtol=1e-7)


def test_a_column_that_is_nearly_a_copy_is_learned_from():
    _, arm, x = equal_arms(2, tied=False)
    near_copy = x[:, 0] + 1e-3 * np.sin(np.arange(len(x)))
    plain, wider = (fm.weight(arm, columns, scores="boosted").scores for columns in (x, np.c_[x, near_copy]))
    assert not np.allclose(plain, wider)


def test_clusters_of_equal_rows_can_be_renamed():
    y, arm, x = equal_arms(2, tied=True)
    clusters = np.arange(len(y)) % 60
    event = y > 1
    np.testing.assert_allclose(
        boosted(event, arm, x, clusters=-clusters), boosted(event, arm, x, clusters=clusters), rtol=1e-7
    )
