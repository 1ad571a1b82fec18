"""Risk, odds and hazard ratios, each of which is a difference on a log scale.

By the delta method, the covariance of g(means) is that of the means times g′ g′ᵀ. Intervals and p-values are found for
differences on that scale, and then exponentiated.
"""

from collections.abc import Sequence

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError
from fastmatch.reporting.text import Columns
from fastmatch.results.contrast_table import Estimates
from fastmatch.results.record import Analysis

_MARGIN = 1e-11  # an arm without events has a mean of zero only up to rounding


def check_ratios_exist(kind: str, arms: Sequence[Label], means: Array, analysis: Analysis) -> None:
    """Refuse a kind of ratio that the outcome, or the mean of some arm, does not allow."""
    if not isinstance(kind, str) or kind not in ("risk", "odds"):
        raise InputError(f"kind must be 'risk' (which also gives rate ratios) or 'odds', not {kind!r}.")
    outcome = analysis.outcome
    binary = analysis.outcome_kind == "binary"
    if kind == "odds" and not binary:
        raise InputError(f"Odds ratios need an outcome of 0 and 1, and {outcome!r} has other values.")
    if analysis.outcome_kind == "real":
        raise InputError(f"Ratios need an outcome that is never negative, and {outcome!r} is. Use pairwise().")
    floor = _MARGIN * np.abs(means).max()
    if kind == "odds":
        ceiling = 1 - _MARGIN
    elif binary:
        ceiling = 1 + _MARGIN
    else:
        ceiling = np.inf
    for arm, mean in zip(arms, means, strict=True):
        if not floor < mean < ceiling:
            raise InputError(
                f"The mean of {outcome!r} under arm {arm!r} is {mean:.4g}, and {kind} ratios need every mean "
                f"{'between 0 and 1' if binary else 'above 0'}. Use pairwise(); or, if a linear correction left that "
                f"range, try correction=None or, except for survival, {'logistic' if binary else 'poisson'!r}."
            )


def on_log_scale(kind: str, estimates: Estimates) -> Estimates:
    """Each arm's log risk or log odds, up to a constant that no difference sees."""
    means = estimates.means
    if kind == "risk":
        logs = np.log(means)
        slopes = 1 / means
    else:
        logs = np.log(means) - np.log1p(-means)
        slopes = 1 / (means * (1 - means))
    return Estimates(
        # Rounding in a mean is relative, so in its log it is absolute: keep the logs away from zero.
        means=logs - logs.min() + 1,
        covariance=estimates.covariance * np.outer(slopes, slopes),
        imputations=None if estimates.imputations is None else estimates.imputations.scaled(slopes),
        complete_df=estimates.complete_df,
    )


def exponentiated(log_table: Columns) -> Columns:
    """A table of differences in logs as one of ratios. A ratio's standard error is the ratio times that of its log."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        ratios = {column: np.exp(log_table[column]) for column in ("estimate", "lower", "upper")}
        return log_table | ratios | {"std_error": log_table["std_error"] * ratios["estimate"]}
