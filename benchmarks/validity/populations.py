"""Coverage of the 95% region for the sample, the overlap population, a trimmed one and others, in three arms."""

import warnings

import numpy as np
from scipy.special import softmax

import fastmatch as fm

COHORTS, UNITS = 400, 1_500
SCORE_SLOPES = np.array([[0, 0.8, -0.5], [0, 0.3, 0.7], [0, -0.4, 0.2]])


def draw(rng: np.random.Generator, units: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariates, the true scores, and each unit's expected outcome in each arm."""
    x = rng.standard_normal((units, 3))
    return x, softmax(x @ SCORE_SLOPES, axis=1), (x @ [1, -1, 0.5])[:, None] + np.outer(1 + x[:, 0] / 2, range(3))


def holds(effects: fm.Effects, means: np.ndarray) -> bool:
    """Whether the 95% region holds the differences of the true means."""
    return effects.region().contains([means[0] - means[1], means[0] - means[2], means[1] - means[2]])


def main() -> None:
    rng = np.random.default_rng(2027)
    _, scores, expected = draw(rng, 2_000_000)
    overlap = np.average(expected, axis=0, weights=1 / (1 / scores).sum(1))
    trimmed = expected[scores.min(1) >= 0.2 / 3].mean(0)
    covered = {}
    for _ in range(COHORTS):
        x, scores, expected = draw(rng, UNITS)
        arm = (np.log(scores) + rng.gumbel(size=scores.shape)).argmax(1)
        y = expected[np.arange(UNITS), arm] + rng.standard_normal(UNITS)
        weights = fm.weight(arm, x, target="overlap")
        cases = {
            "sample": (fm.estimate(y, arm, x, variance="sample"), expected.mean(0)),
            "overlap": (weights.estimate(y), overlap),
            "overlap, corrected": (weights.estimate(y, "auto"), overlap),
            "trimmed, matching": (fm.estimate(y, arm, x, trim=True), trimmed),
            "trimmed, weighting": (fm.weight(arm, x, trim=True).estimate(y), trimmed),
            "boosted weighting": (fm.weight(arm, x).estimate(y, "boosted"), np.arange(3.0)),
            "uncorrected scalar": (fm.estimate(y, arm, x, method="scalar", correction=None), np.arange(3.0)),
        }
        for name, (effects, true_means) in cases.items():
            covered.setdefault(name, []).append(holds(effects, true_means))
    for name, by_cohort in covered.items():
        print(f"{name:20}{np.mean(by_cohort):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    main()
