"""What a risk needs beyond any other mean: to lie within 0 to 1, and a variance that holds when events are few.

An arm's risk θ is, but for its correction, the weighted mean Σ K Y / Σ K over the arm's units. The usual variance takes
each unit's σ² from the outcomes. When events are rare, the much-used donors seldom show one, so that variance is most
often too small, and it is smallest just when θ is too low. If a unit's chance of the event is π, the variance is really

    V = Σ K² π (1 − π) / (Σ K)²,

and π can be had from a model of all the arms' events together. A plain proportion of n trials has the variance
π̄ (1 − π̄) / n. Setting this equal to V, with π̄ = Σ K π / Σ K, gives the arm's *effective trials*,

    n = Σ K π · Σ K (1 − π) / Σ K² π (1 − π).

Any factor common to the π's cancels, so n asks the model only who is prone to the event, and not how common it is. If
all are equally prone, n is the arm's effective size. The arm's *effective events* are n θ, or n (1 − θ) if that is
less. Where some arm has few, the result keeps every arm's n, and `results/small_counts.py` makes the intervals.

The usual variance knows what the model does not: clusters, the correction's noise, and the model's own errors. So where
it is the larger, its excess is added, in part if it rests on very few events and in full with clusters.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.vectors import map_rows, sum_rows
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import listed
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.pooled_logistic import event_probabilities
from fastmatch.estimators.support import Support
from fastmatch.results.small_counts import implied_trials

# With fewer effective events than this, normal intervals cover too little. A larger number would widen intervals that
# already hold.
FEW_EVENTS = 25
# The model is not fitted if every arm has this many events by its effective size alone. That overstates the effective
# events where the much-used donors are the prone ones, so a smaller number would miss some arms that have few.
PLENTY_OF_EVENTS = 5 * FEW_EVENTS
# With this many effective events, half the usual variance's excess counts. With a smaller number, one event in a
# much-used donor would widen the interval twice over; with a larger one, a wrong model would narrow it.
_HALF_TRUSTED_EVENTS = 5
_ROUNDING = 1e-12  # a risk this near to 0 or 1 is taken to be so


class CheckedMeans(NamedTuple):
    """The arms' means over one set of targets, as a result will give them."""

    means: Array
    covariance: Array
    effective_trials: tuple[float, ...] | None = None  # of each arm, if some arm has few events
    notes: tuple[Diagnostic, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


class _WeightedSums(NamedTuple):
    """Sums over each arm's units, for values v that are outcomes or their probabilities."""

    events: Array  # Σ K v
    non_events: Array  # Σ K (1 − v)
    variances: Array  # Σ K² v (1 − v)


class RiskCheck:
    """Checks the means of one outcome, overall and then in each subgroup. Its model of the events serves them all."""

    def __init__(self, models: OutcomeModels, options: EstimateOptions) -> None:
        self._outcome, self._cohort, self._workers = models.outcome, models.context.cohort, models.workers
        self._options = options

    def checked(self, means: Array, covariance: Array, support: Support) -> CheckedMeans:
        """The means as they stand, unless they rest on few events."""
        if self._outcome.means_are_risks:
            return self._checked_risks(means, covariance, support)
        if support.positive_counts is not None and self._options.correction is not None:
            return self._checked_counts(means, covariance, support.positive_counts)
        return CheckedMeans(means, covariance)

    def _checked_counts(self, means: Array, covariance: Array, positive_counts: Array) -> CheckedMeans:
        """Where an arm's weighted counts are all zero, its corrected mean is a residue that no ratio may divide by."""
        is_residue = (positive_counts == 0) & (means != 0)
        if not is_residue.any():
            return CheckedMeans(means, covariance)
        text = (
            f"{self._outcome.name!r} is zero in every unit that has weight in the arms {self._listed(is_residue)}, so "
            "their means stay at zero, uncorrected, and intervals that involve them are too narrow."
        )
        return CheckedMeans(
            np.where(is_residue, 0.0, means), covariance, warnings=(Diagnostic("correction-set-aside", text),)
        )

    def _checked_risks(self, risks: Array, covariance: Array, support: Support) -> CheckedMeans:
        variances = np.diag(covariance)
        rarer_share = np.minimum(risks, 1 - risks)
        usual_trials = implied_trials(np.clip(risks, 0, 1), variances)
        if (np.minimum(support.effective_sizes, usual_trials) * rarer_share).min() >= PLENTY_OF_EVENTS:
            return CheckedMeans(risks, covariance)

        weights = support.weights()
        model_trials = self._model_trials(weights)
        observed = self._sums(weights, self._outcome.values)
        uncorrected = _tidied(observed.events / (observed.events + observed.non_events))
        is_certain = (uncorrected == 0) | (uncorrected == 1)
        has_few = is_certain | (np.minimum(model_trials, usual_trials) * rarer_share < FEW_EVENTS)
        if not has_few.any():
            return CheckedMeans(risks, covariance)
        if not self._options.chosen_variance.takes_small_counts or self._options.variance_matches == 0:
            return CheckedMeans(risks, covariance, warnings=(self._few_events_warning(has_few),))

        # With no event to correct, a corrected risk is a mere residue, which no ratio may divide by.
        is_outside = (rarer_share < -_ROUNDING) & ~is_certain
        risks = _tidied(np.where(is_certain | is_outside, uncorrected, risks))
        # An arm without events has no noise to measure, and the variance of its correction goes with the correction.
        covariance = covariance * np.outer(~is_certain, ~is_certain)
        usual_trials = implied_trials(risks, np.diag(covariance))
        stays_as_usual = ~has_few & np.isfinite(usual_trials)
        trials = np.where(stays_as_usual, usual_trials, self._blended_trials(risks, model_trials, usual_trials))
        if self._options.variance_matches is None and self._options.residuals is None:  # else the user chose the σ²
            np.fill_diagonal(covariance, np.maximum(np.diag(covariance), risks * (1 - risks) / trials))
        return CheckedMeans(
            means=risks,
            covariance=covariance,
            effective_trials=tuple(trials.tolist()),
            notes=(self._small_counts_note(has_few),),
            warnings=self._uncorrected_warnings(is_certain, is_outside),
        )

    def _model_trials(self, weights: Array) -> Array:
        sums = self._sums(weights, self._probabilities)
        return np.asarray(sums.events * sums.non_events / sums.variances / self._dispersion)

    def _blended_trials(self, risks: Array, model_trials: Array, usual_trials: Array) -> Array:
        events = model_trials * np.minimum(risks, 1 - risks)
        return blended_trials(events, model_trials, usual_trials, self._options.clusters is not None)

    @cached_property
    def _probabilities(self) -> Array:
        events = map_rows(np.clip, self._outcome.values, shared=(0.0, 1.0))  # pseudo-values stray outside
        probabilities = event_probabilities(self._cohort, events, self._workers)
        return map_rows(np.clip, probabilities, shared=(_ROUNDING, 1 - _ROUNDING))

    @cached_property
    def _dispersion(self) -> float:
        """How many times the variance of 0s and 1s the values have. Censoring adds to that of pseudo-values."""
        if self._outcome.kind == "binary":
            return 1.0
        values = self._outcome.values
        mean = sum_rows(np.sum, values) / len(values)
        mean_square = sum_rows(np.dot, values, values) / len(values)
        return max(float((mean_square - mean**2) / (mean - mean**2)), 1.0) if 0 < mean < 1 else 1.0

    def _sums(self, weights: Array, values: Array) -> _WeightedSums:
        sums = sum_rows(_weighted_sums, self._cohort.arm, weights, values, shared=(len(self._cohort.arms),))
        return _WeightedSums(*sums)

    def _listed(self, is_named: Array) -> str:
        return listed(self._cohort.arms[arm] for arm in np.flatnonzero(is_named))

    def _resting_on_few(self, has_few: Array) -> str:
        return (
            f"The risks of the arms {self._listed(has_few)} rest on under {FEW_EVENTS} effective events or non-events"
        )

    def _small_counts_note(self, has_few: Array) -> Diagnostic:
        text = f"{self._resting_on_few(has_few)}, so intervals and tests are those for small counts."
        return Diagnostic("small-counts", text)

    def _few_events_warning(self, has_few: Array) -> Diagnostic:
        options = self._options
        asked = "variance_matches=0" if options.variance_matches == 0 else f"variance={options.variance!r}"
        text = (
            f"{self._resting_on_few(has_few)}, too few for the normal intervals of {asked} to hold. Leave that out, "
            "to get intervals for small counts."
        )
        return Diagnostic("few-events", text)

    def _uncorrected_warnings(self, is_certain: Array, is_outside: Array) -> tuple[Diagnostic, ...]:
        warnings = []
        if is_certain.any():
            text = (
                f"The outcome {self._outcome.name!r} is constant among the units that have weight in the arms "
                f"{self._listed(is_certain)}, so their risks are exactly 0 or 1. Read the intervals, not the estimates."
            )
            warnings.append(Diagnostic("constant-outcome", text))
        if is_outside.any():
            text = (
                f"The correction would put the risk of {self._outcome.name!r} outside 0 to 1 in the arms "
                f"{self._listed(is_outside)}, so they are left uncorrected. Read the intervals, not the estimates."
            )
            warnings.append(Diagnostic("correction-set-aside", text))
        return tuple(warnings)


def blended_trials(events: Array, model_trials: Array, usual_trials: Array, has_clusters: bool) -> Array:
    """The trials of the model's variance plus a share of the usual one's excess. Each variance is inverse to n."""
    share = 1.0 if has_clusters else events / (events + _HALF_TRUSTED_EVENTS)
    excess = np.maximum(1 / usual_trials - 1 / model_trials, 0)
    return np.asarray(1 / (1 / model_trials + share * excess))


def _tidied(risks: Array) -> Array:
    """The risks within 0 to 1, and exactly at an end where only rounding parts them from it."""
    return np.where(risks < _ROUNDING, 0.0, np.where(risks > 1 - _ROUNDING, 1.0, risks))


def _weighted_sums(arm: Array, weights: Array, values: Array, arms: int) -> tuple[Array, Array, Array]:
    events = weights * values
    non_events = weights - events
    return (
        np.bincount(arm, events, arms),
        np.bincount(arm, non_events, arms),
        np.bincount(arm, events * non_events, arms),
    )
