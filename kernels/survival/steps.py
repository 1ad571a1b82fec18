"""One group's units in the order of time: its life table, its curve, and each unit's pull on that curve."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutInts, OutMatrix, kernel

CENSORED, CAUSE, COMPETING = range(3)  # a unit's status, and the rows of `LifeTable.leaving`
TIE = 1e-9  # times this close, relative, are one time


class LifeTable(NamedTuple):
    """A step is a distinct time. Within one, events come before censoring."""

    rows: Array  # the units, in the order of time; the next three follow it
    status: Array
    weight: Array
    step: Array
    times: Array  # of each step
    at_risk: Array  # the weight that reaches each step
    leaving: Array  # status × steps: the weight that leaves


@kernel
def _number_steps(time: Floats, step: OutInts, times: OutFloats) -> int:
    steps, reach = 0, -1.0
    for at in range(len(time)):
        if time[at] > reach:
            times[steps], reach = time[at], time[at] * (1 + TIE)
            steps += 1
        step[at] = steps - 1
    return steps


@kernel
def _tabulate(status: Ints, weight: Floats, step: Ints, at_risk: OutFloats, leaving: OutMatrix) -> None:
    for at in range(len(step)):
        leaving[np.uint32(status[at]), np.uint32(step[at])] += weight[at]
    later = 0.0
    for at in range(len(at_risk) - 1, -1, -1):
        at_risk[at] = later = later + (leaving[CAUSE, at] + leaving[COMPETING, at] + leaving[CENSORED, at])


def life_table(rows: Array, time: Array, status: Array, weight: Array) -> LifeTable:
    """Of the listed rows."""
    own = time.take(rows)
    order = own.argsort()
    rows, times, step = rows.take(order), own.take(order), np.empty(len(rows), np.int32)
    steps = _number_steps(times, step, times)
    status, weight = status.take(rows).astype(np.int32), weight.take(rows)
    table = LifeTable(rows, status, weight, step, times[:steps], np.empty(steps), np.zeros((3, steps)))
    _tabulate(status, weight, step, table.at_risk, table.leaving)
    return table


@kernel
def _product_limit(at_risk: Floats, leaving: Matrix, free: OutFloats, incidence: OutFloats) -> None:
    share, summed = 1.0, 0.0
    for at in range(len(at_risk)):
        free[at] = share
        if at_risk[at] > 0:
            summed += share * (leaving[CAUSE, at] / at_risk[at])
            share *= 1 - (leaving[CAUSE, at] + leaving[COMPETING, at]) / at_risk[at]
        incidence[at] = summed
    free[-1] = share


def product_limit(table: LifeTable) -> tuple[Array, Array]:
    """The share free of any event before each step and after the last, and the cause's incidence after each step."""
    free, incidence = np.empty(len(table.times) + 1), np.empty(len(table.times))
    _product_limit(table.at_risk, table.leaving, free, incidence)
    return free, incidence


@kernel
def _pseudo_values(
    rows: Ints, status: Ints, step: Ints, at_risk: Floats, leaving: Matrix, free: Floats, worth: Floats,
    ahead: OutFloats, out: OutFloats,
) -> None:  # fmt: skip
    steps = len(worth)
    mean = ahead[steps] = 0.0  # ahead[s] is the mean worth of the units that reach step s
    for at in range(steps - 1, -1, -1):
        if at_risk[at] > 0:
            cause, competing = leaving[CAUSE, at] / at_risk[at], leaving[COMPETING, at] / at_risk[at]
            mean += cause * (worth[at] - mean) - competing * mean
        ahead[at] = mean
    reached, value, scale = 0, mean, 0.0
    for at in range(len(rows)):
        own = step[at]
        if reached <= own < steps:
            scale = at_risk[0] * free[own] / at_risk[own] if at_risk[own] > 0 else 0.0
            value -= scale * (ahead[own] - ahead[own + 1])
            reached = own + 1
        jump = 0.0
        if own < steps:
            jump = (status[at] == CAUSE) * worth[own] - (status[at] != CENSORED) * ahead[own + 1]
        out[np.uint32(rows[at])] = value + scale * jump


def pseudo_values(table: LifeTable, free: Array, worth: Array, out: Array) -> None:
    """For θ = Σ worth · d(incidence) over the first steps: θ plus each unit's influence on it, put in its row.

    The influence is ∂θ/∂weight times the total weight, so the weighted mean of the values is θ.
    """
    units = (table.rows, table.status, table.step)
    _pseudo_values(*units, table.at_risk, table.leaving, free, worth, np.empty(len(worth) + 1), out)
