"""Each check of the input fires on the accident that it looks for, and not on the honest data that is most like it."""

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from fastmatch.data.build import read_cohort
from fastmatch.data.groups import read_subgroups, with_indicators
from fastmatch.data.spec import CohortSpec
from fastmatch_kernels.threads import SERIAL

NOISE = np.random.default_rng(0).normal(size=2_000)


def cohort_with(values):
    spec = CohortSpec(treatment=np.arange(len(values)) % 2, covariates=np.asarray(values, float)[:, None])
    return read_cohort(spec, SERIAL)[0]


def warning_codes(values):
    return [warning.code for warning in cohort_with(values).warnings]


def test_row_numbers():
    assert warning_codes(np.arange(51)) == ["covariate-numbers-rows"]
    assert warning_codes(np.arange(50)) == []
    same_range_with_repeats = np.minimum(np.arange(100) // 10 * 11, 99)
    assert warning_codes(same_range_with_repeats) == []


def test_a_wild_outlier():
    assert warning_codes([*NOISE[:50], 1e4]) == ["wild-outlier"]
    assert warning_codes([*NOISE, 1e4]) == ["wild-outlier"]


@pytest.mark.parametrize(
    "values",
    [
        pytest.param([*NOISE[:30], 800], id="under a thousand standard deviations away"),
        pytest.param([*NOISE, 2_000], id="far away, but among too many to swamp them"),
        pytest.param([*np.zeros(500), 0.5, 1, 1e4, 2e4, 3e4, 9e4], id="earnings beside a heap of zeros"),
        pytest.param([*NOISE, *np.full(20, 1e4)], id="so many far values that none holds a tenth of the variance"),
        pytest.param([*np.zeros(500), 1], id="a rare indicator"),
        pytest.param([*NOISE[:5], 1e5], id="too few rows to tell"),
    ],
)
def test_what_is_not_a_wild_outlier(values):
    assert warning_codes(values) == []


def test_a_row_of_totals():
    costs = np.exp(NOISE[:40] / 2)
    assert warning_codes([*costs, costs.sum()]) == ["totals-row"]
    assert warning_codes([*costs, costs.sum() * 1.001]) == []
    assert warning_codes([*np.zeros(37), 1, 2, 3, 6]) == []  # So few rows can add up to another by chance.


def test_a_constant_covariate():
    assert [note.code for note in cohort_with(np.ones(20)).notes] == ["constant-covariate"]
    assert cohort_with(NOISE).notes == ()


def test_subgroups_get_indicators_unless_the_covariates_imply_them():
    is_old = NOISE[:200] > 0
    implied = cohort_with(is_old)
    assert with_indicators(implied, read_subgroups(implied, is_old), SERIAL) is implied
    nearly_implied = cohort_with(is_old + NOISE[200:400] / 100)
    widened = with_indicators(nearly_implied, read_subgroups(nearly_implied, is_old), SERIAL)
    assert widened.names == ["x0", "by=False", "by=True"]


def test_an_outcome_edited_after_the_rows_have_moved():
    data = pd.DataFrame({"arm": np.arange(100) % 2, "x": NOISE[:100], "y": NOISE[100:200]})
    cohort, _ = read_cohort(CohortSpec(treatment="arm", covariates=["x"], data=data), SERIAL, keep=True)
    data.sort_values("x", inplace=True)
    data["y"] = data.y + 1
    with pytest.warns(fm.FastmatchWarning) as caught:
        outcome = cohort.outcome("y", SERIAL)
    assert [warning.message.code for warning in caught] == ["column-changed-since-design"]
    np.testing.assert_array_equal(outcome.values, NOISE[100:200])
