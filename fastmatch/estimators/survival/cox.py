"""The marginal Cox model: the hazard of the cause on the arm alone, with the design's weights."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.results.effects import Effects
from fastmatch.results.survival.endpoint import Endpoint
from fastmatch_kernels.survival.partial import RiskSets, derivatives, score_slopes
from fastmatch_kernels.survival.steps import CAUSE, TIE

_MOST_STEPS = 25
_DRIFT_LEVEL, _LEAST_DRIFT = 0.01, np.log(1.25)


def _risk_sets(curves: Sequence[Curve]) -> tuple[Array, RiskSets, list[Array]]:
    """The event times of all arms, their risk sets, and for each arm and event time its first step at risk."""
    times = np.sort(np.concatenate([curve.table.times.take(curve.event_steps) for curve in curves]))
    times = times[np.append(True, times[1:] > times[:-1] * (1 + TIE))]
    at_risk, events = np.zeros((2, len(times), len(curves)))
    ties, firsts = np.zeros(len(times) + 1, np.int64), []
    for arm, curve in enumerate(curves):
        table, (reaching, leaving) = curve.table, curve.hazard_table()
        reached = times.searchsorted(table.times * (1 + TIE), "right")  # event times up to each step
        firsts.append(np.bincount(reached, minlength=len(times))[: len(times)].cumsum())
        at_risk[:, arm] = np.append(reaching, 0).take(firsts[-1])
        events[:, arm] = np.bincount(reached, leaving, len(times) + 1)[1:]
        ties += np.bincount(reached.take(table.step.compress(curve.counted & (table.status == CAUSE))), None, len(ties))
    return times, RiskSets(at_risk, events, np.maximum(ties[1:], 1).astype(np.int32)), firsts


def _inverse(information: Array) -> Array:
    """With the first arm's log hazard held at zero. An arm without information gets a huge variance."""
    inverse, free = np.zeros_like(information), information[1:, 1:]
    inverse[1:, 1:] = np.linalg.inv(free + (1e-14 * free.trace() + 1e-300) * np.eye(len(free)))
    return inverse


def _maximise(sets: RiskSets) -> tuple[Array, Array] | None:
    """The log hazards and the inverse of their information, if they are finite."""
    logs = np.zeros(sets.events.shape[1])
    for _ in range(_MOST_STEPS):
        score, information = derivatives(sets, np.exp(logs))
        inverse = _inverse(information)
        step = inverse @ score
        logs += step / max(np.ptp(step), 1)  # a step no wider than 1 always raises the likelihood
        if np.ptp(step) < 1e-7:
            values = np.linalg.eigvalsh(information)
            return (logs, inverse) if values[1] > 1e-12 * values[-1] else None
    return None


def _residuals(curves: Sequence[Curve], sets: RiskSets, firsts: list[Array], logs: Array, inverse: Array) -> Array:
    """Arms × units. An arm's log hazard moves as the weighted sum of its row, whose variance the design knows."""
    residuals = np.zeros((len(curves), sum(len(curve.counted) for curve in curves)))
    rows = [at.searchsorted(curve.event_steps, "right") - 1 for curve, at in zip(curves, firsts, strict=True)]
    for direction, out in zip(inverse[1:], residuals[1:], strict=True):
        by_event, by_risk = score_slopes(sets, np.exp(logs), direction)
        for arm, curve in enumerate(curves):
            own = np.zeros(len(curve.table.times))
            own[curve.event_steps] = by_event[arm].take(rows[arm])
            curve.fill_hazard(own, np.bincount(firsts[arm], by_risk[arm], len(own) + 1)[:-1], out)
    return residuals


def _of_pairs(covariance: Array) -> Array:
    """The variance of each difference."""
    return np.asarray(covariance.diagonal() + covariance.diagonal()[:, None] - 2 * covariance)


def log_hazards(
    curves: Sequence[Curve], ties: str, endpoint: Endpoint, estimate: Callable[[Array], Effects]
) -> Effects:
    """Each arm's log hazard, up to a constant. `estimate` gives the arms' weighted means of one value for each unit."""
    times, sets, firsts = _risk_sets(curves)
    if ties == "breslow":
        sets = sets._replace(ties=np.ones_like(sets.ties))
    if (found := _maximise(sets)) is None:
        raise InputError(
            "Some hazard ratio is zero or infinite, because an arm has no event while the others are at risk. "
            "Compare the arms by risk() or restricted_mean(), or leave that arm out."
        )
    (logs, inverse), arms = found, len(curves)
    totals, variances = np.array([curve.table.at_risk[0] for curve in curves]), np.zeros((arms, arms))
    residuals = _residuals(curves, sets, firsts, logs, inverse)
    for first, second in itertools.combinations(range(arms), 2):
        effects = estimate(residuals[first] - residuals[second])
        variances[first, second] = variances[second, first] = totals @ effects.covariance @ totals
    centering = np.eye(arms) - 1 / arms
    values, vectors = np.linalg.eigh(-centering @ variances @ centering / 2)
    covariance = (vectors * np.maximum(values, 0)) @ vectors.T
    fitted = replace(effects, means=logs - logs.mean(), covariance=covariance)
    return fitted.annotated(warnings=_drift(fitted, times, sets, variances / _of_pairs(inverse), endpoint))


def _drift(fitted: Effects, times: Array, sets: RiskSets, inflation: Array, endpoint: Endpoint) -> list[str]:
    """A warning if some ratio differs, clearly and by much, between the first half of the events and the second.

    It is a score test, whose variance is the model's times the `inflation` that the design gave the whole ratio.
    """
    from scipy.special import ndtri

    running = sets.events.sum(1).cumsum()
    if running[0] == running[-1]:
        return []
    cut = min(int(running.searchsorted(running[-1] * (0.5 - TIE))) + 1, int(running.searchsorted(running[-1])))
    halves = [RiskSets(*(column[part] for column in sets)) for part in (slice(cut), slice(cut, None))]
    (early, before), (late, after) = (derivatives(half, np.exp(fitted.means)) for half in halves)
    before, after = _inverse(before), _inverse(after)
    change = after @ late - before @ early
    gaps, arms = np.abs(change - change[:, None]), len(change)
    statistics = np.where(gaps > _LEAST_DRIFT, gaps / np.sqrt(_of_pairs(before + after) * inflation), 0)
    first, second = sorted(divmod(int(statistics.argmax()), arms))
    if not statistics[first, second] > -ndtri(_DRIFT_LEVEL / (arms * (arms - 1))):
        return []
    ratios = [np.exp(found[0][second] - found[0][first]) for half in halves if (found := _maximise(half))]
    moment = endpoint.moment(times[cut - 1], 4)
    how = f"is {ratios[0]:.2f} until {moment} and {ratios[1]:.2f} after" if ratios[1:] else f"changes at about {moment}"
    return [
        f"The hazards are far from proportional: the ratio of {fitted.arms[second]!r} to {fitted.arms[first]!r} {how}. "
        "One hazard ratio is then an average that depends on the censoring. Report risk() or restricted_mean()."
    ]
