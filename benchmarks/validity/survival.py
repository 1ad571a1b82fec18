"""Coverage of the time-to-event results in the study's survival design, on two processes.

Usage: python benchmarks/validity/survival.py [replications]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fastmatch as fm
from fastmatch.design.matching.options import MatchOptions
from fastmatch.simulation.configurations import configurations
from fastmatch.simulation.durations import HORIZON, Durations

SEED, TIMES = 2, np.array([0.25, 0.5, 1.0, 1.5])
LEVELS = {"shift": 0.5}


def curves_and_warnings(configuration, replications):
    """The shares of bands that hold the truth, by time, and of hazard ratios that are called far from proportional."""
    warnings.simplefilter("ignore")
    durations, found = Durations(configuration, SEED), {"matching": [], "weighting": []}
    truth = durations.incidence(TIMES)
    for _ in range(replications):
        for name, survival in durations.next_cohort(MatchOptions()).items():
            rows = [own.iloc[own.time.searchsorted(TIMES, "right") - 1] for _, own in survival.curves.groupby("arm")]
            held = np.mean(
                [(own.lower <= true) & (true <= own.upper) for own, true in zip(rows, truth, strict=True)], 0
            )
            found[name].append([*held, any("proportional" in message for message in survival.warnings)])
    return {name: np.mean(own, 0) for name, own in found.items()}


def subgroups_and_clusters(make, replications):
    """Regions for risks: in a half that is censored sooner, and when each pair of units shares one outcome."""
    warnings.simplefilter("ignore")
    (configuration,) = configurations("survival", LEVELS | {"outcome": "crossing", "estimand": "ATE"}, 1, SEED)
    durations, rng, held = Durations(configuration, SEED), np.random.default_rng(SEED), []
    arm, risks = durations.population.arm, durations.truths()["risk"]
    truth, pair = (risks[:, None] - risks)[np.triu_indices(3, 1)], np.arange(len(arm)) // 2
    for _ in range(replications):
        x, half = durations.population.covariates(), rng.integers(0, 2, len(arm))
        (time, event), leaves = durations.draw(x), np.where(half, rng.exponential(1.5, len(arm)), np.inf)
        survival = make(arm, x).survival(np.minimum(time, leaves), event * (time <= leaves), cause=1)
        twins = make(arm, x[2 * pair] + rng.normal(0, 0.05, x.shape))
        clustered = twins.survival(time[2 * pair], event[2 * pair], cause=1, clusters=pair)
        held.append(
            [own.region().contains(truth) for own in (survival.risk(HORIZON, by=half)[1], clustered.risk(HORIZON))]
        )
    return np.mean(held, 0)


def main(replications):
    with ProcessPoolExecutor(2) as pool:
        for outcomes, count in ((["crossing", "proportional"], replications), (["informative"], replications // 2)):
            levels = LEVELS | {"outcome": outcomes}
            table = fm.simulate("survival", levels=levels, replications=count, seed=SEED, executor=pool)
            print(f"\nRegions, from at least {table.replications.min():,} cohorts")
            wide = table.pivot(index="estimator", columns=["outcome", "estimand"], values=["region", "se_over_sd"])
            print(wide.sort_index(axis=1).round(3).to_string())
        chosen, fewer = configurations("survival", LEVELS | {"estimand": "ATE"}, 1, SEED), replications // 5
        print(f"\nBands at {TIMES}, then the share warned of hazards out of proportion, from {fewer:,} cohorts")
        for own, found in zip(chosen, pool.map(curves_and_warnings, chosen, [fewer] * 3), strict=True):
            print(*(f"{own.outcome}, {name}: {shares.round(3)}" for name, shares in found.items()), sep="\n")
        print(f"\nRegions in a subgroup, and with clusters, from {replications // 2:,} cohorts")
        makers = (fm.match, fm.weight)
        for make, shares in zip(makers, pool.map(subgroups_and_clusters, makers, [replications // 2] * 2), strict=True):
            print(f"{make.__name__}: {shares.round(3)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
