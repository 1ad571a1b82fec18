"""Coverage of the 95% region under the options that follow R and Stata. Usage: variances.py [REPLICATIONS] [SEED]"""

import sys
import warnings

import numpy as np
import pandas as pd

import fastmatch as fm

ROWS, COVARIATES = 1500, 4
ESTIMATORS = {
    "estimated-scores": {"correction": None, "variance": "estimated-scores"},
    "uncorrected joint": {"correction": None},
    "matched-linear": {"correction": "matched-linear"},
    "homoskedastic": {"correction": "matched-linear", "variance": "homoskedastic"},
}


def coverage(rng: np.random.Generator, arms: int, reference: int | None, replications: int) -> np.ndarray:
    """For each estimator, the share of cohorts whose region holds the true differences."""
    arm_slopes = rng.normal(0, 0.25, (COVARIATES, arms))
    outcome_slopes = rng.normal(1, 0.5, (COVARIATES, arms))

    def draw(rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariates, the arms, and each unit's expected outcome in each arm."""
        x = rng.uniform(-1.7, 1.7, (rows, COVARIATES))
        return x, (x @ arm_slopes + rng.gumbel(size=(rows, arms))).argmax(1), x @ outcome_slopes

    _, arm, expected = draw(2_000_000)
    means = expected.mean(0) if reference is None else expected[arm == reference].mean(0)
    truth = np.subtract.outer(means, means)[np.triu_indices(arms, 1)]
    covered = []
    for _ in range(replications):
        x, arm, expected = draw(ROWS)
        y = expected[np.arange(ROWS), arm] + rng.standard_normal(ROWS)
        design = fm.match(arm, x, reference=reference, method="scalar", threads=1)
        covered.append([design.estimate(y, **options).region().contains(truth) for options in ESTIMATORS.values()])
    return np.mean(covered, axis=0)


def main(replications: int = 600, seed: int = 2026) -> None:
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    rows = [
        [arms, name, *coverage(np.random.default_rng([seed, arms]), arms, reference, replications)]
        for arms in (2, 3, 5)
        for name, reference in (("ATE", None), ("ATT", 0))
    ]
    print(pd.DataFrame(rows, columns=["arms", "estimand", *ESTIMATORS]).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
