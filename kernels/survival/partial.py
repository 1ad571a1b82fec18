"""Cox's partial likelihood when the only regressor is the arm, with Efron's ties."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutMatrix, helper, kernel


class RiskSets(NamedTuple):
    """A row for each event time, and a column for each arm."""

    at_risk: Array
    events: Array
    ties: Array  # the turns in which a row's events leave: their number for Efron's rule, one for Breslow's


@helper
def _shares(at_risk: Matrix, events: Matrix, row: int, gone: float, rates: Floats, share: OutFloats) -> float:
    """Fill in each arm's share of the hazard once a part of the row's events has gone; return one over the total."""
    total = 0.0
    for arm in range(len(rates)):
        share[arm] = rates[arm] * (at_risk[row, arm] - gone * events[row, arm])
        total += share[arm]
    inverse = 1 / total if total > 0 else 0.0
    for arm in range(len(rates)):
        share[arm] *= inverse
    return inverse


@kernel
def _derivatives(
    at_risk: Matrix, events: Matrix, ties: Ints, rates: Floats, share: OutFloats, score: OutFloats, pairs: OutMatrix
) -> None:
    for row in range(len(ties)):
        total = 0.0
        for arm in range(len(rates)):
            total += events[row, arm]
            score[arm] += events[row, arm]
        if total > 0:
            part = 1 / ties[row]
            for turn in range(ties[row]):
                _shares(at_risk, events, row, turn * part, rates, share)
                for arm in range(len(rates)):
                    expected = total * part * share[arm]
                    score[arm] -= expected
                    for other in range(arm):
                        pairs[arm, other] += expected * share[other]


def derivatives(sets: RiskSets, rates: Array) -> tuple[Array, Array]:
    """The score and the information of the arms' log hazards, at these relative hazards."""
    score, pairs = np.zeros(len(rates)), np.zeros((len(rates), len(rates)))
    _derivatives(*sets, rates, np.empty(len(rates)), score, pairs)
    pairs = pairs + pairs.T
    return score, np.diag(pairs.sum(1)) - pairs


@kernel
def _slopes(
    at_risk: Matrix, events: Matrix, ties: Ints, rates: Floats, direction: Floats, share: OutFloats,
    by_event: OutMatrix, by_risk: OutMatrix,
) -> None:  # fmt: skip
    for row in range(len(ties)):
        total, part = 0.0, 1 / ties[row]
        for arm in range(len(rates)):
            total += events[row, arm]
        for turn in range(ties[row]):
            hazard, mean = total * part * _shares(at_risk, events, row, turn * part, rates, share), 0.0
            for arm in range(len(rates)):
                mean += share[arm] * direction[arm]
            for arm in range(len(rates)):
                gap = direction[arm] - mean
                by_event[arm, row] += gap * part * (1 + turn * rates[arm] * hazard)
                by_risk[arm, row] -= gap * rates[arm] * hazard


def score_slopes(sets: RiskSets, rates: Array, direction: Array) -> tuple[Array, Array]:
    """How direction · score moves with each entry of `events`, and of `at_risk`: both arms × event times."""
    by_event, by_risk = np.zeros((2, len(rates), len(sets.ties)))
    _slopes(*sets, rates, direction, np.empty(len(rates)), by_event, by_risk)
    return by_event, by_risk
