"""How often the intervals and tests for risks hold when events are few: `python rare_events.py [COHORTS]`.

Every case has three arms, and an event whose chance depends on a score that confounds them. "Normal" is the usual
interval, from the same estimate with its small-count method switched off.
"""

import argparse
import warnings
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import fastmatch as fm
from fastmatch.estimators import risks

FIRST_SEED = 740_000  # the method was designed on seeds below 1,000


@dataclass(frozen=True)
class Case:
    """A population, and the call that analyses a cohort from it."""

    units: int
    risk: float  # of an average unit in the first arm
    confounding: float = 0.5
    arm_logits: tuple[float, float, float] = (0, 0, 0)  # lower ones make smaller arms
    odds_ratios: tuple[float, float, float] = (1, 1, 1)
    columns: int = 6
    bend: float = 0.0  # the square of the score in the event's log odds, which the pooled model lacks
    weighting: bool = False
    design_options: dict = field(default_factory=dict)


CASES = {
    "an arm of 250 with two events": Case(10_000, 0.01, arm_logits=(0, 0, -2.8)),
    "rare and strongly confounded": Case(20_000, 0.005, confounding=1.0),
    "ten events in each arm": Case(3_000, 0.01),
    "real effects, unequal arms": Case(6_000, 0.01, arm_logits=(1, 0, -1), odds_ratios=(1, 3, 0.5)),
    "a U-shaped risk": Case(6_000, 0.01, confounding=0.8, bend=0.2),
    "30 covariates, a small arm": Case(4_000, 0.02, arm_logits=(0, 0, -2), columns=30),
    "ATT of a small arm": Case(6_000, 0.01, arm_logits=(0, 0, -1.5), design_options={"reference": 2}),
    "weighting": Case(6_000, 0.01, confounding=0.8, arm_logits=(0, 0, -1.5), weighting=True),
    "about 30 effective events": Case(6_000, 0.04),
}


def draw(case: Case, units: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariates, each unit's arm, and its chance of the event under every arm."""
    x = generator.normal(size=(units, case.columns))
    score = x[:, :4].sum(1) / 2
    slopes = np.column_stack([np.zeros(units), score + x[:, 4] / 2, x[:, 5] / 2 - score])
    probabilities = softmax(case.confounding * slopes + case.arm_logits, axis=1)
    arm = (generator.random((units, 1)) > probabilities.cumsum(1)[:, :-1]).sum(1)
    log_odds = np.log(case.risk) - 0.5 + score + case.bend * (score**2 - 1)
    return x, arm, expit(log_odds[:, None] + np.log(case.odds_ratios))


def true_risks(case: Case) -> np.ndarray:
    if len(set(case.odds_ratios)) == 1:
        return np.full(3, case.risk)  # only the contrasts matter, and they are exactly zero
    _, arm, chances = draw(case, 1_000_000, np.random.default_rng(0))
    reference = case.design_options.get("reference")
    return chances.mean(0) if reference is None else chances[arm == reference].mean(0)


def covers(table: pd.DataFrame, truths: np.ndarray) -> bool:
    return bool(((table["lower"] <= truths) & (truths <= table["upper"])).all())


def one_cohort(case: Case, truth: np.ndarray, seed: int) -> dict[str, float]:
    generator = np.random.default_rng(seed)
    x, arm, chances = draw(case, case.units, generator)
    event = generator.random(case.units) < chances[np.arange(case.units), arm]
    design = (fm.weight if case.weighting else fm.match)(arm, x, threads=1, **case.design_options)
    effects = design.estimate(event, correction="auto")
    with mock.patch.object(risks, "_PLENTY_OF_EVENTS", -np.inf):
        normal = design.estimate(event, correction="auto").pairwise()

    first, second = np.triu_indices(3, 1)
    differences, table = truth[first] - truth[second], effects.pairwise()
    return {
        "normal": covers(normal, differences),
        "differences": covers(table, differences),
        "ratios": covers(effects.ratios(), truth[first] / truth[second]),
        "region": effects.region().contains(differences),
        "width": (table["upper"] - table["lower"]).mean(),
        "normal width": (normal["upper"] - normal["lower"]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohorts", nargs="?", type=int, default=300)
    cohorts = parser.parse_args().cohorts
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    print("| case | normal | differences | ratios | region | width, over normal |\n|---|---|---|---|---|---|")
    for name, case in CASES.items():
        truth = true_risks(case)
        means = pd.DataFrame([one_cohort(case, truth, FIRST_SEED + seed) for seed in range(cohorts)]).mean()
        coverages = " | ".join(f"{means[column]:.3f}" for column in ("normal", "differences", "ratios", "region"))
        print(f"| {name} | {coverages} | {means['width'] / means['normal width']:.2f} |", flush=True)


if __name__ == "__main__":
    main()
