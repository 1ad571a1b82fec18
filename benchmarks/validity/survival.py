"""Coverage of the time-to-event results in the study's survival design, on two processes.

Usage: python benchmarks/validity/survival.py [replications]
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor

import numpy as np

import fastmatch as fm
from fastmatch.design.matching.options import MatchOptions
from fastmatch.simulation.configurations import Configuration, configurations
from fastmatch.simulation.durations import HORIZON, Durations

SEED = 2
TIMES = np.array([0.25, 0.5, 1.0, 1.5])
LEVELS = {"shift": 0.5}


def curves_and_warnings(configuration: Configuration, replications: int) -> dict[str, np.ndarray]:
    """The shares of bands that hold the truth, by time, and of hazard ratios that are called far from proportional."""
    warnings.simplefilter("ignore")
    durations = Durations(configuration, SEED)
    true_curves = durations.incidence(TIMES)
    records = {"matching": [], "weighting": []}
    for _ in range(replications):
        for name, survival in durations.next_cohort(MatchOptions()).items():
            covered = []
            for (_, curve), truth in zip(survival.curves.groupby("arm"), true_curves, strict=True):
                band = curve.iloc[curve.time.searchsorted(TIMES, "right") - 1]
                covered.append((band.lower <= truth) & (truth <= band.upper))
            warned = any(warning.code == "non-proportional-hazards" for warning in survival.warnings)
            records[name].append([*np.mean(covered, axis=0), warned])
    return {name: np.mean(by_cohort, axis=0) for name, by_cohort in records.items()}


def subgroups_and_clusters(make_design: Callable[..., fm.Matching | fm.Weighting], replications: int) -> np.ndarray:
    """Coverage for risks: in a half that is censored sooner, and when each pair of units shares one outcome."""
    warnings.simplefilter("ignore")
    (configuration,) = configurations("survival", LEVELS | {"outcome": "crossing", "estimand": "ATE"}, 1, SEED)
    durations = Durations(configuration, SEED)
    rng = np.random.default_rng(SEED)
    arm = durations.population.arm
    risks = durations.truths()["risk"]
    truth = (risks[:, None] - risks)[np.triu_indices(3, 1)]
    pair = np.arange(len(arm)) // 2
    first_of_pair = 2 * pair
    covered = []
    for _ in range(replications):
        x = durations.population.covariates()
        half = rng.integers(0, 2, len(arm))
        time, event = durations.draw(x)
        censoring_time = np.where(half, rng.exponential(1.5, len(arm)), np.inf)
        survival = make_design(arm, x).survival(
            np.minimum(time, censoring_time), event * (time <= censoring_time), cause=1
        )
        twins = make_design(arm, x[first_of_pair] + rng.normal(0, 0.05, x.shape))
        clustered = twins.survival(time[first_of_pair], event[first_of_pair], cause=1, clusters=pair)
        results = [survival.risk(HORIZON, by=half)[1], clustered.risk(HORIZON)]
        covered.append([effects.region().contains(truth) for effects in results])
    return np.mean(covered, axis=0)


def print_regions(outcomes: list[str], replications: int, pool: Executor) -> None:
    levels = LEVELS | {"outcome": outcomes}
    table = fm.simulate("survival", levels=levels, replications=replications, seed=SEED, executor=pool)
    print(f"\nRegions, from at least {table.replications.min():,} cohorts")
    wide = table.pivot(index="estimator", columns=["outcome", "estimand"], values=["region", "se_over_sd"])
    print(wide.sort_index(axis=1).round(3).to_string())


def print_bands(replications: int, pool: Executor) -> None:
    print(f"\nBands at {TIMES}, then the share warned of hazards out of proportion, from {replications:,} cohorts")
    cases = configurations("survival", LEVELS | {"estimand": "ATE"}, 1, SEED)
    results = pool.map(curves_and_warnings, cases, [replications] * len(cases))
    for configuration, shares_by_design in zip(cases, results, strict=True):
        for name, shares in shares_by_design.items():
            print(f"{configuration.outcome}, {name}: {shares.round(3)}")


def print_subgroups_and_clusters(replications: int, pool: Executor) -> None:
    print(f"\nRegions in a subgroup, and with clusters, from {replications:,} cohorts")
    designs = (fm.match, fm.weight)
    results = pool.map(subgroups_and_clusters, designs, [replications] * len(designs))
    for make_design, shares in zip(designs, results, strict=True):
        print(f"{make_design.__name__}: {shares.round(3)}")


def main(replications: int) -> None:
    with ProcessPoolExecutor(2) as pool:
        print_regions(["crossing", "proportional"], replications, pool)
        print_regions(["informative"], replications // 2, pool)
        print_bands(replications // 5, pool)
        print_subgroups_and_clusters(replications // 2, pool)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
