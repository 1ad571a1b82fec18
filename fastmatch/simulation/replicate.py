"""Runs configurations through the library's own estimators, and measures how their intervals did."""

import contextlib
from typing import Any

import numpy as np

from fastmatch.analysis.options import ScoreOptions, WeightOptions
from fastmatch.analysis.stages import estimator_for, make_match, make_weights
from fastmatch.arrays import Array
from fastmatch.data.build import read_cohort
from fastmatch.data.outcome import read_outcome
from fastmatch.data.source import Request
from fastmatch.design.matching.matches import MatchedDesign
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.scores.scored import score_cohort
from fastmatch.design.weights import Weights
from fastmatch.diagnostics import has_code
from fastmatch.errors import InputError
from fastmatch.estimators.estimation import Estimation
from fastmatch.estimators.options import EstimateOptions
from fastmatch.results.effects import Effects
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.population import Population
from fastmatch_kernels.threads import SERIAL

MATCHING = {
    "default": EstimateOptions(),
    "B-N": EstimateOptions(None, "published"),
    "BC-N": EstimateOptions("linear", "published"),
    "B-R": EstimateOptions(None, "randomization"),
    "BC-R": EstimateOptions("linear", "randomization"),
}
WEIGHTING = {"IPW": None, "DR": "linear"}
ESTIMATORS = (*MATCHING, *WEIGHTING)
MEASURES = ("region", "intervals", "bias", "bias_error", "width", "se_over_sd", "warned", "curved", "region_or_curved")


def design_for(x: Array, population: Population, settings: MatchOptions) -> tuple[MatchedDesign, Weights]:
    """One fit of the scores and one match, which serve every estimator and outcome."""
    cohort, _ = read_cohort(Request(population.arm, x), SERIAL)
    scored = score_cohort(cohort, population.reference, ScoreOptions(), SERIAL)
    return make_match(scored, settings.checked(), SERIAL), make_weights(scored, WeightOptions(), SERIAL)


def estimations(matches: MatchedDesign, weights: Weights) -> tuple[Estimation, Estimation]:
    return Estimation(estimator_for(matches), EstimateOptions(), SERIAL), Estimation(
        estimator_for(weights), EstimateOptions(), SERIAL
    )


def analyse(y: Array, matching: Estimation, weighting: Estimation, neighbours: int | None) -> list[Effects]:
    """All seven estimators."""
    outcome = read_outcome("outcome", y)
    on_matches, on_weights = matching.models_of(outcome), weighting.models_of(outcome)
    estimators = [
        own._replace(variance_matches=neighbours) if own.variance != "randomization" else own
        for own in MATCHING.values()
    ]
    results = [matching.effects(on_matches, own) for own in estimators]
    return results + [weighting.effects(on_weights, EstimateOptions(correction)) for correction in WEIGHTING.values()]


def run_family(family: list[Configuration], replications: int, method: str, seed: int) -> list[dict[str, Any]]:
    """A line of a checkpoint for each configuration, the same whichever of its family run with it.

    Replications that the library refuses are counted, not replaced.
    """
    populations, settings = [Population(own, seed) for own in family], MatchOptions(method, family[0].matches)
    results: list[list[Any]] = [[] for _ in family]
    with np.errstate(all="ignore"):
        for _ in range(replications):
            x, surfaces = populations[0].covariates(), dict[str, Array]()
            try:
                design = estimations(*design_for(x, populations[0], settings))
            except InputError:
                continue
            for configuration, population, kept in zip(family, populations, results, strict=True):
                with contextlib.suppress(InputError):
                    found = analyse(population.outcomes(x, surfaces), *design, configuration.variance_matches or None)
                    kept.append([(own.means, own.covariance, own.warnings, own._analysis.model) for own in found])
        return [_record(*own) for own in zip(family, populations, results, strict=True)]


def _record(configuration: Configuration, population: Population, results: list[Any]) -> dict[str, Any]:
    truth = population.truth()
    measures = {name: measure([own[at] for own in results], truth) for at, name in enumerate(ESTIMATORS) if results[1:]}
    return {"configuration": list(configuration), "replications": len(results), "measures": measures}


def measure(results: list[Any], truth: Array) -> list[float]:
    """MEASURES, at 95%. Bias, width and SE over SD are means over the pairwise effects.

    A result is the means, their covariance, the warnings and, if one was chosen, the model.
    """
    from scipy.special import chdtri

    means, covariances, warnings, *models = zip(*results, strict=True)
    arms = len(truth)
    first, second = np.triu_indices(arms, 1)
    contrasts = np.eye(arms)[first] - np.eye(arms)[second]
    errors = np.einsum("rw,cw->rc", np.array(means) - truth, contrasts)
    std_errors = np.sqrt(np.einsum("cv,rvw,cw->rc", contrasts, np.array(covariances), contrasts))
    free, basis = errors[:, : arms - 1], contrasts[: arms - 1]
    inverses = np.linalg.pinv(basis @ np.array(covariances) @ basis.T, hermitian=True)
    inside = np.einsum("rv,rvw,rw->r", free, inverses, free) <= chdtri(arms - 1, 0.05)
    boosted = np.array(models[0] if models else None) == "boosted"
    return measure_errors(errors, std_errors, inside, warnings, boosted)


def measure_errors(errors: Array, std_errors: Array, inside: Any, warnings: Any, boosted: Array) -> list[float]:
    """From replications × pairwise effects. Without a region to be `inside`, the intervals stand for it."""
    from scipy.special import ndtri

    half_widths = ndtri(1 - 0.025 / errors.shape[1]) * std_errors
    spreads, covered = errors.std(0, ddof=1), (np.abs(errors) <= half_widths).all(1)
    inside = covered if inside is None else inside
    told = np.array([has_code(own, "lack-of-fit") for own in warnings])
    values = [
        inside.mean(),
        covered.mean(),
        np.abs(errors.mean(0)).mean(),
        spreads.mean() / np.sqrt(len(errors)),
        2 * half_widths.mean(),
        (std_errors.mean(0) / spreads).mean(),
        np.mean(list(map(bool, warnings))),
        (told | boosted).mean(),
        (inside | told).mean(),
    ]
    return [float(f"{value:.5g}") for value in values]
