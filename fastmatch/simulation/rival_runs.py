"""The paper's two rivals, on the study's cohorts and against the same truth as the other estimators."""

import contextlib
from typing import Any

import numpy as np

from fastmatch.analysis.binary_comparisons import binary_matches
from fastmatch.analysis.options import DesignOptions, ScoreOptions
from fastmatch.analysis.stages import estimate_outcomes, estimator_for, make_match
from fastmatch.arrays import Array
from fastmatch.data.build import read_cohort
from fastmatch.data.source import Request
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.scores.scored import score_cohort
from fastmatch.errors import InputError
from fastmatch.estimators.interface import Estimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.population import Population
from fastmatch.simulation.replicate import measure, measure_errors
from fastmatch_kernels.threads import SERIAL

RIVALS = ("common-referent", "binary")
CORRECTIONS = {"default": "auto", "B": None}
_CALIPER = 0.25  # without one, arms of equal size would be matched whole


def _designs(x: Array, population: Population, method: str, matches: int) -> list[Estimator]:
    cohort, _ = read_cohort(Request(population.arm, x), SERIAL)
    if method == "binary":
        found = binary_matches(cohort, population.reference, DesignOptions(MatchOptions("scalar", matches)), SERIAL)
        return list(map(estimator_for, found))
    scored = score_cohort(cohort, population.reference, ScoreOptions(), SERIAL)
    return [estimator_for(make_match(scored, MatchOptions(method, matches, caliper=_CALIPER), SERIAL))]


def run_rivals(family: list[Configuration], replications: int, method: str, seed: int) -> list[dict[str, Any]]:
    """As `run_family`, on the same draws."""
    if method == "common-referent" and family[0].estimand != "ATT":
        raise InputError("method='common-referent' gives effects among one arm's units. It cannot study the ATE.")
    populations, records = [Population(own, seed) for own in family], []
    results: list[list[Any]] = [[] for _ in family]
    with np.errstate(all="ignore"):
        for _ in range(replications):
            x, surfaces = populations[0].covariates(), dict[str, Array]()
            outcomes, designs = [own.outcomes(x, surfaces) for own in populations], None
            with contextlib.suppress(InputError):
                designs = _designs(x, populations[0], method, family[0].matches)
            for configuration, y, kept in zip(family, outcomes, results, strict=True) if designs else ():
                with contextlib.suppress(InputError):
                    neighbours = configuration.variance_matches if method == "binary" else 0  # sets have no use for J
                    kept.append(_analyse(y, designs or [], neighbours or None))
        for configuration, population, kept in zip(family, populations, results, strict=True):
            truth = population.truth()
            measures = {name: _measure([own[name] for own in kept], truth) for name in CORRECTIONS if kept[1:]}
            records.append({"configuration": list(configuration), "replications": len(kept), "measures": measures})
    return records


def _analyse(y: Array, designs: list[Estimator], neighbours: int | None) -> dict[str, list[Any]]:
    estimators = {
        name: EstimateOptions(correction, variance_matches=neighbours) for name, correction in CORRECTIONS.items()
    }
    return {
        name: [estimate_outcomes(design, [y], own, SERIAL)[0] for design in designs] for name, own in estimators.items()
    }


def _measure(results: list[list[Any]], truth: Array) -> list[float]:
    """A replication has one result for all the arms, or one for each two, whose only region is its intervals."""
    warnings = [[text for own in each for text in own.warnings] for each in results]
    boosted = np.array([any(own._analysis.model == "boosted" for own in each) for each in results])
    if len(results[0]) == 1:
        return measure([(own.means, own.covariance, own.warnings, own._analysis.model) for (own,) in results], truth)
    sign, (first, second) = np.array([1, -1]), np.triu_indices(len(truth), 1)
    errors = np.array([[own.means @ sign for own in each] for each in results]) - (truth[first] - truth[second])
    variances = np.array([[sign @ own.covariance @ sign for own in each] for each in results])
    return measure_errors(errors, np.sqrt(variances), None, warnings, boosted)
