"""The study's time-to-event outcomes: confounded, 40% censored at rates that differ by arm, with a competing event.

A latent normal risk depends on the covariates. Its rank in the targets' population gives the time to either event, so
that each arm's hazards over the targets are exactly the Weibull ones below, and every truth is an integral of them.
"""

import contextlib
import itertools

import numpy as np

from fastmatch.analysis.matching import Matching
from fastmatch.analysis.weighting import Weighting
from fastmatch.arrays import Array
from fastmatch.data.spec import CohortSpec
from fastmatch.design.matching.options import MatchOptions
from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.survival.answers import Question
from fastmatch.results.survival.endpoint import MEAN, RISK
from fastmatch.results.survival.result import Survival
from fastmatch.running import RunOptions
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.measures import Replication, measure
from fastmatch.simulation.population import Population
from fastmatch.simulation.records import FEWEST_REPLICATIONS, Record, StudyOptions, make_record
from fastmatch.simulation.replicate import Designs

HORIZON = 1.0  # of the risks and restricted means
_ARMS = 3
_RATES = np.array([0.7, 0.5, 0.9])  # in each arm, the cause's cumulative hazard is rate · time^shape
_CROSSING_SHAPES = np.array([1.0, 1.8, 0.7])  # otherwise every shape is 1
_COMPETING_RATE = 0.25
_RELATIVE_CENSORING = np.array([1, 2, 4])  # each arm's rate of censoring, up to a common factor
_CENSORED_SHARE = 0.4  # which sets that factor
_END_OF_STUDY = 2.5
_DRAWS = 1_000_000  # behind the distribution of the latent risk, whose error is then far below a cohort's
_TIMES = np.append(0, np.geomspace(1e-9, 60, 40_000))  # the grid on which hazards are inverted and integrated


