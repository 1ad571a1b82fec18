"""Do the remedies for a curved outcome help? Rewrites one table of docs/validity.md."""

import itertools
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from timing import table, write_section
from validity import short

import fastmatch as fm
from fastmatch.study.configurations import Configuration, configurations, families
from fastmatch.study.population import Population
from fastmatch.study.replicate import MEASURES, measure

CONFIGURATIONS, REPLICATIONS, SEED = 72, 500, 0
REMEDIES = {"curved": ("linear", "quadratic", "linear, with splines"), "count-outcome": ("linear", "poisson")}


def with_splines(x: np.ndarray) -> np.ndarray:
    """Each continuous covariate may bend at its quartiles, as with the formula bs(x, df=4, degree=1)."""
    continuous = x[:, ~np.isin(x, (0, 1)).all(0)]
    knots = np.quantile(continuous, [0.25, 0.5, 0.75], axis=0)
    return np.hstack([x, *(np.maximum(continuous - knot, 0) for knot in knots)])


def run(job: tuple[str, list[Configuration]]) -> list[list[object]]:
    design, family = job
    populations, results = [Population(own, SEED) for own in family], {}
    first = populations[0]
    match = partial(fm.match, first.arm, reference=first.reference, threads=1)
    for _ in range(REPLICATIONS):
        x, surfaces = first.covariates(), {}
        outcomes, matched = [population.outcomes(x, surfaces) for population in populations], match(x)
        for name in REMEDIES[design]:
            own, correction = (match(with_splines(x)), "linear") if "splines" in name else (matched, name)
            for population, y in zip(populations, outcomes, strict=True):
                found = own.estimate(y, correction=correction)
                results.setdefault((name, population), []).append((found.means, found.covariance, found.warnings))
    truths = {population: population.truth() for population in populations}
    return [[design, name, *measure(kept, truths[population])] for (name, population), kept in results.items()]


if __name__ == "__main__":
    chosen = {design: configurations(design, {}, 1, SEED)[:CONFIGURATIONS] for design in REMEDIES}
    jobs = [(design, family) for design, own in chosen.items() for family in families(own)]
    with ProcessPoolExecutor() as pool:
        found = pd.DataFrame(itertools.chain(*pool.map(run, jobs)), columns=["design", "correction", *MEASURES])
    rows = [
        [
            *names,
            short(own.region.median(), 3),
            short(own.region.min(), 3),
            f"{(own.region < 0.9).sum()} of {len(own)}",
            short(own.bias.median(), 3),
            short(own.width.median()),
        ]
        for names, own in found.groupby(["design", "correction"], sort=False)
    ]
    header = ["design", "correction", "region: median", "lowest", "below .90", "bias", "width"]
    write_section("validity.md", "remedies", table(header, rows))
