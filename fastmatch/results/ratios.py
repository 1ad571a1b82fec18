"""Risk, odds and hazard ratios, each of which is a difference on a log scale.

By the delta method, the covariance of g(means) is that of the means times g′ g′ᵀ. Intervals and p-values are found for
differences on that scale, and then exponentiated. Risks of few events are the exception: the log of a risk near zero is
far from normal, so their ratios get the limits of `small_counts.py`.
"""

from collections.abc import Sequence

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError
from fastmatch.reporting.text import Columns
from fastmatch.results.contrast_table import Estimates, adjusted, contrast_table
from fastmatch.results.contrasts import Family
from fastmatch.results.record import Analysis
from fastmatch.results.rounding import variances
from fastmatch.results.small_counts import SmallCounts, on_scale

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
    if analysis.effective_trials is not None and (kind == "risk" or means.max() < 1):
        return  # a risk of zero then gives a ratio of zero or infinity, with one finite limit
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


def ratio_table(kind: str, family: Family, estimates: Estimates, level: float, adjust: str | None) -> Columns:
    """A row for the ratio of each pair in the family, whose weights are 1 for the numerator and −1 for the other."""
    counts = estimates.small_counts
    if counts is None:
        return exponentiated(contrast_table(family, on_log_scale(kind, estimates), level, adjust))
    return _small_count_ratios(kind, family, estimates, counts, level, adjust)


def _small_count_ratios(
    kind: str, family: Family, estimates: Estimates, counts: SmallCounts, level: float, adjust: str | None
) -> Columns:
    """The degrees of freedom and the adjustment are those of the differences, so that the two tables agree."""
    first, second = family.weights.argmax(1), family.weights.argmin(1)
    scores = counts.ratio_scores(kind, first, second)
    df = estimates.degrees_of_freedom(family.weights)
    critical, p_values = adjusted(scores, df, level, adjust, family.weights, counts.risks, counts.working_covariance)
    lower, upper = counts.ratio_limits(kind, first, second, critical)

    risks = counts.risks
    with np.errstate(divide="ignore", invalid="ignore"):  # a risk of zero has a log of infinite variance
        ratios = on_scale(kind, risks[first]) / on_scale(kind, risks[second])
        slopes = 1 / risks if kind == "risk" else 1 / (risks * (1 - risks))
        log_errors = np.sqrt(variances(family.weights * np.where(risks > 0, slopes, 0), counts.covariance))
        errors = np.where((risks[first] > 0) & (risks[second] > 0), ratios * log_errors, np.inf)
    return {
        "contrast": family.names,
        "estimate": ratios,
        "std_error": errors,
        "lower": lower,
        "upper": upper,
        "p_value": p_values,
    }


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
