"""The arms' curves as tables of bounded size, with the design's standard errors."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fastmatch.arrays import Array
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.results.effects import Effects
from fastmatch.results.survival.curves import ArmCurve, Curves
from fastmatch_kernels.survival.steps import CAUSE, CENSORED

_MOST_STEPS = 2_000  # of one arm's table
_FEWEST_KNOTS, _MOST_KNOTS, _KNOT_UNITS = 4, 40, 400_000  # the more units, the smoother what lies between knots
_FIRST_KNOT = 0.12  # of the clock's last reading


def round_times(end: float) -> Array:
    """Zero, and four to eight round times up to the end."""
    power = 10.0 ** math.floor(math.log10(end / 4))
    gap = next(gap * power for gap in (5, 2.5, 2, 1) if 4 * gap * power <= end * (1 + 1e-12))
    return np.array([float(f"{gap * at:.3g}") for at in range(int(end / gap + 1e-9) + 1)])


def _spaced(levels: Array, most: int, first: float) -> Array:
    """All positions if they are few, else those at which `levels` reach evenly spaced shares of the last."""
    if len(levels) <= most:
        return np.arange(len(levels))
    return np.unique(levels.searchsorted(np.linspace(first, 1, most) * levels[-1] * (1 - 1e-12)))


class _Shape:
    """A curve's variance at its event steps if the weights were fixed and the units independent."""

    def __init__(self, curve: Curve) -> None:
        table, steps = curve.table, curve.event_steps[curve.event_steps <= curve.last]
        reached, squares = slice(curve.last + 1), table.weight**2
        incidence, scale = curve.incidence[reached], 1 / table.at_risk[reached] ** 2
        cause = np.bincount(table.step, squares * (table.status == CAUSE))[reached] * scale
        either = np.bincount(table.step, squares * (table.status != CENSORED))[reached] * scale
        # An event moves the later incidence F by (its mark − F) · weight / weight at risk.
        marks = incidence + curve.free[1:][reached]
        rest = (either - cause) * incidence
        first, second = (cause * marks + rest).cumsum()[steps], (cause * marks**2 + rest * incidence).cumsum()[steps]
        self.steps, self.incidence = steps, incidence[steps]
        self.clock = np.sqrt(self.incidence)  # the design's variance parts from this one fastest at the start
        variance = second - 2 * self.incidence * first + self.incidence**2 * either.cumsum()[steps]
        self.variance = np.where(variance > 1e-12 * second, variance, 0)

    def knots(self, most: int) -> Array:
        varying = np.flatnonzero(self.variance)
        return np.asarray(varying[_spaced(self.clock[varying], most, _FIRST_KNOT)])


def trace_curves(curves: Sequence[Curve], estimate: Callable[[Array], Effects]) -> Curves:
    """The design's variance is found at a few knots of each curve, and its ratio to a simple one is interpolated."""
    units, shapes = sum(len(curve.counted) for curve in curves), [_Shape(curve) for curve in curves]
    knots = [shape.knots(min(max(_KNOT_UNITS // units, _FEWEST_KNOTS), _MOST_KNOTS)) for shape in shapes]
    variances = []
    for turn in range(max(1, *map(len, knots))):
        values = np.empty(units)
        for curve, shape, own in zip(curves, shapes, knots, strict=True):
            curve.fill(np.ones(shape.steps[own[min(turn, len(own) - 1)]] + 1 if len(own) else 0), values)
        effects = estimate(values)
        variances.append(effects.covariance.diagonal())
    ticks = round_times(max(float(curve.table.times[-1]) for curve in curves))
    df = effects._analysis.df or math.inf
    traces = [_trace(*own, ticks, df) for own in zip(curves, shapes, knots, np.transpose(variances), strict=True)]
    return Curves(traces, ticks, effects)


def _trace(curve: Curve, shape: _Shape, knots: Array, variances: Array, ticks: Array, df: float) -> ArmCurve:
    times, errors = curve.table.times[shape.steps], np.zeros(len(shape.steps))
    if len(knots):
        ratios = variances[: len(knots)] / shape.variance[knots]
        errors = np.sqrt(shape.variance * np.interp(shape.clock, shape.clock[knots], ratios))
    shown = times[np.union1d(_spaced(shape.incidence, _MOST_STEPS, 1 / _MOST_STEPS), knots)]
    shown = np.unique(np.concatenate([shown, ticks[ticks <= curve.end], [curve.end]]))
    at = shape.steps.searchsorted(curve.steps_by(shown))
    incidence, errors = np.minimum(np.append(0, shape.incidence)[at], 1), np.append(0, errors)[at]
    return ArmCurve(shown, incidence, errors, np.full(len(shown), df), curve.units_at_risk(shown))
