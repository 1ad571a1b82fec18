"""Coverage of curves and hazard ratios where the scores lack a term, and where events are few.

In every case the three arms have the same hazards, so each true ratio is 1. The bands are judged at three times, of
which only one is a round time. A case without a bend shows how often the correction is applied needlessly.

Usage: python benchmarks/validity/survival_correction.py [cohorts] [words in the names of the cases to run]
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import fastmatch as fm

SEED = 5
TIMES = np.array([0.7, 2.0, 3.3])
UNITS_FOR_TRUTH = 1_000_000


class Case(NamedTuple):
    """A population, and the design that is used on it."""

    bend: float = 0.0  # how far the arm and the hazard follow the distance of one covariate from its middle
    rate: float = 0.15  # of the cause, at the middle of the covariates
    confounding: float = 0.4
    intercepts: tuple[float, float, float] = (0, 0, 0)  # of the arms' logits
    competing_rate: float = 0.0
    is_weighted: bool = False
    has_clusters: bool = False  # of four units, which share a frailty
    units: int = 2_400


CASES = {
    "bend, matched": Case(bend=1.0),
    "bend, weighted": Case(bend=1.0, is_weighted=True),
    "bend, unequal arms": Case(bend=1.0, intercepts=(1, -1, 0)),
    "bend, competing events and clusters": Case(bend=1.0, competing_rate=0.1, has_clusters=True),
    "bend, rare events": Case(bend=1.0, rate=0.012),
    "slight bend, matched": Case(bend=0.55),
    "no bend, matched": Case(),
    "no bend, weighted": Case(is_weighted=True),
    "no bend, rare events, matched": Case(rate=0.012, confounding=0.9),
    "no bend, rare events, weighted": Case(rate=0.012, confounding=0.9, is_weighted=True),
    "no bend, rare events, unequal arms": Case(rate=0.012, intercepts=(1, -1, 0)),
}


def draw(case: Case, units: int, rng: np.random.Generator) -> pd.DataFrame:
    """A cohort, with each unit's hazards of the cause and of a competing event."""
    x = rng.standard_normal((units, 4))
    prognosis = x[:, :3].sum(1) / np.sqrt(3)
    shape = case.bend * (np.abs(x[:, 3]) - 0.8)
    logits = np.column_stack([np.zeros(units), case.confounding * prognosis + shape, -case.confounding * prognosis])
    cohort = pd.DataFrame(x, columns=list("abcd"))
    cohort["arm"] = (logits + case.intercepts + rng.gumbel(size=(units, 3))).argmax(1)
    cohort["cluster"] = np.arange(units) // 4
    frailty = rng.normal(0, 0.5 * case.has_clusters, units)[cohort.cluster]
    cohort["hazard"] = case.rate * np.exp(0.7 * prognosis + shape + frailty)
    cohort["competing_hazard"] = case.competing_rate * np.exp(shape)
    total_hazard = cohort.hazard + cohort.competing_hazard
    event_time = rng.exponential(1 / total_hazard)
    event = np.where(rng.random(units) < cohort.hazard / total_hazard, 1, 2)
    censoring_time = np.minimum(rng.exponential(8, units), 5)
    return cohort.assign(time=np.minimum(event_time, censoring_time), event=event * (event_time <= censoring_time))


def true_incidence(case: Case, rng: np.random.Generator) -> np.ndarray:
    population = draw(case, UNITS_FOR_TRUTH, rng)
    total_hazard = population.hazard + population.competing_hazard
    return np.array([(population.hazard / total_hazard * -np.expm1(-total_hazard * time)).mean() for time in TIMES])


def ratios_cover(survival: fm.Survival) -> bool:
    """Whether every interval of a finite ratio to the first arm holds 1."""
    ratios = survival.hazard_ratios(0).dropna()
    return bool(((ratios.lower <= 1) & (ratios.upper >= 1)).all())


def bands_cover(survival: fm.Survival, truth: np.ndarray) -> float:
    """The share of the bands, over the arms and the times, that hold the truth."""
    covered = []
    for _, curve in survival.curves.groupby("arm"):
        band = curve.iloc[curve.time.searchsorted(TIMES, "right") - 1]
        covered.append((band.lower <= truth) & (truth <= band.upper))
    return float(np.mean(covered))


def judge(case: Case, truth: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """What happened in one cohort."""
    make_design = fm.weight if case.is_weighted else fm.match
    design = make_design("arm", list("abcd"), data=draw(case, case.units, rng), threads=1)
    options = {"cause": 1, "clusters": "cluster" if case.has_clusters else None}
    survival = design.survival("time", "event", **options)
    is_corrected = any(note.code == "corrected-curves" for note in survival.hazard_ratios(0).attrs["notes"])
    plain = design.survival("time", "event", correction=None, **options) if is_corrected else survival
    return {
        "corrected": is_corrected,
        "ratios": ratios_cover(survival),
        "ratios, correction=None": ratios_cover(plain),
        "bands": bands_cover(survival, truth),
        "bands, correction=None": bands_cover(plain, truth),
        "risk said to disagree": any(warning.code == "curves-disagree" for warning in survival.risk(TIMES[1]).warnings),
    }


def main(cohorts: int, words: list[str]) -> None:
    warnings.simplefilter("ignore")
    print(f"Shares of {cohorts:,} cohorts. The standard error of 0.95 is {np.sqrt(0.95 * 0.05 / cohorts):.3f}.")
    for number, (name, case) in enumerate(CASES.items()):
        if not words or any(word in name for word in words):
            rng = np.random.default_rng([SEED, number])
            truth = true_incidence(case, rng)
            shares = pd.DataFrame([judge(case, truth, rng) for _ in range(cohorts)]).mean()
            print(f"{name}: " + "; ".join(f"{heading} {share:.3f}" for heading, share in shares.items()), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:])
