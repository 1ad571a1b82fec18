"""Seeded cohorts for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd

REFERENCE = Path(__file__).parent / "reference"
TRIAL_COVARIATES = ["age", "bmi", "pain", "female"]


def trial():
    return pd.read_csv(REFERENCE / "trial.csv")


def simulated(rows=240, arms=3, columns=4, seed=0, tied=False, confounding=0.7):
    """Outcome, arm and covariates. Arm w adds w * (1 + 0.3 * x0) to the outcome."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 3, (rows, columns)) - 1.0 if tied else rng.standard_normal((rows, columns))
    slopes = rng.normal(0, confounding / np.sqrt(columns), (columns, arms))
    arm = (x @ slopes + rng.gumbel(size=(rows, arms))).argmax(1)
    return x @ rng.normal(size=columns) + arm * (1 + 0.3 * x[:, 0]) + rng.standard_normal(rows), arm, x


def assert_same_effects(one, other, tolerance=1e-8):
    scale = np.abs(other.covariance).max()
    np.testing.assert_allclose(one.means, other.means, rtol=tolerance, atol=tolerance * np.sqrt(scale))
    np.testing.assert_allclose(one.covariance, other.covariance, rtol=tolerance, atol=tolerance * scale)


def unit_contributions(design, outcome, correction):
    """The means, and each unit's contribution to their errors, as the design's estimator gives them."""
    from fastmatch.estimators.corrections.models import OutcomeModels
    from fastmatch.estimators.options import EstimateOptions
    from fastmatch_kernels.threads import SERIAL

    estimator = design._estimator
    outcome = estimator.design.cohort.outcome(outcome, SERIAL)
    models = OutcomeModels(estimator.default_context, outcome, SERIAL)
    weights = estimator.design.subgroup_weights(None, SERIAL)
    contributions = estimator.contributions(models, EstimateOptions(correction), weights)
    return contributions.means[0] + outcome.level, contributions.by_unit(SERIAL) / contributions.size_of_each_mean
