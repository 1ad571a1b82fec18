"""Coverage where the booster's own error is the main source of bias: `python booster_bias.py [COHORTS]`.

No design has an effect. A cohort counts as covered if the simultaneous intervals of all pairs of arms hold zero.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import fastmatch as fm
from fastmatch.arrays import Array

FIRST_SEED = 7_000  # Lower seeds were used to choose the method.


class Simulated(NamedTuple):
    y: Array
    arm: Array
    x: Array


def kang_schafer(rng: np.random.Generator, size: int = 1_000) -> Simulated:
    """Kang and Schafer's design: both models are linear in four variables, of which only distortions are seen."""
    latent = rng.standard_normal((size, 4))
    a, b, c, d = latent.T
    x = np.column_stack([np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2])
    arm = rng.random(size) < expit(latent @ [-1, 0.5, -0.25, -0.1])
    return Simulated(210 + latent @ [27.4, 13.7, 13.7, 13.7] + rng.standard_normal(size), arm, x)


def triple_product(rng: np.random.Generator, size: int = 100_000) -> Simulated:
    """Three arms and the outcome all follow a product of three covariates, a little."""
    x = rng.standard_normal((size, 6))
    prognosis = x[:, :4].sum(1) / 2
    product = x[:, :3].prod(1)
    lean = 0.4 * prognosis + 0.2 * product
    logits = np.column_stack([np.zeros(size), lean, 0.3 * x[:, 5] - lean])
    arm = (logits + rng.gumbel(size=(size, 3))).argmax(1)
    return Simulated(prognosis + 0.1 * product + rng.standard_normal(size), arm, x)


def report(design: Callable[[np.random.Generator], Simulated], cohorts: int, scores: str | None = None) -> None:
    """Print the coverage, with the bias and the standard error of the first contrast."""
    covered, estimates, errors = [], [], []
    for seed in range(FIRST_SEED, FIRST_SEED + cohorts):
        pairs = fm.estimate(*design(np.random.default_rng(seed)), scores=scores, threads=1).pairwise()
        covered.append(((pairs.lower <= 0) & (pairs.upper >= 0)).all())
        estimates.append(pairs.estimate.iloc[0])
        errors.append(pairs.std_error.iloc[0])
    coverage = np.mean(covered)
    print(
        f"{design.__name__}, scores={scores!r}: {cohorts} cohorts cover {coverage:.3f} "
        f"(± {np.sqrt(coverage * (1 - coverage) / cohorts):.3f}); bias {np.mean(estimates):.4f}, "
        f"spread {np.std(estimates):.4f}, standard error {np.mean(errors):.4f}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cohort_count = int(sys.argv[1]) if sys.argv[1:] else 200
    report(kang_schafer, cohort_count)
    report(kang_schafer, cohort_count // 2, scores="boosted")
    report(triple_product, cohort_count // 4)
