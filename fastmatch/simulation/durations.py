"""The study's time-to-event outcomes: confounded, 40% censored at rates that differ by arm, with a competing event.

A latent normal risk depends on the covariates. Its rank in the targets' population gives the time to either event, so
that each arm's hazards over the targets are exactly the Weibull ones below, and every truth is an integral of them.
"""

import contextlib
from typing import Any

import numpy as np

from fastmatch.analysis.matching import Matching
from fastmatch.analysis.weighting import Weighting
from fastmatch.arrays import Array
from fastmatch.design.matching.options import MatchOptions
from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.survival.answers import Question
from fastmatch.results.survival.endpoint import MEAN, RISK
from fastmatch.results.survival.result import Survival
from fastmatch.running import RunOptions
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.population import Population
from fastmatch.simulation.replicate import design_for, measure

HORIZON = 1.0
_RATES, _COMPETING_RATE = np.array([0.7, 0.5, 0.9]), 0.25  # the cause's cumulative hazard is rate · time^shape
_CROSSING_SHAPES = np.array([1.0, 1.8, 0.7])
_CENSORING_RATES = np.array([1, 2, 4])  # relative; scaled so that a share _CENSORED of all units is censored
_CENSORED = 0.4
_CLOSE = 2.5  # of the study
_DRAWS = 1_000_000
_TIMES = np.append(0, np.geomspace(1e-9, 60, 40_000))


class Durations:
    """`outcome` is "crossing", "proportional", or "informative": proportional, with censoring that follows risk."""

    def __init__(self, configuration: Configuration, seed: int) -> None:
        from scipy.optimize import brentq
        from scipy.special import ndtr

        self.population, self.informative = Population(configuration, seed), configuration.outcome == "informative"
        self._rng = np.random.default_rng(configuration.seed(seed, "durations"))
        self._shapes = _CROSSING_SHAPES if configuration.outcome == "crossing" else np.ones(3)
        self._slopes = np.append([0.7, -0.7], np.full(configuration.covariates - 2, 0.3))
        self._hazards = _RATES[:, None] * _TIMES ** self._shapes[:, None]
        population, rng = self.population, np.random.default_rng(configuration.seed(seed, "truth"))
        shares = np.array(population.sizes) * (1 if population.reference is None else np.arange(3) == 0)
        sizes = (_DRAWS * shares / shares.sum()).astype(int)
        index = np.concatenate([self._slopes @ population._covariates(arm, sizes[arm], rng) for arm in range(3)])
        counts, edges = np.histogram(index, 1_000)
        self._latent = np.linspace(edges[0] - 6, edges[-1] + 6, 2_000)
        self._rank = ndtr(self._latent[:, None] - (edges[1:] + edges[:-1]) / 2) @ counts / len(index)
        arm = np.repeat(np.arange(3), _DRAWS // 10)
        index = np.concatenate([self._slopes @ population._covariates(own, _DRAWS // 10, rng) for own in range(3)])
        time, rates = self._times(arm, index, rng), self._relative_censoring(arm, index)
        self._censoring = brentq(lambda c: 1 - _CENSORED - (np.exp(-c * rates * time) * (time < _CLOSE)).mean(), 0, 9)

    def _times(self, arm: Array, index: Array, rng: np.random.Generator) -> Array:
        spent = -np.log(np.interp(index + rng.standard_normal(len(arm)), self._latent, self._rank))
        time = np.empty(len(arm))
        for own, hazard in enumerate(self._hazards):
            time[arm == own] = np.interp(spent[arm == own], hazard + _COMPETING_RATE * _TIMES, _TIMES)
        return time

    def _relative_censoring(self, arm: Array, index: Array) -> Array:
        return np.asarray(_CENSORING_RATES[arm] * np.exp(0.3 * index * self.informative))

    def draw(self, x: Array) -> tuple[Array, Array]:
        """Each unit's time, and its event: 0 for censoring, 1 for the cause and 2 for the competing event."""
        arm, rng, index = self.population.arm, self._rng, x @ self._slopes
        time = self._times(arm, index, rng)
        hazard = _RATES[arm] * self._shapes[arm] * np.maximum(time, 1e-300) ** (self._shapes[arm] - 1)
        event = np.where(rng.random(len(arm)) * (hazard + _COMPETING_RATE) < hazard, 1, 2)
        leaves = rng.exponential(size=len(arm)) / (self._censoring * self._relative_censoring(arm, index))
        leaves = np.minimum(leaves, _CLOSE)
        return np.minimum(time, leaves), event * (time <= leaves)

    def incidence(self, times: Array) -> Array:
        """The cause's true cumulative incidence: arms × times."""
        free = np.exp(-self._hazards - _COMPETING_RATE * _TIMES)
        rises = (np.diff(self._hazards) * (free[:, 1:] + free[:, :-1]) / 2).cumsum(1)
        return np.array([np.interp(times, _TIMES[1:], own) for own in rises])

    def truths(self) -> dict[str, Array]:
        truths = {
            "risk": self.incidence(np.array([HORIZON]))[:, 0],
            "restricted mean": self.incidence((np.arange(10_000) + 0.5) * HORIZON / 10_000).mean(1) * HORIZON,
        }
        return truths if np.ptp(self._shapes) else truths | {"hazard ratio": np.log(_RATES)}

    def next_cohort(self, settings: MatchOptions) -> dict[str, Survival]:
        """By matching, and by weighting."""
        x, running = self.population.covariates(), RunOptions(1, False)
        (matches, weights), (time, event) = design_for(x, self.population, settings), self.draw(x)
        return {
            name: design.survival(time, event, cause=1, censoring_covariates=x if self.informative else None)
            for name, design in (("matching", Matching(matches, running)), ("weighting", Weighting(weights, running)))
        }


def answer(survival: Survival, quantity: str) -> Effects:
    """As a user gets it, but without raising its warnings."""
    if quantity == "hazard ratio":
        return survival._log_hazards("efron")
    effects = survival._effects(Question(RISK if quantity == "risk" else MEAN, HORIZON, {}))
    assert isinstance(effects, Effects)
    return effects


def run_durations(configuration: Configuration, replications: int, method: str, seed: int) -> dict[str, Any]:
    """A line of a checkpoint, whose estimators are named like "matching risk"."""
    durations, results = Durations(configuration, seed), []
    truths = durations.truths()
    for _ in range(replications):
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            fits = durations.next_cohort(MatchOptions(method, configuration.matches))
            found = {(name, quantity): answer(fit, quantity) for name, fit in fits.items() for quantity in truths}
            results.append(
                {key: (own.means, own.covariance, own.warnings, own._analysis.model) for key, own in found.items()}
            )
    keys = results[0] if results[1:] else ()
    measures = {" ".join(key): measure([own[key] for own in results], truths[key[1]]) for key in keys}
    return {"configuration": list(configuration), "replications": len(results), "measures": measures}