class Durations:
    """`outcome` is "crossing", "proportional", or "informative": proportional, with censoring that follows risk.

    A unit's *risk index* is a linear function of its covariates, and its latent risk is that plus normal noise.
    """

    def __init__(self, configuration: Configuration, seed: int) -> None:
        self.population = Population(configuration, seed)
        self.informative = configuration.outcome == "informative"
        self._rng = np.random.default_rng(configuration.seed(seed, "durations"))
        self._shapes = _CROSSING_SHAPES if configuration.outcome == "crossing" else np.ones(_ARMS)
        self._slopes = np.append([0.7, -0.7], np.full(configuration.covariates - 2, 0.3))
        self._hazards = _RATES[:, None] * _TIMES ** self._shapes[:, None]  # cumulative, as arms × times
        rng = np.random.default_rng(configuration.seed(seed, "truth"))
        self._latent_risks, self._ranks = self._distribution_of_latent_risk(rng)
        self._censoring_factor = self._fitted_censoring_factor(rng)

    def _risk_indexes(self, sizes: Array, rng: np.random.Generator) -> Array:
        """Of so many new units from each arm."""
        draws = [self.population.covariates_in_arm(arm, size, rng) for arm, size in enumerate(sizes)]
        return np.concatenate([self._slopes @ x for x in draws])

    def _distribution_of_latent_risk(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A grid of latent risks, and the share of the targets below each."""
        from scipy.special import ndtr

        population = self.population
        targets = np.array(population.sizes) * (1 if population.reference is None else np.arange(_ARMS) == 0)
        index = self._risk_indexes((_DRAWS * targets / targets.sum()).astype(int), rng)
        counts, edges = np.histogram(index, 1_000)
        grid = np.linspace(edges[0] - 6, edges[-1] + 6, 2_000)
        return grid, ndtr(grid[:, None] - (edges[1:] + edges[:-1]) / 2) @ counts / len(index)

    def _fitted_censoring_factor(self, rng: np.random.Generator) -> float:
        from scipy.optimize import brentq

        sizes = np.full(_ARMS, _DRAWS // 10)
        arm, index = np.repeat(np.arange(_ARMS), sizes), self._risk_indexes(sizes, rng)
        time, rates = self._event_times(arm, index, rng), self._relative_censoring(arm, index)

        def excess_censoring(factor: float) -> float:
            share_observed = (np.exp(-factor * rates * time) * (time < _END_OF_STUDY)).mean()
            return float(1 - _CENSORED_SHARE - share_observed)

        return float(brentq(excess_censoring, 0, 9))

    def _event_times(self, arm: Array, index: Array, rng: np.random.Generator) -> Array:
        """The time to either event. A uniform rank's −log is the cumulative hazard that a unit lives through."""
        rank = np.interp(index + rng.standard_normal(len(arm)), self._latent_risks, self._ranks)
        hazard_survived = -np.log(rank)
        time = np.empty(len(arm))
        for number, hazard in enumerate(self._hazards):
            is_in_arm = arm == number
            time[is_in_arm] = np.interp(hazard_survived[is_in_arm], hazard + _COMPETING_RATE * _TIMES, _TIMES)
        return time

    def _relative_censoring(self, arm: Array, index: Array) -> Array:
        return np.asarray(_RELATIVE_CENSORING[arm] * np.exp(0.3 * index * self.informative))

    def draw(self, x: Array) -> tuple[Array, Array]:
        """Each unit's time, and its event: 0 for censoring, 1 for the cause and 2 for the competing event."""
        arm, rng, index = self.population.arm, self._rng, x @ self._slopes
        time = self._event_times(arm, index, rng)
        cause_hazard = _RATES[arm] * self._shapes[arm] * np.maximum(time, 1e-300) ** (self._shapes[arm] - 1)
        event = np.where(rng.random(len(arm)) * (cause_hazard + _COMPETING_RATE) < cause_hazard, 1, 2)
        censoring_rate = self._censoring_factor * self._relative_censoring(arm, index)
        censoring_time = np.minimum(rng.exponential(size=len(arm)) / censoring_rate, _END_OF_STUDY)
        return np.minimum(time, censoring_time), event * (time <= censoring_time)

    def incidence(self, times: Array) -> Array:
        """The cause's true cumulative incidence: arms × times."""
        event_free = np.exp(-self._hazards - _COMPETING_RATE * _TIMES)
        curves = (np.diff(self._hazards) * (event_free[:, 1:] + event_free[:, :-1]) / 2).cumsum(1)  # by trapezoids
        return np.array([np.interp(times, _TIMES[1:], curve) for curve in curves])

    def truths(self) -> dict[str, Array]:
        """Each arm's true value of each quantity. Hazards that cross have no ratio."""
        midpoints = (np.arange(10_000) + 0.5) * HORIZON / 10_000
        truths = {
            "risk": self.incidence(np.array([HORIZON]))[:, 0],
            "restricted mean": self.incidence(midpoints).mean(1) * HORIZON,
        }
        return truths if np.ptp(self._shapes) else truths | {"hazard ratio": np.log(_RATES)}

    def next_cohort(self, options: MatchOptions) -> dict[str, Survival]:
        """The next cohort's curves, by matching and by weighting."""
        population, running = self.population, RunOptions(threads=1, progress=False)
        x = population.covariates()
        designs = Designs.make(CohortSpec(population.arm, x), population.reference, options)
        time, event = self.draw(x)
        handles = {"matching": Matching(designs.matches, running), "weighting": Weighting(designs.weights, running)}
        return {
            name: design.survival(time, event, cause=1, censoring_covariates=x if self.informative else None)
            for name, design in handles.items()
        }


def answer(survival: Survival, quantity: str, horizon: float = HORIZON) -> Effects:
    """As a user gets it, but without raising its warnings."""
    if quantity == "hazard ratio":
        return survival._log_hazards("efron")
    effects = survival._effects(Question(RISK if quantity == "risk" else MEAN, horizon, {}))
    assert isinstance(effects, Effects)
    return effects


def run_durations(configuration: Configuration, study: StudyOptions) -> Record:
    """The record's estimators are named like "matching risk"."""
    durations = Durations(configuration, study.seed)
    truths = durations.truths()
    cohorts: list[dict[tuple[str, str], Replication]] = []
    for _ in range(study.replications):
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            curves = durations.next_cohort(MatchOptions(study.method, configuration.matches))
            questions = itertools.product(curves, truths)
            cohorts.append(
                {(name, quantity): Replication.of(answer(curves[name], quantity)) for name, quantity in questions}
            )

    measures = {}
    if len(cohorts) >= FEWEST_REPLICATIONS:
        for name, quantity in cohorts[0]:
            measures[f"{name} {quantity}"] = measure([results[name, quantity] for results in cohorts], truths[quantity])
    return make_record(configuration, len(cohorts), measures)
