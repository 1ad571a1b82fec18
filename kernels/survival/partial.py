"""Cox's partial likelihood when the only regressor is the arm, with Efron's rule for ties.

At one event time, arm a has the weight R(a) at risk, the weight d(a) of events, and the relative hazard r(a). The
events, of total weight D, leave in m equal *turns*. Before turn k = 0, …, m − 1, a part k/m of them has gone, so arm
a's share of the hazard is

    p(a) = r(a) (R(a) − d(a) k/m) / T,   where T makes the shares sum to one.

The score for the log hazards is Σ (d − Σₖ p D/m) over the event times, observed less expected, and the information
is Σ Σₖ (diag p − p p′) D/m. Breslow's rule is the case m = 1.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutMatrix, helper, kernel


class RiskSets(NamedTuple):
    """Who is at risk, and who has the event, at each event time."""

    at_risk: Matrix  # R: event times × arms
    events: Matrix  # d: event times × arms
    turns: Ints  # m at each event time: the number of tied events for Efron's rule, and one for Breslow's


@helper
def _hazard_shares(sets: RiskSets, time: int, part_gone: float, hazards: Floats, shares: OutFloats) -> float:
    """Fill in each arm's share p at one turn of an event time, and return 1 / T."""
    total = 0.0
    for arm in range(len(hazards)):
        shares[arm] = hazards[arm] * (sets.at_risk[time, arm] - part_gone * sets.events[time, arm])
        total += shares[arm]
    inverse_total = 1 / total if total > 0 else 0.0
    for arm in range(len(hazards)):
        shares[arm] *= inverse_total
    return inverse_total


def score_and_information(sets: RiskSets, hazards: Array) -> tuple[Array, Array]:
    """The score and the information of the arms' log hazards, at these relative hazards."""
    arm_count = len(hazards)
    score = np.zeros(arm_count)
    products = np.zeros((arm_count, arm_count))
    _sum_over_turns(sets, hazards, np.empty(arm_count), score, products)
    products = products + products.T
    # The shares sum to one, so a diagonal entry p (1 − p) is the sum of that arm's products with the others.
    return score, np.diag(products.sum(1)) - products


@kernel
def _sum_over_turns(sets: RiskSets, hazards: Floats, shares: OutFloats, score: OutFloats, products: OutMatrix) -> None:
    """Add up the score, and p p′ D/m below the diagonal of `products`."""
    for time in range(len(sets.turns)):
        event_weight = 0.0
        for arm in range(len(hazards)):
            event_weight += sets.events[time, arm]
            score[arm] += sets.events[time, arm]
        if event_weight > 0:
            part = 1 / sets.turns[time]
            for turn in range(sets.turns[time]):
                _hazard_shares(sets, time, turn * part, hazards, shares)
                for arm in range(len(hazards)):
                    expected = event_weight * part * shares[arm]
                    score[arm] -= expected
                    for earlier_arm in range(arm):
                        products[arm, earlier_arm] += expected * shares[earlier_arm]


def score_slopes(sets: RiskSets, hazards: Array, direction: Array) -> tuple[Array, Array]:
    """The slopes of u · score in each d(a) and in each R(a), for a direction u. Both are arms × event times.

    Write g(a) = u(a) − u · p, and H = D / (m T) for the baseline hazard of a turn. Differentiating the score shows that
    each turn adds g(a) (1 + k r(a) H) / m to the slope in d(a), and −g(a) r(a) H to the slope in R(a).
    """
    event_slopes, risk_slopes = np.zeros((2, len(hazards), len(sets.turns)))
    _sum_slopes(sets, hazards, direction, np.empty(len(hazards)), event_slopes, risk_slopes)
    return event_slopes, risk_slopes


@kernel
def _sum_slopes(
    sets: RiskSets,
    hazards: Floats,
    direction: Floats,
    shares: OutFloats,
    event_slopes: OutMatrix,
    risk_slopes: OutMatrix,
) -> None:
    for time in range(len(sets.turns)):
        part = 1 / sets.turns[time]
        event_weight = 0.0
        for arm in range(len(hazards)):
            event_weight += sets.events[time, arm]
        for turn in range(sets.turns[time]):
            inverse_total = _hazard_shares(sets, time, turn * part, hazards, shares)
            baseline_hazard = event_weight * part * inverse_total
            mean_direction = 0.0
            for arm in range(len(hazards)):
                mean_direction += shares[arm] * direction[arm]
            for arm in range(len(hazards)):
                centered = direction[arm] - mean_direction
                event_slopes[arm, time] += centered * part * (1 + turn * hazards[arm] * baseline_hazard)
                risk_slopes[arm, time] -= centered * hazards[arm] * baseline_hazard
