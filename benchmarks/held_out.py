"""Changes to the default inference, tried on a seed and configurations that played no part in choosing them.

Rewrites one table of docs/validity.md.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats
from timing import table, write_section
from validity import short

from fastmatch.cohort.outcome import read_outcome
from fastmatch.design.matching.settings import Settings
from fastmatch.estimators.matched import Estimator, MatchedOutcome
from fastmatch.study.configurations import Configuration, configurations, families
from fastmatch.study.population import Population
from fastmatch.study.replicate import design_for
from fastmatch_kernels.threads import SERIAL

PLAN = {"paper": 480, "same-slopes": 48, "curved": 48, "application": 48, "arms-of-60": 48}
REPLICATIONS, SEED = 500, 2
DEVELOPMENT_SEED, DEVELOPED_ON = 1, 540  # the start of that seed's order
BASIS = np.eye(3)[1:] - np.eye(3)[0]


def coverage(results: list[tuple[np.ndarray, ...]], truth: np.ndarray) -> list[float]:
    """Of the plain χ² region, of an F region with Satterthwaite's degrees of freedom, and of the default."""
    means, plain, widened, reuse, arm_df = map(np.array, zip(*results, strict=True))
    errors, free = (means - truth) @ BASIS.T, len(BASIS)
    precisions = [np.linalg.inv(BASIS @ own @ BASIS.T) for own in (plain, widened)]
    statistic, default = (np.einsum("ri,rij,rj->r", errors, own, errors) for own in precisions)
    shares = np.einsum("iw,rij,jw->rw", BASIS, precisions[0], BASIS) * reuse
    df = np.maximum((free + free**2) / (2 * shares**2 / arm_df).sum(1), free + 1)
    narrow, wide = stats.chi2.ppf(0.95, free), df * free / (df - free + 1) * stats.f.ppf(0.95, free, df - free + 1)
    return [(statistic <= narrow).mean(), (statistic <= wide).mean(), (default <= narrow).mean()]


def run(family: list[Configuration]) -> list[list[float]]:
    results = {Population(own, SEED): [] for own in family}
    first = next(iter(results))
    for _ in range(REPLICATIONS):
        x, surfaces = first.covariates(), {}
        matches, _ = design_for(x, first, Settings())
        for population, found in results.items():
            matched = MatchedOutcome(matches, read_outcome("y", population.outcomes(x, surfaces)), SERIAL)
            effects, plain = matched.effects(Estimator()), matched._covariance(Estimator())
            if population is first:  # each arm's reuse term has (ΣL²)² / ΣL⁴ degrees of freedom
                squares = (matches.weights + matched._impute("linear").fit.tilt) ** 2
                arm_df = np.bincount(first.arm, squares) ** 2 / np.bincount(first.arm, squares**2)
            reuse = matched._reuse["linear", 4, True] / matches.target_count**2
            found.append((effects.means, plain, effects.covariance, reuse, arm_df))
    return [coverage(found, population.truth()) for population, found in results.items()]


if __name__ == "__main__":
    rows = []
    with ProcessPoolExecutor() as pool:
        for design, count in PLAN.items():
            seen = set(configurations(design, {}, 1, DEVELOPMENT_SEED)[:DEVELOPED_ON])
            fresh = [own for own in configurations(design, {}, 1, SEED) if own not in seen][:count]
            found = np.concatenate(list(pool.map(run, families(fresh)))).T
            cells = [f"{short(np.median(own), 3)}, {short(own.min(), 3)}, {(own < 0.9).mean():.1%}" for own in found]
            rows.append([f"{design} ({count})", *cells])
    header = ["median, lowest, share below .90", "plain", "Satterthwaite", "curvature allowance (the default)"]
    write_section("validity.md", "held-out", table(header, rows))
