"""Would Satterthwaite degrees of freedom cover better than χ²? Rewrites one table of docs/validity.md."""

import numpy as np
from scipy import stats
from timing import table, write_section

from fastmatch.cohort.read import read_cohort
from fastmatch.cohort.source import Request
from fastmatch.design.matches import find_matches
from fastmatch.design.scores import score
from fastmatch.design.settings import Settings
from fastmatch.inference.matched import Estimator, MatchedOutcome
from fastmatch.study.designs import Configuration, configurations
from fastmatch.study.population import Population
from fastmatch_kernels.threads import SERIAL

CONFIGURATIONS, REPLICATIONS, SEED = 20, 250, 1


def coverage(configuration: Configuration) -> np.ndarray:
    """Of the χ² region, and of an F region in which each arm's reuse term has (ΣL²)² / ΣL⁴ degrees of freedom."""
    population, rng, covered = Population(configuration, SEED), np.random.default_rng(SEED), []
    truth, free = population.truth(), configuration.arms - 1
    basis = np.eye(free + 1)[1:] - np.eye(free + 1)[0]
    for _ in range(REPLICATIONS):
        y, x = population.draw(rng)
        cohort, column = read_cohort(Request(population.arm, x, outcome=y), SERIAL)
        matches = find_matches(score(cohort, population.reference, None, False, SERIAL), Settings(), SERIAL)
        matched = MatchedOutcome(matches, cohort.checked_outcome(column, False, SERIAL), SERIAL)
        effects = matched.effects(Estimator())
        errors, precision = basis @ (effects.means - truth), np.linalg.inv(basis @ effects.covariance @ basis.T)
        squares = (matches.weights + matched._impute("linear").fit.tilt) ** 2
        own = np.bincount(cohort.arm, squares) ** 2 / np.bincount(cohort.arm, squares**2)
        shares = (basis.T @ precision @ basis).diagonal() * matched._reuse["linear", 4, True] / matches.target_count**2
        df = max((free + free**2) / (2 * shares**2 / own).sum(), free + 1)
        covered.append((errors @ precision @ errors, df))
    statistic, df = np.transpose(covered)
    wider = df * free / (df - free + 1) * stats.f.ppf(0.95, free, df - free + 1)
    return np.array([(statistic <= stats.chi2.ppf(0.95, free)).mean(), (statistic <= wider).mean()])


if __name__ == "__main__":
    rows = []
    for design in ("paper", "application", "arms-of-60"):
        found = np.array([coverage(own) for own in configurations(design, {}, 1, SEED)[:CONFIGURATIONS]])
        rows.append([design, *(f"{own.mean():.3f} ({own.min():.3f} to {own.max():.3f})" for own in found.T)])
    write_section("validity.md", "satterthwaite", table(["mean coverage (range)", "χ²", "Satterthwaite"], rows))
