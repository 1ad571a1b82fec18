"""The paper's two rivals, on the study's cohorts and against the same truth as the other estimators."""

import contextlib

import numpy as np

from fastmatch.analysis.binary_comparisons import binary_matches
from fastmatch.analysis.options import DesignOptions, EstimateOptions, MatchOptions
from fastmatch.analysis.stages import estimate_outcomes, estimator_for, make_design
from fastmatch.arrays import Array
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch.errors import InputError
from fastmatch.estimators.interface import Estimator
from fastmatch.results.effects import Effects
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.measures import Measures, Replication, measure, measure_errors
from fastmatch.simulation.population import Population
from fastmatch.simulation.records import FEWEST_REPLICATIONS, Record, StudyOptions, make_record
from fastmatch_kernels.threads import SERIAL

RIVALS = ("common-referent", "binary")
CORRECTIONS = {"default": "auto", "B": None}
_CALIPER = 0.25  # of the common-referent match. Without one, arms of equal size would be matched whole.

# For each correction: a result for all the arms (common-referent), or one for each two (binary).
_CohortResults = dict[str, list[Replication]]


def run_rivals(family: list[Configuration], study: StudyOptions) -> list[Record]:
    """As `run_family`, on the same draws."""
    if study.method == "common-referent" and family[0].estimand != "ATT":
        raise InputError("method='common-referent' gives effects among one arm's units. It cannot study the ATE.")
    populations = [Population(configuration, study.seed) for configuration in family]
    results: list[list[_CohortResults]] = [[] for _ in family]
    with np.errstate(all="ignore"):
        for _ in range(study.replications):
            x = populations[0].covariates()
            surfaces: dict[str, Array] = {}
            outcomes = [population.outcomes(x, surfaces) for population in populations]
            try:
                estimators = _estimators(x, populations[0], study.method, family[0].matches)
            except InputError:
                continue
            for configuration, y, kept in zip(family, outcomes, results, strict=True):
                neighbours = configuration.variance_matches if study.method == "binary" else 0  # sets have no use for J
                with contextlib.suppress(InputError):
                    kept.append(_analyse(y, estimators, neighbours or None))
        return [
            _record(configuration, population.truth(), kept)
            for configuration, population, kept in zip(family, populations, results, strict=True)
        ]


def _estimators(x: Array, population: Population, method: str, matches: int) -> list[Estimator]:
    cohort, _ = read_cohort(CohortSpec(population.arm, x), SERIAL)
    if method == "binary":
        options = DesignOptions(MatchOptions("scalar", matches))
        return [estimator_for(design) for design in binary_matches(cohort, population.reference, options, SERIAL)]
    options = DesignOptions(MatchOptions(method, matches, caliper=_CALIPER))
    return [estimator_for(make_design(cohort, population.reference, options, SERIAL))]


def _analyse(y: Array, estimators: list[Estimator], neighbours: int | None) -> _CohortResults:
    results: _CohortResults = {name: [] for name in CORRECTIONS}
    for name, correction in CORRECTIONS.items():
        for estimator in estimators:
            (effects,) = estimate_outcomes(
                estimator, [y], EstimateOptions(correction, variance_matches=neighbours), SERIAL
            )
            assert isinstance(effects, Effects)
            results[name].append(Replication.of(effects))
    return results


def _record(configuration: Configuration, truth: Array, cohorts: list[_CohortResults]) -> Record:
    measures = {}
    if len(cohorts) >= FEWEST_REPLICATIONS:
        measures = {name: _measure([results[name] for results in cohorts], truth) for name in CORRECTIONS}
    return make_record(configuration, len(cohorts), measures)


def _measure(cohorts: list[list[Replication]], truth: Array) -> Measures:
    """Binary comparisons have no joint covariance, and so no region but their intervals."""
    if len(cohorts[0]) == 1:
        return measure([all_arms for (all_arms,) in cohorts], truth)
    difference = np.array([1, -1])
    first, second = np.triu_indices(len(truth), 1)
    estimates = np.array([[pair.means @ difference for pair in pairs] for pairs in cohorts])
    variances = np.array([[difference @ pair.covariance @ difference for pair in pairs] for pairs in cohorts])
    return measure_errors(
        errors=estimates - (truth[first] - truth[second]),
        std_errors=np.sqrt(variances),
        warnings=[[warning for pair in pairs for warning in pair.warnings] for pairs in cohorts],
        was_boosted=np.array([any(pair.was_boosted for pair in pairs) for pairs in cohorts]),
    )
