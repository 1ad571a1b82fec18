"""Which change of method would give the paper's biases? Rewrites one table of docs/validity.md."""

import itertools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from timing import table, write_section
from validity import PAPER_BY_SHIFT, by_shift

from fastmatch.cohort.build import read_cohort
from fastmatch.cohort.source import Request
from fastmatch.design.matching.matches import find_matches
from fastmatch.design.matching.settings import Settings
from fastmatch.design.scores.scored import Scored, score
from fastmatch.design.weights import find_weights
from fastmatch.study.configurations import FACTORS, Configuration, configurations, families
from fastmatch.study.population import Population
from fastmatch.study.replicate import ESTIMATORS, MEASURES, analyse, measure
from fastmatch_kernels.threads import SERIAL

FAMILIES, REPLICATIONS, SEED = 8, 50, 0  # families at each B
ROWS = [("bias", "B-N"), ("bias", "BC-N"), ("bias", "IPW"), ("bias", "DR"), ("se_over_sd", "IPW"), ("se_over_sd", "DR")]


def variants(arm: np.ndarray, x: np.ndarray) -> dict[str, Scored]:
    def scored(covariates: np.ndarray, scores: np.ndarray | None, trim: bool) -> Scored:
        return score(read_cohort(Request(arm, covariates), SERIAL)[0], 0, scores, trim, SERIAL)

    ours = scored(x, None, False)
    return {
        "ours": ours,
        "on the common support": scored(x, None, True),
        "scores as known, and as the only regressors": scored(ours.logits, ours.probabilities, False),
    }


def run(family: list[Configuration]) -> list[list[object]]:
    populations, results = [Population(own, SEED) for own in family], {}
    for _ in range(REPLICATIONS):
        x = populations[0].covariates()
        outcomes = [population.outcomes(x, {}) for population in populations]
        for name, scored in variants(populations[0].arm, x).items():
            design, kept = (find_matches(scored, Settings("vector"), SERIAL), find_weights(scored)), scored.cohort.kept
            for population, y in zip(populations, outcomes, strict=True):
                found = analyse(y if kept is None else y[kept], *design, None)
                for estimator, own in zip(ESTIMATORS, found, strict=True):
                    results.setdefault((name, estimator, population), []).append((own.means, own.covariance, ()))
    return [
        [name, estimator, family[0].shift, *measure(found, population.truth())]
        for (name, estimator, population), found in results.items()
    ]


if __name__ == "__main__":
    chosen = [
        own for shift in FACTORS["shift"] for own in configurations("paper", {"shift": shift}, 1, SEED)[: 6 * FAMILIES]
    ]
    with ProcessPoolExecutor() as pool:
        found = pd.DataFrame(
            itertools.chain(*pool.map(run, families(chosen))), columns=["variant", "estimator", "shift", *MEASURES]
        )
    rows = [
        [
            f"{'absolute bias' if name == 'bias' else 'SE / SD'}, {estimator}",
            *(by_shift(own, name) for _, own in found[found.estimator == estimator].groupby("variant", sort=False)),
            PAPER_BY_SHIFT[name][estimator],
        ]
        for name, estimator in ROWS
    ]
    header = ["medians at B = 0, .25, .5, .75, 1", *found.variant.unique(), "the paper's"]
    write_section("validity.md", "differences", table(header, rows))
