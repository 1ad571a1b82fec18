"""Coverage of the 95% region for matched sets, and how often the match warns. Usage: sets.py [REPLICATIONS] [SEED]

Each arm's covariates are normal around a centre of its own, so the true means among the targets are known.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fastmatch as fm

TARGETS, COVARIATES = 300, 4
SUPPLIES = {"plentiful": (15, 0.3), "scarce": (1.3, 0.6)}  # donors for each target, and the arms' distance from them
DESIGNS = {"1:1": {}, "1:2": {"matches": 2}, "closest, caliper": {"order": "closest", "caliper": 0.5}}
CORRECTIONS = ("auto", None)
SHORTAGE_CODES = {"donors-scarce", "donors-ran-out"}


def replicate(rng: np.random.Generator, arms: int, supply: str, options: dict[str, object]) -> list[bool]:
    """For one cohort, whether each correction's region holds the truth, and whether the match warned of a shortage."""
    ratio, shift = SUPPLIES[supply]
    arm = np.repeat(np.arange(arms), [TARGETS] + [int(ratio * TARGETS)] * (arms - 1))
    x = rng.standard_normal((len(arm), COVARIATES)) - shift * (arm[:, None] == np.arange(1, COVARIATES + 1))
    y = 0.5 * x.sum(1) + arm * (1 + 0.2 * x[:, 0]) + rng.standard_normal(len(arm)) * (1 + 0.2 * arm)
    design = fm.match(arm, x, reference=0, replace=False, threads=1, **options)
    # A caliper changes whom the effects describe; the truth is then that of the targets kept.
    centre = x[design.retained, 0].mean() if "caliper" in options else 0.0
    means = np.arange(arms) * (1 + 0.2 * centre)
    truth = np.subtract.outer(means, means)[np.triu_indices(arms, 1)]
    results = [design.estimate(y, correction=correction) for correction in CORRECTIONS]
    warned = any(warning.code in SHORTAGE_CODES for warning in results[0].warnings)
    return [*(effects.region().contains(truth) for effects in results), warned]


def main(replications: int = 600, seed: int = 2026) -> None:
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    cases = [("plentiful", name) for name in DESIGNS] + [("scarce", "1:1")]
    rows = []
    for arms in (2, 3, 5):
        for case, (supply, name) in enumerate(cases):
            rng = np.random.default_rng([seed, arms, case])
            shares = np.mean([replicate(rng, arms, supply, DESIGNS[name]) for _ in range(replications)], axis=0)
            rows.append([arms, supply, name, *shares])
    columns = ["arms", "donors", "design", "corrected", "uncorrected", "warned"]
    print(pd.DataFrame(rows, columns=columns).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
