"""A curve whose events are weighted by the inverse of their probability of escaping censoring, given covariates.

The model is of proportional hazards in grouped time (Prentice and Gloeckler): a unit with rate r = exp(x·β) gets past
the censoring of step s with probability exp(−r γ(s)). It is Cox's model where no times tie, and stays right where
many do, as at the close of a study. With β = 0 the curve is the product limit.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch_kernels.survival.steps import CAUSE, CENSORED, LifeTable

_RIDGE = 1e-6  # per unit, on whitened slopes: it bounds the slope of a level in which no one is censored
_MOST_ITERATIONS = 200
_UNUSUAL = 5  # times the weight that an event of that time would have without covariates


class _Model(NamedTuple):
    """The censoring model at one β, with γ at its best."""

    rate: Array  # r of each unit
    exposure: Array  # Σ γ over the steps that it got past
    surprise: Array  # a censored unit's score for log γ of its step
    hazard: Array  # γ of each step with censoring
    size: Array  # minus the slope of that step's score in its γ
    center: Array  # the mean x behind that size
    score: Array
    information: Array
    fit: float  # the penalised log likelihood


def _whitened(x: Array, weight: Array) -> Array:
    x = x - x[weight.argmax()]  # a constant becomes exactly zero
    x -= weight @ x / weight.sum()
    covariance = x.T @ (x * weight[:, None]) / weight.sum()
    spread = np.sqrt(covariance.diagonal())
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > 1e-10
    return np.asarray(x @ (scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])))


def _surprise(hazard: Array) -> tuple[Array, Array]:
    """f(μ) = μ / (exp(μ) − 1), and −f′(μ)."""
    hazard = np.clip(hazard, 1e-300, 700)
    value = hazard / np.expm1(hazard)
    return value, np.where(hazard < 1e-5, 0.5 - hazard / 6, value * (1 + (value - 1) / hazard))


class CensoringCurve(Curve):
    def __init__(self, table: LifeTable, x: Array) -> None:
        """`x` has a row for each unit of the table, in its order."""
        super().__init__(table)
        self._total, self._x = float(table.at_risk[0]), _whitened(x, table.weight)
        # The last step's censoring bears on no event, and has no finite γ.
        self._censored = np.flatnonzero((table.status == CENSORED) & (table.step < self.last))
        steps, self._own = np.unique(table.step[self._censored], return_inverse=True)
        self._past = table.step.searchsorted(steps, "right")  # the first unit to get past each of those steps
        self._passed = steps.searchsorted(table.step)  # how many of them each unit got past
        self._model = self._fit()
        inverse = np.exp(np.minimum(self._model.rate * self._model.exposure, 300)) * (table.status != CENSORED)
        self._inverse = np.minimum(inverse, inverse[self.counted].max())  # 1/G of each event
        drops = np.bincount(table.step, table.weight * self._inverse) / self._total
        free = np.maximum(1 - np.append(0, drops.cumsum()), 0)
        # The weights need not sum to one exactly. The curve stops where they would pass it.
        self._kept = np.divide(free[:-1], drops, out=(free[:-1] > 0) * 1.0, where=drops > free[:-1])
        cause = np.bincount(table.step, table.weight * self._inverse * (table.status == CAUSE)) / self._total
        self._uncensored = np.divide(table.at_risk, self.free[:-1], out=np.zeros(len(drops)), where=table.at_risk > 0)
        self._jumps = cause * self._kept
        self.free, self.incidence = free, self._jumps.cumsum()

    def _beyond(self, values: Array) -> Array:
        """Sums over the units that get past each step with censoring."""
        if not len(self._past):
            return values[:0]
        return np.asarray(np.add.reduceat(values, self._past)[::-1].cumsum(0)[::-1])

    def _among_censored(self, values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, self._own.searchsorted(np.arange(len(self._past)))))

    def _evaluate(self, slopes: Array) -> _Model:
        x, weight, censored = self._x, self.table.weight, self._censored
        index = x @ slopes
        rate = np.exp(np.clip(index, index[self.counted].min(), index[self.counted].max()))
        mass = weight * rate
        beyond, hazard = self._beyond(mass), np.zeros(len(self._past))
        for _ in range(_MOST_ITERATIONS):  # each step's score is convex in its γ, so Newton's method rises to the root
            surprise, slope = _surprise(rate[censored] * hazard[self._own])
            size = beyond + self._among_censored(mass[censored] * slope)
            change = (self._among_censored(weight[censored] * surprise) - hazard * beyond) / size
            if (change <= 1e-13 * hazard).all():
                break
            hazard += change
        exposure, tied = np.append(0, hazard.cumsum())[self._passed], mass[censored] * slope
        center = (self._beyond(x * mass[:, None]) + self._among_censored(x[censored] * tied[:, None])) / size[:, None]
        residual, curvature = -mass * exposure, mass * exposure
        residual[censored] += weight[censored] * surprise
        curvature[censored] += tied * hazard[self._own]
        ridge = _RIDGE * self._total
        information = x.T @ (x * curvature[:, None]) - center.T @ (center * (hazard * size)[:, None])
        chance = np.maximum(-np.expm1(-rate[censored] * hazard[self._own]), 1e-300)
        fit = weight[censored] @ np.log(chance) - mass @ exposure - ridge * (slopes @ slopes) / 2
        score, information = residual @ x - ridge * slopes, information + ridge * np.eye(len(slopes))
        return _Model(rate, exposure, surprise, hazard, size, center, score, information, fit)

    def _fit(self) -> _Model:
        slopes, length = np.zeros(self._x.shape[1]), 1.0
        model = self._evaluate(slopes)
        for _ in range(_MOST_ITERATIONS):
            step = np.linalg.solve(model.information, model.score)
            if step @ model.score < 1e-22 * self._total:
                return model
            trial = self._evaluate(slopes + length * step)
            if trial.fit >= model.fit - 1e-12 * self._total and np.isfinite(trial.information).all():
                slopes, model, length = slopes + length * step, trial, 1.0
            else:
                length /= 2
        raise InputError(
            "The model of censoring did not converge. Use fewer censoring_covariates, or merge rare levels."
        )

    def _values(self, worth: Array) -> Array:
        """Pseudo-values for the weighted mean of worth / G over the events: directly, through γ, and through β."""
        model, x, weight, censored = self._model, self._x, self.table.weight, self._censored
        direct = worth * self._inverse
        pull = weight * direct * model.rate
        later = self._beyond(pull)
        direction = np.linalg.solve(
            model.information, (pull * model.exposure) @ x - (later * model.hazard) @ model.center
        )
        by_step, by_unit = later / model.size - model.center @ direction, x @ direction
        fitted = -model.rate * (
            by_unit * model.exposure + np.append(0, (by_step * model.hazard).cumsum())[self._passed]
        )
        fitted[censored] += model.surprise * (by_unit[censored] + by_step[self._own])
        return np.asarray(direct + fitted - weight @ fitted / self._total)

    def fill(self, worth: Array, out: Array) -> None:
        table = self.table
        worth = np.pad(worth, (0, len(table.times) - len(worth))) * self._kept
        out[table.rows] = self._values(worth.take(table.step) * (table.status == CAUSE))

    def doubt(self, horizon: float) -> str | None:
        table, model, relative = self.table, self._model, self._inverse / self._total
        noise = np.sqrt(table.weight @ table.weight) / self._total  # twice the largest standard error of a risk
        unusual = (relative * self._uncensored.take(table.step) > _UNUSUAL) & (relative * table.weight > noise / 2)
        if wildest := self._inverse.max(initial=0, where=unusual & (table.step < self.steps_by(horizon))):
            return f"one event stands for {wildest:,.0f}"
        # Short of the tail, the units seen to any step must stand for the whole group.
        step = min(int(self.steps_by(horizon)) - 1, int(self.incidence.searchsorted(0.9 * self.incidence[-1])))
        first = table.step.searchsorted(step)
        later = table.weight[first:] @ np.exp(np.minimum(model.rate[first:] * model.exposure[first], 300))
        seen = table.weight[:first] @ relative[:first] + later / self._total
        return f"the weights account for {seen:.0%} of the units" if abs(seen - 1) > max(noise, 0.02) else None

    def hazard_table(self) -> tuple[Array, Array]:
        """As they would be if censoring had its own product-limit curve whatever the covariates."""
        return self._uncensored * self.free[:-1], self._uncensored * self._jumps

    def fill_hazard(self, by_event: Array, by_risk: Array, out: Array) -> None:
        table, through_free = self.table, by_risk * self._uncensored
        later = through_free.sum() - through_free.cumsum()
        worth = (by_event * self._uncensored).take(table.step) * (table.status == CAUSE) - later.take(table.step)
        out[table.rows] = (through_free.sum() + self._values(worth * self._kept.take(table.step))) / self._total
