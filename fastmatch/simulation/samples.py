"""The study's clustered cohorts, surveys and subgroups, in three arms whose scores follow a multinomial logit."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from fastmatch.analysis.options import ScoreOptions, WeightOptions
from fastmatch.analysis.stages import estimate_outcomes, estimator_for, make_match, make_weights
from fastmatch.arrays import Array
from fastmatch.data.build import read_cohort
from fastmatch.data.source import Request
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.scores.scored import score_cohort
from fastmatch.errors import InputError
from fastmatch.estimators.options import EstimateOptions
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.replicate import measure
from fastmatch_kernels.threads import SERIAL

_ARMS, _LEVELS, _UNITS, _TRUTH_DRAWS = 3, 3, 2_400, 2_000_000


class Sampler:
    """The first covariate modifies the effects, and decides a survey's sampling. The second is shared in a cluster.

    In a cluster, a share `covariance` of the units take their arm by one common draw.
    """

    def __init__(self, configuration: Configuration, seed: int) -> None:
        self._own, self._seed = configuration, seed
        self.reference = 0 if configuration.estimand == "ATT" else None
        rng = np.random.default_rng(configuration.seed(seed, "slopes"))
        self._pulls = rng.choice([-1, 1], (configuration.covariates, _ARMS)) * configuration.shift / 2
        self._slopes = rng.uniform(-1, 1, configuration.covariates)
        self._stream = np.random.default_rng(configuration.seed(seed, "outcomes"))

    def _level(self, x: Array) -> Array:
        return np.digitize(x[:, 0], [-0.5, 0.5])

    def _expected(self, x: Array) -> Array:
        terms = x + np.sin(2 * x) + x * x / 4 if self._own.surface == "curved" else x
        modifier = self._level(x) - 1.0 if self._own.sizes == "subgroups" else x[:, 0]
        return np.asarray(
            (terms @ self._slopes)[:, None] + np.outer(1 + modifier * (self._own.slopes == "own"), range(_ARMS))
        )

    def truth(self) -> Array:
        """The arms' means in each subgroup, and last over all targets."""
        x = np.random.default_rng(self._own.seed(self._seed, "truth")).standard_normal(
            (_TRUTH_DRAWS, len(self._slopes))
        )
        odds, expected = np.exp(x @ self._pulls), self._expected(x)
        share = np.ones(len(x)) if self.reference is None else odds[:, self.reference] / odds.sum(1)
        masks = [self._level(x) == level for level in range(_LEVELS)]
        return np.array([np.average(expected, 0, share * mask) for mask in (*masks, True)])

    def draw(self) -> tuple[Array, Array, Array, dict[str, Array]]:
        """The outcome, arm, covariates, and the arguments that say how they were sampled."""
        rng, words = self._stream, self._own.sizes.split()
        clusters, each = (
            (int(words[0]), int(words[-1])) if len(words) > 1 else (_UNITS * (1 + (words == ["survey"])), 1)
        )
        cluster = np.repeat(np.arange(clusters), each)
        x = rng.standard_normal((len(cluster), len(self._slopes)))
        x[:, 1] = rng.standard_normal(clusters)[cluster]
        common = rng.random((len(x), 1)) < self._own.covariance
        luck = np.where(common, rng.gumbel(size=(clusters, _ARMS))[cluster], rng.gumbel(size=(len(x), _ARMS)))
        arm, units = (x @ self._pulls + luck).argmax(1), np.arange(len(x))
        shared = 0.5 * rng.standard_normal((clusters, 1)) + 0.3 * rng.standard_normal((clusters, _ARMS))
        y = (self._expected(x) + shared[cluster])[units, arm] + rng.standard_normal(len(x))
        if words == ["survey"]:
            chance = 0.1 + 0.8 / (1 + np.exp(-2 * x[:, 0]))
            seen = rng.random(len(x)) < chance
            return y[seen], arm[seen], x[seen], {"sampling_weights": 1 / chance[seen]}
        return y, arm, x, {"by": self._level(x)} if words == ["subgroups"] else {"clusters": cluster}


def _analyse(sampler: Sampler, settings: MatchOptions) -> dict[str, Effects | Subgroups]:
    y, arm, x, parts = sampler.draw()
    cohort, _ = read_cohort(Request(arm, x, sampling_weights=parts.pop("sampling_weights", None)), SERIAL)
    scored = score_cohort(cohort, sampler.reference, ScoreOptions(), SERIAL)
    by_matching, by_weighting = (
        estimator_for(make_match(scored, settings, SERIAL)),
        estimator_for(make_weights(scored, WeightOptions(), SERIAL)),
    )
    plans = {"default": (by_matching, "auto"), "IPW": (by_weighting, None), "DR": (by_weighting, "linear")}
    return {
        name: estimate_outcomes(own, [y], EstimateOptions(model)._replace(**parts), SERIAL)[0]
        for name, (own, model) in plans.items()
    }


def _accepts(effects: Effects) -> bool:
    """Where the clusters are too few for a test, the region has no bounds."""
    with contextlib.suppress(InputError):
        return effects.global_test().p_value > 0.05
    return True


def _measures(results: list[Effects], truth: Array) -> list[float]:
    """The results' own tests say what is covered, since with few clusters those are not χ² and normal."""
    errors = [replace(own, means=own.means - truth) for own in results]
    region = np.mean([_accepts(own) for own in errors])
    intervals = np.mean([own.pairwise().p_value.min() > 0.05 for own in errors])
    found = measure([(own.means, own.covariance, own.warnings, own._analysis.model) for own in results], truth)
    return [float(region), float(intervals), *found[2:-1], float(region)]


def _interaction(results: list[Subgroups], truth: Array) -> list[float]:
    """Its region is the share of cohorts in which the test accepts the true interactions: one less its size."""
    differences = np.kron(np.diff(np.eye(_LEVELS), axis=0), np.diff(np.eye(_ARMS), axis=0))
    rows = np.vstack([np.zeros(truth.size), differences])
    found = [(rows @ own.means.ravel(), rows @ own.covariance @ rows.T, own.warnings) for own in results]
    return measure(found, rows @ truth.ravel())


def run_samples(configuration: Configuration, replications: int, method: str, seed: int) -> dict[str, Any]:
    """A line of a checkpoint. With subgroups, estimators are named like "DR, subgroup 0" and "DR, interaction"."""
    sampler, settings = (
        Sampler(configuration, seed),
        MatchOptions(method, configuration.matches).checked(),
    )
    truth, results, measures = sampler.truth(), list[dict[str, Any]](), {}
    for _ in range(replications):
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            results.append(_analyse(sampler, settings))
    for name in results[0] if results[1:] else ():
        own = [result[name] for result in results]
        if configuration.sizes != "subgroups":
            measures[name] = _measures(own, truth[-1])
            continue
        for level in range(_LEVELS):
            measures[f"{name}, subgroup {level}"] = _measures([result[level] for result in own], truth[level])
        measures[f"{name}, interaction"] = _interaction(own, truth[:-1])
    return {"configuration": list(configuration), "replications": len(results), "measures": measures}
