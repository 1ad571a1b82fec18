"""Cohorts on which usual intervals fail: rare events, unequal clusters, and shapes that a linear model lacks.

In every one the arm has no effect, so each true difference is 0 and each true ratio is 1. Unless a function says
otherwise there are three arms, the covariates are independent and standard normal, and a *prognostic score* made of
the first four drives both the outcome and the choice of arm.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array

_WIDTH = 6


class HardCohort(NamedTuple):
    """One cohort, with any column that its analysis needs beyond the usual three."""

    y: Array  # the outcome; for a time to an event, whether the event was seen
    arm: Array
    x: Array
    time: Array | None = None
    clusters: Array | None = None


def _logistic(log_odds: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-log_odds)))


def _prognostic_score(x: Array) -> Array:
    return np.asarray(x[:, :4].sum(1) / 2)


def _draw_arms(rng: np.random.Generator, second: Array, third: Array) -> Array:
    """Arms from a multinomial logit, given the second and the third arm's log odds against the first."""
    log_odds = np.column_stack([np.zeros(len(second)), second, third])
    return np.asarray((log_odds + rng.gumbel(size=log_odds.shape)).argmax(1))


def _rare_event(rng: np.random.Generator, units: int, risk: float, confounding: float, third_arm: float) -> HardCohort:
    """An event whose risk is near `risk`. A negative `third_arm` makes that arm small."""
    x = rng.standard_normal((units, _WIDTH))
    score = _prognostic_score(x)
    arm = _draw_arms(rng, confounding * (score + x[:, 4] / 2), confounding * (x[:, 5] / 2 - score) + third_arm)
    has_event = rng.random(units) < _logistic(np.log(risk) + score - 0.5)
    return HardCohort(has_event.astype(float), arm, x)


def _time_to_event(rng: np.random.Generator, rate: float, confounding: float, bend: float) -> HardCohort:
    """Exponential times, censored uniformly on 0 to 10. `bend` makes the arm and the hazard U-shaped in a covariate."""
    units = 3_000
    x = rng.standard_normal((units, _WIDTH))
    score, u_shape = _prognostic_score(x), bend * (np.minimum(x[:, 4] ** 2, 6) - 1)
    arm = _draw_arms(rng, confounding * score + u_shape, confounding * (x[:, 5] / 2 - score))
    event_time = rng.exponential(1 / (rate * np.exp(score + u_shape - 0.5)))
    censoring_time = rng.uniform(0, 10, units)
    return HardCohort((event_time < censoring_time).astype(float), arm, x, time=np.minimum(event_time, censoring_time))


def _omitted_term(
    rng: np.random.Generator, term: Callable[[Array], Array], units: int, width: int, in_arm: float, in_outcome: float
) -> HardCohort:
    """One term of variance 1, with these slopes, that the linear logit and the linear regression both lack."""
    x = rng.standard_normal((units, width))
    score, omitted = _prognostic_score(x), term(x)
    arm = _draw_arms(rng, 0.4 * score + in_arm * omitted, 0.3 * x[:, 5] - 0.4 * score - in_arm * omitted)
    return HardCohort(score + in_outcome * omitted + rng.standard_normal(units), arm, x)


def _one_square(x: Array) -> Array:
    return np.asarray((x[:, 4] ** 2 - 1) / np.sqrt(2))


def _every_square(x: Array) -> Array:
    return np.asarray((x**2 - 1).sum(1) / np.sqrt(2 * x.shape[1]))


def _triple_product(x: Array) -> Array:
    return np.asarray(x[:, :3].prod(1))


def _unequal_clusters(rng: np.random.Generator) -> HardCohort:
    """200 hospitals of log-normal size, each with one arm. Size is a covariate, and moves the arm and the outcome."""
    hospitals, spread = 200, 1.3
    sizes = np.ceil(rng.lognormal(2.7 - spread**2 / 2, spread, hospitals)).astype(int)
    hospital = np.repeat(np.arange(hospitals), sizes)
    log_size = np.log(sizes) - 2
    arm = _draw_arms(rng, 0.2 * log_size, -0.2 * log_size)[hospital]
    x = rng.standard_normal((len(hospital), 3))
    shared = 0.3 * log_size + 0.5 * rng.standard_normal(hospitals)
    y = x.sum(1) / 2 + shared[hospital] + rng.standard_normal(len(hospital))
    return HardCohort(y, arm, np.column_stack([x, log_size[hospital]]), clusters=hospital)


def _kang_and_schafer(rng: np.random.Generator) -> HardCohort:
    """Two arms. Both true models are linear in four variables, of which only transformations are seen."""
    units = 1_000
    z = rng.standard_normal((units, 4))
    z1, z2, z3, z4 = z.T
    x = np.column_stack([np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2])
    arm = rng.random(units) < _logistic(z @ [-1, 0.5, -0.25, -0.1])
    return HardCohort(210 + z @ [27.4, 13.7, 13.7, 13.7] + rng.standard_normal(units), arm.astype(int), x)


def _gaps_follow_outcome(rng: np.random.Generator) -> HardCohort:
    """The main confounder is missing for about 30% of the units, and in one arm more often if the outcome is high."""
    units = 2_000
    x = rng.standard_normal((units, 3))
    confounder = x[:, 0].copy()
    arm = _draw_arms(rng, 0.7 * confounder, 0.3 * x[:, 1] - 0.7 * confounder)
    y = confounder + (confounder**2 - 1) / 2 + x[:, 1] / 2 + rng.standard_normal(units)
    x[rng.random(units) < _logistic(0.6 * y * (arm == 1) - 1), 0] = np.nan
    return HardCohort(y, arm, x)


HARD_COHORTS: dict[str, Callable[[np.random.Generator], HardCohort]] = {
    "few events": partial(_rare_event, units=10_000, risk=0.01, confounding=0.5, third_arm=-2.8),
    "rare and confounded": partial(_rare_event, units=20_000, risk=0.005, confounding=1.0, third_arm=0.0),
    "rare survival": partial(_time_to_event, rate=0.01, confounding=1.0, bend=0.0),
    "U-shaped hazard": partial(_time_to_event, rate=0.1, confounding=0.5, bend=0.3),
    "unequal clusters": _unequal_clusters,
    "diffuse curvature": partial(_omitted_term, term=_every_square, units=3_000, width=20, in_arm=0.3, in_outcome=0.2),
    "omitted square": partial(_omitted_term, term=_one_square, units=100_000, width=6, in_arm=0.1, in_outcome=0.15),
    "triple product": partial(_omitted_term, term=_triple_product, units=100_000, width=6, in_arm=0.2, in_outcome=0.1),
    "Kang and Schafer": _kang_and_schafer,
    "gaps follow the outcome": _gaps_follow_outcome,
}
