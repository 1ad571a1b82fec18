"""Passes within each arm and subgroup give what passes over the written-out indicators give."""

import numpy as np
import pytest

import fastmatch as fm
from fastmatch.data import groups
from fastmatch.data.cells import RowsWithCells
from fastmatch.estimators import imputed
from fastmatch.estimators.corrections.evidence import gather_evidence
from fastmatch.estimators.estimation import Estimation
from fastmatch.estimators.options import EstimateOptions
from fastmatch_kernels.threads import SERIAL

UNITS = 900
RNG = np.random.default_rng(0)
X = RNG.standard_normal((UNITS, 3)).round(1) + np.array([0, 5, 0])
ARM = (X[:, :1] * [0, 0.5, -0.5] + RNG.gumbel(size=(UNITS, 3))).argmax(1)
# The first level is over half of the units, so that its indicator is centred on 1. Arm 2 lacks the last.
LEVEL = np.minimum(RNG.choice(4, UNITS, p=[0.7, 0.1, 0.1, 0.1]), np.where(ARM == 2, 2, 3))
Y = X[:, 0] * LEVEL + X[:, 1] ** 2 + RNG.standard_normal(UNITS)


def use_cells(monkeypatch):
    monkeypatch.setattr(groups, "_FEWEST_UNITS_PER_CELL", 0)
    monkeypatch.setattr(groups, "_FEWEST_INDICATOR_VALUES", 0)


def all_that_is_summed(design):
    """The rows that the model reads, and every array of its moments, its fit and its check."""
    estimation = Estimation(design._estimator, EstimateOptions("linear", by=LEVEL), SERIAL)
    models = estimation.models_of(design._design.cohort.outcome(Y, SERIAL))
    fit, moments = models.fit("linear"), estimation.model_cohort.moments
    evidence = gather_evidence(models.context, fit, SERIAL)
    sums = evidence.sums._replace(
        product_scores=np.triu(evidence.sums.product_scores), product_variances=np.triu(evidence.sums.product_variances)
    )
    arrays = [moments.center, moments.grams, moments.low, moments.high, fit.fitted, fit.regression_weights]
    return estimation.model_cohort.rows, [*arrays, *evidence.imbalance, *sums, estimation.result_of(models).covariance]


@pytest.mark.parametrize(
    "options", [{}, {"reference": 1}, {"reference": 0, "caliper": 0.2, "sampling_weights": RNG.uniform(1, 3, UNITS)}]
)
def test_cells_equal_written_indicators(monkeypatch, options):
    design = fm.match(ARM, X, **options)
    written_rows, expected = all_that_is_summed(design)
    use_cells(monkeypatch)
    monkeypatch.setattr(imputed, "_TARGETS_IN_RUN", 50)
    rows, actual = all_that_is_summed(design)
    assert isinstance(rows, RowsWithCells) and not isinstance(written_rows, RowsWithCells)
    for array, expected_array in zip(actual, expected, strict=True):
        np.testing.assert_allclose(array, expected_array, rtol=1e-8, atol=1e-10 * np.abs(expected_array).max())
    np.testing.assert_array_equal(rows.whole_matrix(""), written_rows.whole_matrix(""))


@pytest.mark.parametrize("seed", range(6))
def test_of_two_levels_the_first_is_named(monkeypatch, seed):
    """Their indicators' probes are equally strong, so rounding must not choose between them."""
    use_cells(monkeypatch)
    level = np.random.default_rng(seed).random(UNITS) < 0.25
    with pytest.warns(fm.FastmatchWarning, match="the product of 'x0' and 'by=False'"):
        fm.estimate(X[:, 0] * level + Y / 100, ARM, X, by=level, correction="linear")
