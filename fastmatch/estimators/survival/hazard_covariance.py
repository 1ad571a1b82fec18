"""The design's variance of each log hazard ratio, from the units' residuals.

A unit's *residual* for an arm is the slope of that arm's log hazard in the unit's weight. A log ratio errs by the
weighted sum, over the units of all arms, of the difference of two residuals. The design's estimator gives the variance
of one such sum, so the exact variances cost an estimate for each pair of arms.

One estimate nearly does for all. A unit moves its own arm's log hazard, and the other arms' all alike, but for the
change over time in their shares of the risk set. So the estimator gets each unit's *own residual*, the one for its arm
less the mean of its others, and a log ratio errs by about the difference of two arms' sums of those. What that leaves
out is known if the weights are taken as fixed and the units as independent, when a variance is a sum of squares. Each
pair's variance is scaled by the ratio of the whole sum of squares to that of the own residuals. With two arms nothing
is left out, and this is exact.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.results.effects import Effects
from fastmatch_kernels.survival.steps import CAUSE, TIE

# An arm's effective events are (Σ w)² / Σ w² over its events. With fewer than this, squared residuals understate the
# variance. A higher limit would widen intervals that hold, and part them from those of other software.
_FEW_EFFECTIVE_EVENTS = 20


class PairVariances(NamedTuple):
    """The variance of the log ratio of each two arms."""

    variances: Array  # arms × arms
    record: Effects  # one of the estimates behind them


def from_each_pair(curves: Sequence[Curve], residuals: Array, estimate: Callable[[Array], Effects]) -> PairVariances:
    """The exact variances. `residuals` is arms × units, and `estimate` gives the arms' means of some values."""
    arm_weights = np.array([curve.table.at_risk[0] for curve in curves])
    variances = np.zeros((len(curves), len(curves)))
    for first, second in itertools.combinations(range(len(curves)), 2):
        # A weighted sum over all units is the sum of each arm's weighted mean times its total weight.
        effects = estimate(residuals[first] - residuals[second])
        variances[first, second] = variances[second, first] = arm_weights @ effects.covariance @ arm_weights
    return PairVariances(variances, effects)


def from_one_estimate(curves: Sequence[Curve], residuals: Array, estimate: Callable[[Array], Effects]) -> PairVariances:
    """The variances from the own residuals. The arguments are as for `from_each_pair`."""
    arm_count = len(curves)
    values = np.zeros(residuals.shape[1])
    products = np.zeros((arm_count, arm_count))
    own_squares = np.zeros(arm_count)
    for arm, curve in enumerate(curves):
        table = curve.table
        total_weight = table.at_risk[0]
        arm_residuals = residuals.take(table.rows, axis=1)
        arm_residuals -= (arm_residuals @ table.weight / total_weight)[:, None]
        own_residuals = (arm_count * arm_residuals[arm] - arm_residuals.sum(0)) / (arm_count - 1)
        values[table.rows] = own_residuals * total_weight  # so that their weighted mean is the weighted sum
        own_squares[arm] = np.square(own_residuals * table.weight).sum()
        arm_residuals *= table.weight
        products += arm_residuals @ arm_residuals.T
    effects = estimate(values)
    own_variances = own_squares + own_squares[:, None]
    scale = np.divide(variances_of_pairs(products), own_variances, out=np.ones_like(products), where=own_variances > 0)
    return PairVariances(variances_of_pairs(effects.covariance) * scale, effects)


def unseen_variances(curves: Sequence[Curve]) -> Array:
    """For each arm with few events, the variance of its log hazard that a sum of squared residuals is apt to miss.

    With rare events that variance is about Σ w² δ / (Σ w δ)², where δ marks an event. The units of greatest weight
    seldom show one, so the sum is most often too small, and is smallest just when the hazard is too low. In place of
    δ, each unit's cumulative hazard Λ gives the sum that is to be expected. This is the excess of that over the other.
    """
    variances = np.zeros(len(curves))
    for arm, curve in enumerate(curves):
        table = curve.table
        events = table.leaving[CAUSE]
        squared_weight = table.weight**2
        seen = squared_weight @ (table.status == CAUSE) / events.sum() ** 2
        if 1 / seen < _FEW_EFFECTIVE_EVENTS:
            hazards = np.divide(events, table.at_risk, out=np.zeros(len(events)), where=table.at_risk > 0)
            expected = squared_weight @ hazards.cumsum().take(table.step) / events.sum() ** 2
            variances[arm] = expected - seen if expected > seen * (1 + TIE) else 0
    return variances


def variances_of_pairs(covariance: Array) -> Array:
    """Arms × arms: the variance of each difference."""
    return np.asarray(covariance.diagonal() + covariance.diagonal()[:, None] - 2 * covariance)


def covariance_from_pairs(pair_variances: Array) -> Array:
    """The covariance of centred values whose differences have these variances V: −C V C / 2, where C centres.

    Each pair's variance was estimated apart, so that matrix can have negative eigenvalues, which are set to zero.
    """
    centering = np.eye(len(pair_variances)) - 1 / len(pair_variances)
    values, vectors = np.linalg.eigh(-centering @ pair_variances @ centering / 2)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)
