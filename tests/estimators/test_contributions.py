"""Every estimator can give each unit's contribution to each mean."""

import numpy as np
import pytest

import fastmatch as fm
from cohorts import simulated, unit_contributions

Y, ARM, X = simulated(3000, confounding=0.4)
DESIGNS = {
    "match": lambda: fm.match(ARM, X, matches=3),
    "match, ATT": lambda: fm.match(ARM, X, reference=1),
    "match, sampled": lambda: fm.match(ARM, X, sampling_weights=1 + np.arange(len(Y)) % 3),
    "weights": lambda: fm.weight(ARM, X),
    "overlap weights": lambda: fm.weight(ARM, X, target="overlap"),
}


@pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
@pytest.mark.parametrize("correction", [None, "linear"])
@pytest.mark.parametrize("name", DESIGNS)
def test_contributions_sum_to_zero_and_give_the_covariance(name, correction):
    design = DESIGNS[name]()
    effects = design.estimate(Y, correction=correction)
    means, by_unit = unit_contributions(design, Y, correction)
    np.testing.assert_allclose(means, effects.means)
    np.testing.assert_allclose(by_unit.sum(0), 0, atol=1e-10)
    # A match takes a reused donor's σ² from its neighbours, and so agrees with the squares only roughly.
    tolerance = 0.25 if isinstance(design, fm.Matching) else 1e-9
    np.testing.assert_allclose((by_unit**2).sum(0), effects.covariance.diagonal(), rtol=tolerance)
