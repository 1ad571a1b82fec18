"""The study's clustered cohorts, surveys and subgroups, in three arms whose scores follow a multinomial logit."""

import contextlib
from typing import NamedTuple

import numpy as np

from fastmatch.analysis.options import EstimateOptions, MatchOptions
from fastmatch.analysis.stages import estimate_outcomes, estimator_for
from fastmatch.arrays import Array
from fastmatch.data.spec import CohortSpec
from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.measures import Measures, Replication, measure, measure_by_own_tests
from fastmatch.simulation.records import FEWEST_REPLICATIONS, Record, StudyOptions, make_record
from fastmatch.simulation.replicate import Designs
from fastmatch_kernels.threads import SERIAL

_ARMS = 3
_SUBGROUPS = 3
_TRUTH_DRAWS = 2_000_000  # enough that the truth's own error is a few hundredths of a cohort's
# For each way to sample: the number of clusters, and the units in each. A survey sees about half of its units.
_CLUSTERS = {
    "200 clusters of 10": (200, 10),
    "30 clusters of 100": (30, 100),
    "survey": (4_800, 1),
    "subgroups": (2_400, 1),
}


class Sample(NamedTuple):
    """One cohort, with the one argument that says how it was sampled."""

    y: Array
    arm: Array
    x: Array
    sampling_weights: Array | None = None
    by: Array | None = None
    clusters: Array | None = None


class Sampler:
    """The first covariate modifies the effects, and decides a survey's sampling. The second is shared in a cluster.

    In a cluster, a share `covariance` of the units take their arm by one common draw.
    """

    def __init__(self, configuration: Configuration, seed: int) -> None:
        self._configuration, self._seed = configuration, seed
        self.reference = 0 if configuration.estimand == "ATT" else None
        rng = np.random.default_rng(configuration.seed(seed, "slopes"))
        self._logit_slopes = rng.choice([-1, 1], (configuration.covariates, _ARMS)) * configuration.shift / 2
        self._outcome_slopes = rng.uniform(-1, 1, configuration.covariates)
        self._rng = np.random.default_rng(configuration.seed(seed, "outcomes"))

    def truth(self) -> Array:
        """The arms' means in each subgroup, and last over all the targets."""
        rng = np.random.default_rng(self._configuration.seed(self._seed, "truth"))
        x = rng.standard_normal((_TRUTH_DRAWS, self._configuration.covariates))
        odds, expected = np.exp(x @ self._logit_slopes), self._expected(x)
        chance_of_target = np.ones(len(x)) if self.reference is None else odds[:, self.reference] / odds.sum(1)
        weights = [chance_of_target * (_subgroup(x) == level) for level in range(_SUBGROUPS)]
        return np.array([np.average(expected, 0, weight) for weight in (*weights, chance_of_target)])

    def draw(self) -> Sample:
        """The next cohort."""
        rng, kind = self._rng, self._configuration.sizes
        clusters, cluster_size = _CLUSTERS[kind]
        cluster = np.repeat(np.arange(clusters), cluster_size)
        units = len(cluster)
        x = rng.standard_normal((units, self._configuration.covariates))
        x[:, 1] = rng.standard_normal(clusters)[cluster]

        # The arm with the largest linear predictor plus Gumbel noise follows the multinomial logit.
        follows_cluster = rng.random((units, 1)) < self._configuration.covariance
        noise = np.where(follows_cluster, rng.gumbel(size=(clusters, _ARMS))[cluster], rng.gumbel(size=(units, _ARMS)))
        arm = (x @ self._logit_slopes + noise).argmax(1)

        cluster_effects = 0.5 * rng.standard_normal((clusters, 1)) + 0.3 * rng.standard_normal((clusters, _ARMS))
        y = (self._expected(x) + cluster_effects[cluster])[np.arange(units), arm] + rng.standard_normal(units)
        if kind == "subgroups":
            return Sample(y, arm, x, by=_subgroup(x))
        if kind == "survey":
            chance_seen = 0.1 + 0.8 / (1 + np.exp(-2 * x[:, 0]))
            is_seen = rng.random(units) < chance_seen
            return Sample(y[is_seen], arm[is_seen], x[is_seen], sampling_weights=1 / chance_seen[is_seen])
        return Sample(y, arm, x, clusters=cluster)

    def _expected(self, x: Array) -> Array:
        """The mean outcome, as units × arms. Arm w adds w times the effect."""
        configuration = self._configuration
        terms = x + np.sin(2 * x) + x * x / 4 if configuration.surface == "curved" else x
        modifier = _subgroup(x) - 1.0 if configuration.sizes == "subgroups" else x[:, 0]
        effect = 1 + modifier if configuration.slopes == "own" else np.ones(len(x))
        return np.asarray((terms @ self._outcome_slopes)[:, None] + np.outer(effect, range(_ARMS)))


def _subgroup(x: Array) -> Array:
    return np.digitize(x[:, 0], [-0.5, 0.5])


def run_samples(configuration: Configuration, study: StudyOptions) -> Record:
    """With subgroups, the record's estimators are named like "DR, subgroup 0" and "DR, interaction"."""
    sampler = Sampler(configuration, study.seed)
    truth = sampler.truth()
    cohorts = []
    for _ in range(study.replications):
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            cohorts.append(
                _analyse(sampler.draw(), sampler.reference, MatchOptions(study.method, configuration.matches))
            )

    measures: dict[str, Measures] = {}
    if len(cohorts) >= FEWEST_REPLICATIONS:
        for name in cohorts[0]:
            measures |= _measures_by_name(name, [results[name] for results in cohorts], truth)
    return make_record(configuration, len(cohorts), measures)


def _analyse(sample: Sample, reference: int | None, options: MatchOptions) -> dict[str, Effects | Subgroups]:
    designs = Designs.make(
        CohortSpec(sample.arm, sample.x, sampling_weights=sample.sampling_weights), reference, options
    )
    matching, weighting = estimator_for(designs.matches), estimator_for(designs.weights)
    results = {}
    for name, estimator, correction in (
        ("default", matching, "auto"),
        ("IPW", weighting, None),
        ("DR", weighting, "linear"),
    ):
        estimate_options = EstimateOptions(correction, by=sample.by, clusters=sample.clusters)
        (results[name],) = estimate_outcomes(estimator, [sample.y], estimate_options, SERIAL)
    return results


def _measures_by_name(estimator: str, results: list[Effects | Subgroups], truth: Array) -> dict[str, Measures]:
    subgroups = [result for result in results if isinstance(result, Subgroups)]
    if not subgroups:
        return {
            estimator: measure_by_own_tests([result for result in results if isinstance(result, Effects)], truth[-1])
        }
    by_level = {
        f"{estimator}, subgroup {level}": measure_by_own_tests([result[level] for result in subgroups], truth[level])
        for level in range(_SUBGROUPS)
    }
    return by_level | {f"{estimator}, interaction": _measure_interaction(subgroups, truth[:-1])}


def _measure_interaction(results: list[Subgroups], truth: Array) -> Measures:
    """Its region is the share of cohorts in which the test accepts the true interactions: one less the test's size."""
    interactions = np.kron(np.diff(np.eye(_SUBGROUPS), axis=0), np.diff(np.eye(_ARMS), axis=0))
    # `measure` takes differences from a first mean, so a zero goes first.
    rows = np.vstack([np.zeros(truth.size), interactions])
    replications = [
        Replication(rows @ result.means.ravel(), rows @ result.covariance @ rows.T, result.warnings)
        for result in results
    ]
    return measure(replications, rows @ truth.ravel())
