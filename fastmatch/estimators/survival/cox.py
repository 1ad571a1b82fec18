"""The marginal Cox model: the hazard of the cause on the arm alone, with the design's weights.

The log hazards maximise the weighted partial likelihood. To first order they move as the inverse information times
the score, which is a weighted sum of one *residual* for each unit. So a log hazard ratio varies as a weighted sum over
the units, and the design's estimator, which knows how donors are reused, gives its variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.estimators.survival.hazard_covariance import PairVariances, covariance_from_pairs, variances_of_pairs
from fastmatch.estimators.survival.product_limit import Curve, HazardTable
from fastmatch.results.effects import Effects
from fastmatch.results.survival.endpoint import Endpoint
from fastmatch_kernels.survival.partial import RiskSets, score_and_information, score_slopes
from fastmatch_kernels.survival.steps import CAUSE, TIE

# A step moves a log ratio by at most 1, so a fit that needs more steps than this is taken to be heading for infinity.
_MOST_ITERATIONS = 25
_STEP_TOLERANCE = 1e-7  # Newton's method converges quadratically, so the error after such a step is about its square
_LEAST_INFORMATION = 1e-12  # of the largest eigenvalue: a contrast with less is not identified
_RIDGE = 1e-14  # of the information's trace: it changes nothing but a singular matrix
_TINY = 1e-300

# A warning of non-proportional hazards needs a change in some ratio that is both clear and large. The level bounds the
# false alarms, and the least change spares a large cohort the warning for a change that does not matter.
_CHANGE_TEST_LEVEL = 0.01  # over all pairs of arms
_LEAST_LOG_CHANGE = np.log(1.25)


class _EventTimes(NamedTuple):
    """The event times of all the arms together."""

    times: Array
    risk_sets: RiskSets
    first_steps: list[Array]  # for each arm and event time, the first of the arm's steps that is not before it


class _CoxFit(NamedTuple):
    log_hazards: Array  # of each arm, up to a constant
    inverse_information: Array  # with the first arm's log hazard held fixed


def comparable_arms(curves: Sequence[Curve]) -> list[int]:
    """The largest set of arms whose hazard ratios are all finite; of two as large, the one with the earlier events.

    The ratio of two arms is finite if each has an event while the other is at risk, or if a chain of such pairs joins
    them. So it is if their spans overlap, where an arm's span runs from its first event to its end. Any other arm's
    hazard tends to zero or to infinity against theirs, and in that limit it has no bearing on their ratios.
    """
    spans = []
    for arm, curve in enumerate(curves):
        events = curve.hazard_table().events
        if events.any():
            spans.append((curve.table.times[np.argmax(events > 0)], curve.end, arm))
    chains: list[list[int]] = []
    end_of_chain = -np.inf
    for first_event, end, arm in sorted(spans):
        if first_event > end_of_chain * (1 + TIE):
            chains.append([])
        chains[-1].append(arm)
        end_of_chain = max(end_of_chain, end)
    longest: list[int] = max(chains, key=len, default=[])
    return sorted(longest)


def log_hazards(
    curves: Sequence[Curve],
    tables: Sequence[HazardTable],
    *,
    ties: str,
    endpoint: Endpoint,
    unit_count: int,
    pair_variances: Callable[[Array], PairVariances],
) -> Effects:
    """Each arm's log hazard, centred on zero.

    Args:
        curves: of the arms to compare.
        tables: those of the curves, or their corrected ones.
        ties: the rule for tied event times.
        endpoint: the words for the time.
        unit_count: of the whole cohort.
        pair_variances: it gives the design's variances from the residuals, which are arms × units.
    """
    events = _event_times(curves, tables, ties)
    fit = _maximise(events.risk_sets)
    if fit is None:
        raise InputError(
            "Some hazard ratio is zero or infinite, because an arm has no event while the others are at risk. "
            "Compare the arms by risk() or restricted_mean(), or leave that arm out."
        )
    variances, record = pair_variances(_residuals(curves, events, fit, unit_count))
    centered = fit.log_hazards - fit.log_hazards.mean()
    fitted = replace(record, means=centered, covariance=covariance_from_pairs(variances))
    design_effects = variances / variances_of_pairs(fit.inverse_information)
    return fitted.annotated(warnings=_proportionality_warnings(fitted, events, design_effects, endpoint))


def _event_times(curves: Sequence[Curve], tables: Sequence[HazardTable], ties: str) -> _EventTimes:
    times = np.sort(np.concatenate([curve.table.times.take(curve.event_steps) for curve in curves]))
    times = times[np.append(True, times[1:] > times[:-1] * (1 + TIE))]
    at_risk, events = np.zeros((2, len(times), len(curves)))
    event_counts = np.zeros(len(times), np.int64)
    first_steps = []
    for arm, curve in enumerate(curves):
        table = curve.table
        step_at_risk, step_events = tables[arm]
        # The number of event times up to each step. An event at that step belongs to the last of them.
        times_reached = times.searchsorted(table.times * (1 + TIE), "right")
        first_step = np.bincount(times_reached, minlength=len(times))[: len(times)].cumsum()
        first_steps.append(first_step)
        at_risk[:, arm] = np.append(step_at_risk, 0).take(first_step)
        events[:, arm] = np.bincount(times_reached, step_events, minlength=len(times) + 1)[1:]
        steps_of_events = table.step.compress(curve.has_weight & (table.status == CAUSE))
        event_counts += np.bincount(times_reached.take(steps_of_events), minlength=len(times) + 1)[1:]
    turns = np.maximum(event_counts, 1).astype(np.int32) if ties == "efron" else np.ones(len(times), np.int32)
    return _EventTimes(times, RiskSets(at_risk, events, turns), first_steps)


def _maximise(risk_sets: RiskSets) -> _CoxFit | None:
    """Newton's method from equal hazards. It gives None if some hazard ratio is zero or infinite."""
    logs = np.zeros(risk_sets.events.shape[1])
    for _ in range(_MOST_ITERATIONS):
        score, information = score_and_information(risk_sets, np.exp(logs))
        inverse = _inverse_information(information)
        step = inverse @ score
        logs += step / max(np.ptp(step), 1)  # a step no wider than 1 always raises the likelihood
        if np.ptp(step) < _STEP_TOLERANCE:
            # The smallest eigenvalue is always zero, since a shared constant changes nothing.
            eigenvalues = np.linalg.eigvalsh(information)
            is_identified = eigenvalues[1] > _LEAST_INFORMATION * eigenvalues[-1]
            return _CoxFit(logs, inverse) if is_identified else None
    return None


