"""The outcomes behind a risk and a restricted mean.

Without censoring, each unit's outcome would be plain: for a risk, whether it has the cause by the horizon; for a mean,
the time that it loses to the cause before the horizon. Both are zero unless the cause comes in time.
"""

from collections.abc import Collection

import numpy as np

from fastmatch.arrays import Array
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.results.survival.answers import Question
from fastmatch.results.survival.endpoint import RISK


def event_values(curve: Curve, question: Question) -> Array:
    """For each step up to the horizon, the outcome of a unit that has the cause then."""
    times = curve.table.times[: curve.steps_by(question.horizon)]
    return np.ones(len(times)) if question.quantity == RISK else np.maximum(question.horizon - times, 0)


def curve_value(curve: Curve, question: Question) -> float:
    """The curve's own risk, or its mean time lost."""
    outcomes = event_values(curve, question)
    return float(outcomes @ np.diff(curve.incidence[: len(outcomes)], prepend=0))


def spread_of_time_lost(curves: Collection[Curve], question: Question) -> float:
    """The standard deviation of the time lost, in an equal mixture of the curves, for the E-values of a mean.

    That of the pseudo-values would be too large, since censoring adds to it.
    """
    mean = 0.0
    mean_square = 0.0
    for curve in curves:
        share_lost = event_values(curve, question) / question.horizon  # whose square cannot overflow
        terms = share_lost * np.diff(curve.incidence[: len(share_lost)], prepend=0)
        mean += terms.sum() / len(curves)
        mean_square += (terms * share_lost).sum() / len(curves)
    return question.horizon * float(np.sqrt(max(mean_square - mean**2, 0)))
