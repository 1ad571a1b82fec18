"""σ² as one number for all units, estimated from the matched differences as R's Matching does by default."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT, matched_means, summarise

if TYPE_CHECKING:
    from fastmatch.estimators.matched_outcome import MatchedOutcome


def common_variance(matched: MatchedOutcome) -> float:
    """Half the mean square of a target's corrected difference from a donor, about the effect between their arms.

    If the effects are constant, such a difference is one unit's noise less another's, and has the variance 2σ².
    """
    matches = matched.matches
    squares = 0.0
    for target_arm, donor_arm in matches.links:
        squares += _squared_differences(matched, target_arm, donor_arm)
    return max(squares, 0.0) / (2 * matches.target_count * (len(matches.sites) - 1))


def _squared_differences(matched: MatchedOutcome, target_arm: int, donor_arm: int) -> float:
    """The sum over one arm's targets of their mean squared difference from their donors in another.

    A difference is a − e, where a belongs to the target and e is a donor's residual. Its mean square over the donors is
    (a − their mean of e)² + their variance of e, so the pairs need not be listed.
    """
    matches, fit, (arm_means,) = matched.matches, matched.fit, matched.imputed.means
    targets, donors = matches.sites[target_arm], matches.sites[donor_arm]
    is_kept = matches.targets[target_arm][targets.site] > 0
    rows = targets.rows[is_kept]

    def mean_over_donors(values: Array) -> Array:
        by_site = np.zeros(len(targets.units))
        matched_means(matches.links[target_arm, donor_arm], summarise(donors.site, donors.units, values), by_site)
        return np.asarray(by_site[targets.site[is_kept]])

    residuals = matched.residuals(fit, donor_arm).by_unit
    level = residuals.mean()  # taken out of both a and e, so that their squares lose no precision
    donor_means = mean_over_donors(residuals - level)
    donor_squares = mean_over_donors((residuals - level) ** 2)

    target_parts = matched.models.outcome.centered[rows] - (arm_means[target_arm] - arm_means[donor_arm] + level)
    if fit.name is not None:
        target_parts -= fit.fitted[rows, donor_arm]
    return float(((target_parts - donor_means) ** 2 + donor_squares - donor_means**2).sum())


def excess_use(matches: Matches) -> Array:
    """Each arm's Σ (K² − Q), which is zero if none of its units serves two targets."""
    excess = np.zeros(len(matches.sites))
    for arm in matches.donor_arms:
        usage = matches.usage[arm]
        excess[arm] = (matches.sites[arm].units * (usage[:, WEIGHT] ** 2 - usage[:, SQUARES])).sum()
    return excess
