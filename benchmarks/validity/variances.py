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


def coverage(rng, arms, reference, replications):
    choice, response = rng.normal(0, 0.25, (COVARIATES, arms)), rng.normal(1, 0.5, (COVARIATES, arms))

    def draw(rows):
        x = rng.uniform(-1.7, 1.7, (rows, COVARIATES))
        return x, (x @ choice + rng.gumbel(size=(rows, arms))).argmax(1), x @ response

    _, arm, expected = draw(2_000_000)
    means = expected.mean(0) if reference is None else expected[arm == reference].mean(0)
    truth, covered = np.subtract.outer(means, means)[np.triu_indices(arms, 1)], []
    for _ in range(replications):
        x, arm, expected = draw(ROWS)
        y = expected[np.arange(ROWS), arm] + rng.standard_normal(ROWS)
        design = fm.match(arm, x, reference=reference, method="scalar", threads=1)
        covered.append([design.estimate(y, **options).region().contains(truth) for options in ESTIMATORS.values()])
    return np.mean(covered, axis=0)


def main(replications=600, seed=2026):
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    rows = [
        [arms, name, *coverage(np.random.default_rng([seed, arms]), arms, reference, replications)]
        for arms in (2, 3, 5)
        for name, reference in (("ATE", None), ("ATT", 0))
    ]
    print(pd.DataFrame(rows, columns=["arms", "estimand", *ESTIMATORS]).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