def _inverse_information(information: Array) -> Array:
    """The inverse with the first arm's log hazard held at zero. An arm without information gets a huge variance."""
    other_arms = information[1:, 1:]
    inverse = np.zeros_like(information)
    inverse[1:, 1:] = np.linalg.inv(other_arms + (_RIDGE * other_arms.trace() + _TINY) * np.eye(len(other_arms)))
    return inverse


def _residuals(curves: Sequence[Curve], events: _EventTimes, fit: _CoxFit, unit_count: int) -> Array:
    """Arms × units: the slope of each arm's log hazard in each unit's weight. The first arm's is held at zero."""
    residuals = np.zeros((len(curves), unit_count))
    # For each arm, the event time to which each of its event steps belongs.
    times_of_event_steps = [
        first_step.searchsorted(curve.event_steps, "right") - 1
        for curve, first_step in zip(curves, events.first_steps, strict=True)
    ]
    for direction, out in zip(fit.inverse_information[1:], residuals[1:], strict=True):
        event_slopes, risk_slopes = score_slopes(events.risk_sets, np.exp(fit.log_hazards), direction)
        for arm, curve in enumerate(curves):
            # From slopes at the event times of all arms to slopes at this arm's own steps.
            step_count = len(curve.table.times)
            step_event_slopes = np.zeros(step_count)
            step_event_slopes[curve.event_steps] = event_slopes[arm].take(times_of_event_steps[arm])
            step_risk_slopes = np.bincount(events.first_steps[arm], risk_slopes[arm], minlength=step_count + 1)[:-1]
            curve.fill_hazard_influence(step_event_slopes, step_risk_slopes, out)
    return residuals


def _proportionality_warnings(
    fitted: Effects, events: _EventTimes, design_effects: Array, endpoint: Endpoint
) -> list[Diagnostic]:
    """A warning if some ratio differs, clearly and by much, between the first half of the events and the second."""
    events_so_far = events.risk_sets.events.sum(1).cumsum()
    total = events_so_far[-1]
    if events_so_far[0] == total:
        return []
    # The first half runs through the median event, but leaves the last event time to the second.
    cut = min(int(events_so_far.searchsorted(total * (0.5 - TIE))) + 1, int(events_so_far.searchsorted(total)))
    halves = [_during(events.risk_sets, slice(cut)), _during(events.risk_sets, slice(cut, None))]
    pair = _pair_whose_ratio_changes(halves, np.exp(fitted.means), design_effects)
    if pair is None:
        return []

    first, second = pair
    half_fits = [fit for fit in map(_maximise, halves) if fit is not None]
    ratios = [np.exp(fit.log_hazards[second] - fit.log_hazards[first]) for fit in half_fits]
    middle = endpoint.time_in_words(events.times[cut - 1], digits=4)
    if len(ratios) == len(halves):
        change = f"is {ratios[0]:.2f} until {middle} and {ratios[1]:.2f} after"
    else:
        change = f"changes at about {middle}"
    text = (
        f"The hazards are far from proportional: the ratio of {fitted.arms[second]!r} to {fitted.arms[first]!r} "
        f"{change}. One hazard ratio is then an average that depends on the censoring. Report risk() or "
        "restricted_mean()."
    )
    return [Diagnostic("non-proportional-hazards", text)]


def _during(risk_sets: RiskSets, period: slice) -> RiskSets:
    return RiskSets(risk_sets.at_risk[period], risk_sets.events[period], risk_sets.turns[period])


def _pair_whose_ratio_changes(
    halves: Sequence[RiskSets], hazards: Array, design_effects: Array
) -> tuple[int, int] | None:
    """The two arms whose ratio changes most clearly between the halves, if the change is significant and large.

    It is a score test. One Newton step from the shared fit estimates each half's own log hazards, and the change is the
    difference of the two steps. Its variance is the model's, times the factor by which the design's variance of the
    whole log ratio exceeds the model's.
    """
    from scipy.special import ndtri

    early_score, early_information = score_and_information(halves[0], hazards)
    late_score, late_information = score_and_information(halves[1], hazards)
    early_covariance = _inverse_information(early_information)
    late_covariance = _inverse_information(late_information)
    change = late_covariance @ late_score - early_covariance @ early_score
    pair_changes = np.abs(change - change[:, None])
    errors = np.sqrt(variances_of_pairs(early_covariance + late_covariance) * design_effects)
    statistics = np.where(pair_changes > _LEAST_LOG_CHANGE, pair_changes / errors, 0)

    arm_count = len(hazards)
    first, second = sorted(divmod(int(statistics.argmax()), arm_count))
    critical = -ndtri(_CHANGE_TEST_LEVEL / (arm_count * (arm_count - 1)))  # two-sided, by Bonferroni over the pairs
    return (first, second) if statistics[first, second] > critical else None
