"""With one match each, whole sampling weights give the estimate of repeated rows, whatever is matched on."""

import numpy as np
import pytest

import fastmatch as fm
from cohorts import simulated
from fastmatch.design.matching import spaces

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


@pytest.mark.parametrize("arms", [3, 4])
@pytest.mark.parametrize("reference", [None, 0])
def test_the_strata_of_vector_matching_count_the_weights(arms, reference):
    y, arm, x = simulated(400, arms)
    repeats = np.random.default_rng(0).integers(1, 4, 400)
    rows = np.arange(400).repeat(repeats)
    options = {"method": "vector", "correction": None, "reference": reference}
    weighted = fm.estimate(y, arm, x, sampling_weights=repeats, **options)
    np.testing.assert_allclose(weighted.means, fm.estimate(y[rows], arm[rows], x[rows], **options).means)


@pytest.mark.parametrize("method", ["scalar", "common-referent"])
def test_the_spread_behind_a_caliper_counts_the_weights(method, monkeypatch):
    """The two variances differ only in their divisors, which count units."""
    _, arm, x = simulated(400, 3)
    repeats = np.where(np.abs(x[:, 0]) > 1, 6, 1)
    rows = np.arange(400).repeat(repeats)
    variances, spaces_for = [], spaces.spaces_for

    def recording(*arguments):
        by_pair, source = spaces_for(*arguments)
        variances.append([space.variance for space in by_pair.values()])
        return by_pair, source

    monkeypatch.setattr("fastmatch.design.matching.layout.spaces_for", recording)
    options = {"method": method, "reference": 0, "replace": True, "caliper": 0.2}
    fm.match(arm, x, sampling_weights=repeats, **options)
    fm.match(arm[rows], x[rows], **options)
    np.testing.assert_allclose(*variances, rtol=0.005)
