"""How often `missing="drop"` warns that the dropped rows' outcomes differ, when they do and when they do not.

    python benchmarks/validity/dropped_rows.py --cohorts 300 --seed 9000

The first covariate, a confounder, has the gaps. The outcome is curved in the others unless a case says otherwise, so
that a linear adjustment alone would raise false alarms.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fastmatch.arrays import Array
from fastmatch.data.build import read_cohort
from fastmatch.data.dropped_outcomes import dropped_outcome_warnings
from fastmatch.data.spec import CohortSpec
from fastmatch_kernels.threads import SERIAL


class Case(NamedTuple):
    gaps_follow: str
    rows: int = 2_000
    strength: float = 1.0  # the change in the log odds of a gap for one standard deviation of what it follows
    log_odds: float = -1.2  # of a gap
    outcome: str = "curved"


CASES = [
    Case("nothing"),
    Case("nothing", rows=200),
    Case("nothing", outcome="rare", log_odds=-3),
    Case("nothing", outcome="skewed", log_odds=-3),
    Case("arm"),
    Case("arm", outcome="rare"),
    Case("covariates"),
    Case("covariates", rows=300),
    Case("covariates", rows=20_000),
    Case("covariates", outcome="rare"),
    Case("covariates", outcome="skewed"),
    Case("a threshold"),
    Case("a product"),
    Case("a covariate with gaps"),
    Case("clusters"),
    Case("the missing value"),
    Case("outcome", strength=0.25),
    Case("outcome", strength=0.5),
    Case("outcome", strength=0.5, rows=500),
    Case("outcome", strength=0.1, rows=20_000),
    Case("outcome", strength=0.5, outcome="binary"),
    Case("outcome in one arm", strength=1.0),
]


def draw_outcome(kind: str, mean: Array, rng: np.random.Generator) -> Array:
    if kind in ("binary", "rare"):
        return (rng.random(len(mean)) < expit(mean - (5 if kind == "rare" else 1))).astype(float)
    y = mean + rng.normal(size=len(mean))
    return np.exp(y / 2) if kind == "skewed" else y


def warns(case: Case, rng: np.random.Generator) -> bool:
    """Draw one cohort of three unequal arms, and tell whether it is warned of."""
    x = rng.normal(size=(case.rows, 5))
    x[:, 1] = 0.5 * x[:, 0] + 0.87 * x[:, 1]
    logits = np.outer(x[:, 0] + x[:, 2] / 2, [0, 0.5, -0.5]) + np.array([0.5, 0, -0.5])
    arm = (logits + rng.gumbel(size=(case.rows, 3))).argmax(1)
    cluster = rng.integers(0, 40, case.rows)
    mean = x[:, 0] + 0.4 * x[:, 1] ** 2 + np.sin(2 * x[:, 2]) + 0.4 * x[:, 2] * x[:, 3] + arm / 2
    if case.gaps_follow == "clusters":
        mean += rng.normal(size=40)[cluster]
    y = draw_outcome(case.outcome, mean, rng)
    standard_y = (y - y.mean()) / y.std()
    cause = {
        "nothing": np.zeros(case.rows),
        "arm": arm - 1.0,
        "covariates": (x[:, 1] + x[:, 2] + x[:, 3]) / 1.5,
        "a threshold": 3.0 * (x[:, 1] > 1),
        "a product": x[:, 2] * x[:, 3],
        "a covariate with gaps": x[:, 1],
        "clusters": rng.normal(size=40)[cluster],
        "the missing value": x[:, 0],
        "outcome": standard_y,
        "outcome in one arm": standard_y * (arm == 1),
    }[case.gaps_follow]
    x[rng.random(case.rows) < expit(case.log_odds + case.strength * cause), 0] = np.nan
    if case.gaps_follow == "a covariate with gaps":
        x[rng.random(case.rows) < 0.1, 1] = np.nan
    cohort, _ = read_cohort(CohortSpec(arm, x, missing="drop"), SERIAL)
    return bool(dropped_outcome_warnings(cohort, y, cluster if case.gaps_follow == "clusters" else None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cohorts", type=int, default=300)
    parser.add_argument("--seed", type=int, default=9000)
    arguments = parser.parse_args()
    print(f"{'gaps follow':24}{'rows':>7}{'strength':>10}  {'outcome':9}{'warns':>7}{'s.e.':>7}")
    for number, case in enumerate(CASES):
        rngs = (np.random.default_rng([arguments.seed, number, cohort]) for cohort in range(arguments.cohorts))
        share = np.mean([warns(case, rng) for rng in rngs])
        error = np.sqrt(share * (1 - share) / arguments.cohorts)
        print(f"{case.gaps_follow:24}{case.rows:7,}{case.strength:10}  {case.outcome:9}{share:7.3f}{error:7.3f}")


if __name__ == "__main__":
    main()
