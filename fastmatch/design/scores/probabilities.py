"""Checks of a table of probabilities, units × arms, that did not come from the logit.

A table that cannot hold probabilities is refused. One that can, but fits the arms that the units received too badly to
be their true scores, draws a warning: its columns or its rows are probably out of order. Both tests of that use the
log-likelihood Σ log r, where r is each unit's score for its own arm, and there are Z arms.

- The order of the columns. If the scores are true, the likelihood ratio of any other order against theirs has the mean
  one. By Markov's inequality it passes Z! / α with a chance of at most α / Z!, and there are under Z! such orders.
- The arms' shares. True scores have the least to gain over the shares when they are the same for every unit. Twice the
  log of the shares' likelihood ratio is then χ² on k = Z − 1 degrees of freedom, and the chance that this passes
  k + 2√(kt) + 2t is at most exp(−t).

With t = log(1 / α), each test raises a false alarm with a chance of at most α.
"""

import math

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.tables.spelling import describe_row
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed

# This is t, for α = 1 / 1,000. A lower one would catch a wrong order among weaker scores, and doubt more true ones.
_LOG_RARITY = math.log(1_000)
# How far a row's sum may be from one. It lets in scores that were saved with six decimals, or in single precision.
_SUM_TOLERANCE = 1e-5


def checked_logits(probabilities: Array, cohort: Cohort) -> Array:
    """log(r / (1 − r)), once every r is seen to lie strictly between 0 and 1, and every row to sum to one."""
    is_outside = ~((probabilities > 0) & (probabilities < 1))  # so that NaN is outside too
    if is_outside.any():
        row, arm = np.argwhere(is_outside)[0]
        place = _first_row(np.asarray(is_outside.any(1)), cohort)
        raise InputError(
            f"scores= holds {probabilities[row, arm]:g} for arm {cohort.arms[arm]!r} in {place}. Scores must "
            "lie strictly between 0 and 1: smooth or regularise the model, or leave out units that lack overlap."
        )
    has_wrong_sum = np.abs(probabilities.sum(1) - 1) > _SUM_TOLERANCE
    if has_wrong_sum.any():
        raise InputError(
            f"scores= must sum to one over the arms, but {_first_row(has_wrong_sum, cohort)} sums to "
            f"{probabilities[has_wrong_sum.argmax()].sum():.7g}. Divide each row by its sum."
        )
    return np.ascontiguousarray(np.log(probabilities) - np.log1p(-probabilities))


def _first_row(is_marked: Array, cohort: Cohort) -> str:
    """The first marked unit, as the user would count the rows of the input."""
    return describe_row(int(cohort.to_input_rows(is_marked, False).argmax()))


def prediction_warnings(probabilities: Array, cohort: Cohort) -> list[str]:
    """A warning if the scores predict the arms too badly to be true, and else none."""
    log_scores = np.log(probabilities)
    warning = _test_scores(log_scores, np.ones(len(log_scores)), cohort)
    if warning is None:
        return []
    # With sampling weights, the scores may be meant for the sample or for the population. Either will do.
    if cohort.sampling is not None and _test_scores(log_scores, cohort.sampling, cohort) is None:
        return []
    return [warning]


def _test_scores(log_scores: Array, weights: Array, cohort: Cohort) -> Diagnostic | None:
    """The warning of the first test that the scores fail, if any."""
    arms = cohort.arms
    weights = weights * (weights.sum() / (weights @ weights))  # so that they sum to the effective number of units
    # Entry (w, c) is the log-likelihood of arm w's units, if column c is taken for their arm.
    log_likelihoods = np.column_stack([np.bincount(cohort.arm, weights * column, len(arms)) for column in log_scores.T])

    column_of_arm = _likelier_order(log_likelihoods)
    if column_of_arm is not None:
        arms_by_column = [arms[arm] for arm in np.argsort(column_of_arm)]
        hint = f" A single column must be the probability of {arms[1]!r}." if len(arms) == 2 else ""
        return Diagnostic(
            "scores-in-wrong-order",
            "The scores seem to be in the wrong order: their columns fit best as the arms "
            f"{listed(arms_by_column, 20)}, but were taken as {listed(arms, 20)}.{hint}",
        )
    if _is_worse_than_shares(log_likelihoods.trace(), arm_totals=np.bincount(cohort.arm, weights, len(arms))):
        return Diagnostic(
            "scores-predict-badly",
            "The scores predict the arms worse than the arms' shares do. Check that their rows are in the table's "
            f"order and their columns in the order {listed(arms, 20)}, and that their model is calibrated.",
        )
    return None


def _likelier_order(log_likelihoods: Array) -> Array | None:
    """Each arm's column in the order that fits best, if that beats the present order beyond chance."""
    arms = np.arange(len(log_likelihoods))
    if (log_likelihoods.argmax(1) == arms).all():  # the usual case, which needs no import of SciPy
        return None
    from scipy.optimize import linear_sum_assignment

    column_of_arm: Array = linear_sum_assignment(log_likelihoods, maximize=True)[1]
    gain = log_likelihoods[arms, column_of_arm].sum() - log_likelihoods.trace()
    log_order_count = math.lgamma(len(arms) + 1)
    return column_of_arm if gain > log_order_count + _LOG_RARITY else None


def _is_worse_than_shares(log_likelihood: float, arm_totals: Array) -> bool:
    """Whether giving every unit the arms' shares as its scores would beat this log-likelihood beyond chance."""
    shortfall = arm_totals @ np.log(arm_totals / arm_totals.sum()) - log_likelihood
    degrees_of_freedom = len(arm_totals) - 1
    return bool(shortfall > degrees_of_freedom / 2 + math.sqrt(degrees_of_freedom * _LOG_RARITY) + _LOG_RARITY)
