"""The paper's study: its six estimators and the library's default, on cohorts drawn from a `Population`.

B is the basic estimator and BC the bias-corrected one. N is the paper's new variance and R the randomization one.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.analysis.options import EstimateOptions, MatchOptions, ScoreOptions, WeightOptions
from fastmatch.analysis.stages import estimator_for, make_match, make_weights
from fastmatch.arrays import Array
from fastmatch.data.build import read_cohort
from fastmatch.data.outcome import read_outcome
from fastmatch.data.spec import CohortSpec
from fastmatch.design.matching.matches import MatchedDesign
from fastmatch.design.scores.scored import score_cohort
from fastmatch.design.weights import Weights
from fastmatch.errors import InputError
from fastmatch.estimators.estimation import Estimation
from fastmatch.estimators.variances.table import Noise
from fastmatch.results.effects import Effects
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.measures import Replication, measure
from fastmatch.simulation.population import Population
from fastmatch.simulation.records import FEWEST_REPLICATIONS, Record, StudyOptions, make_record
from fastmatch_kernels.threads import SERIAL

MATCHING = {
    "default": EstimateOptions(),
    "B-N": EstimateOptions(None, "published"),
    "BC-N": EstimateOptions("linear", "published"),
    "B-R": EstimateOptions(None, "randomization"),
    "BC-R": EstimateOptions("linear", "randomization"),
}
WEIGHTING = {"IPW": EstimateOptions(None), "DR": EstimateOptions("linear")}
ESTIMATORS = (*MATCHING, *WEIGHTING)


class Designs(NamedTuple):
    """A match and weights on one fit of the scores, which serve every estimator and outcome of a cohort."""

    matches: MatchedDesign
    weights: Weights

    @classmethod
    def make(cls, request: CohortSpec, reference: int | None, options: MatchOptions) -> "Designs":
        cohort, _ = read_cohort(request, SERIAL)
        scored = score_cohort(cohort, reference, ScoreOptions(), SERIAL)
        return cls(make_match(scored, options, SERIAL), make_weights(scored, WeightOptions(), SERIAL))


class SevenEstimators:
    """All of ESTIMATORS on one cohort's designs. They share each outcome's fitted models."""

    def __init__(self, designs: Designs) -> None:
        self._matching = Estimation(estimator_for(designs.matches), EstimateOptions(), SERIAL)
        self._weighting = Estimation(estimator_for(designs.weights), EstimateOptions(), SERIAL)

    def analyse(self, y: Array, neighbours: int | None) -> list[Effects]:
        """Their results, in order. `neighbours` is J, for those that take one; None leaves each its default."""
        outcome = read_outcome("outcome", y)
        on_matches, on_weights = self._matching.models_of(outcome), self._weighting.models_of(outcome)
        results = []
        for options in MATCHING.values():
            if options.noise is Noise.NEIGHBOURS:
                options = options._replace(variance_matches=neighbours)
            results.append(self._matching.effects(on_matches, options))
        return results + [self._weighting.effects(on_weights, options) for options in WEIGHTING.values()]


def run_family(family: list[Configuration], study: StudyOptions) -> list[Record]:
    """A record for each configuration, which is the same whichever others of its family run with it.

    Replications that the library refuses are counted, not replaced.
    """
    populations = [Population(configuration, study.seed) for configuration in family]
    shared = populations[0]  # whose covariates, and so whose designs, serve the whole family
    options = MatchOptions(study.method, family[0].matches)
    replications: list[list[list[Replication]]] = [[] for _ in family]  # by configuration, cohort and estimator
    with np.errstate(all="ignore"):
        for _ in range(study.replications):
            x = shared.covariates()
            try:
                estimators = SevenEstimators(Designs.make(CohortSpec(shared.arm, x), shared.reference, options))
            except InputError:
                continue
            surfaces: dict[str, Array] = {}
            for configuration, population, kept in zip(family, populations, replications, strict=True):
                with contextlib.suppress(InputError):
                    results = estimators.analyse(
                        population.outcomes(x, surfaces), configuration.variance_matches or None
                    )
                    kept.append([Replication.of(effects) for effects in results])
        return [
            _record(configuration, population.truth(), kept)
            for configuration, population, kept in zip(family, populations, replications, strict=True)
        ]


def _record(configuration: Configuration, truth: Array, cohorts: Sequence[Sequence[Replication]]) -> Record:
    measures = {}
    if len(cohorts) >= FEWEST_REPLICATIONS:
        by_estimator = zip(ESTIMATORS, zip(*cohorts, strict=True), strict=True)
        measures = {name: measure(replications, truth) for name, replications in by_estimator}
    return make_record(configuration, len(cohorts), measures)
