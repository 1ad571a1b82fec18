"""What `matches="auto"` gains, whether its intervals hold, and how well a single match foretells the gain.

Name the parts to run, among efficiency, coverage and forecast. By default all three run.
"""

import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import fastmatch as fm
from fastmatch.results.access import analysis_of
from fastmatch.simulation.configurations import configurations
from fastmatch.simulation.population import Population

SEED = 4_117
STUDY_DESIGNS = (
    "paper", "ate", "null", "same-slopes", "continuous", "unequal-variances", "binary-covariates", "application",
    "arms-of-60", "binary-outcome", "count-outcome", "5-arms", "curved", "interactions", "50-covariates", "10-arms",
)  # fmt: skip
CONFIGURATIONS, COHORTS_EACH = 8, 20


class Cohort(NamedTuple):
    """One draw, with the true mean of each arm among its targets' population."""

    y: np.ndarray
    arm: np.ndarray
    x: np.ndarray
    means: np.ndarray
    reference: int | None = None

    def matched(self, matches: int | str = 1) -> fm.Effects:
        return fm.estimate(self.y, self.arm, self.x, reference=self.reference, matches=matches, threads=1)

    def errors(self, effects: fm.Effects) -> np.ndarray:
        """Of each pair's effect."""
        return differences(effects.means - self.means)

    def is_covered(self, effects: fm.Effects) -> bool:
        return bool(effects.region().contains(differences(self.means)))


def differences(means: np.ndarray) -> np.ndarray:
    return np.array([first - second for first, second in itertools.combinations(means, 2)])


def linear(
    rng: np.random.Generator, units: int, confounding: float = 0.5, log_sizes: tuple[float, ...] = (0, 0, 0)
) -> Cohort:
    """Three arms from a logit, and a linear outcome. Every model is right, and the effects are the same for all."""
    x = rng.standard_normal((units, 5))
    prognosis = x[:, :3].sum(1) / np.sqrt(3)
    logits = confounding * np.column_stack([np.zeros(units), prognosis - x[:, 3] / 2, x[:, 4] / 2 - prognosis])
    arm = (logits + log_sizes + rng.gumbel(size=logits.shape)).argmax(1)
    return Cohort(prognosis + arm + rng.standard_normal(units), arm, x, np.arange(3.0))


def rare_events(rng: np.random.Generator) -> Cohort:
    """A risk near 2% under every arm, in arms of unequal size. Only the differences of `means` are true."""
    cohort = linear(rng, 8_000, log_sizes=(1, 0, -0.7))
    events = rng.random(8_000) < expit(-4 + cohort.x[:, :3].sum(1) / 3)
    return cohort._replace(y=events.astype(float), means=np.zeros(3))


def from_study(design: str, count: int, cohorts_each: int, seed: int) -> Iterator[Cohort]:
    """Cohorts from a seeded choice of one design's configurations, each from a family of its own."""
    by_family = {configuration.family: configuration for configuration in configurations(design, {}, 1, seed)}
    rng = np.random.default_rng(seed)
    for family in list(by_family)[:count]:
        theta, surface = rng.choice([2, 5, 10]), by_family[family].surface
        surface = rng.choice(["linear", "exp"]) if surface == "exp" else surface
        population = Population(family._replace(theta=int(theta), surface=str(surface)), seed)
        means = population.truth()
        for _ in range(cohorts_each):
            x = population.covariates()
            yield Cohort(population.outcomes(x, {}), population.arm, x, means, population.reference)


def efficiency() -> None:
    """The error at 100,000 rows, over that of the doubly robust estimator, which is efficient here."""
    rng = np.random.default_rng(SEED)
    squared_errors, variances = [], []
    for _ in range(100):
        cohort = linear(rng, 100_000)
        efficient = fm.weight(cohort.arm, cohort.x, threads=1).estimate(cohort.y, "linear")
        results = (efficient, cohort.matched(), cohort.matched("auto"))
        squared_errors.append([np.mean(cohort.errors(effects) ** 2) for effects in results])
        variances.append([np.mean(effects.pairwise(adjust=None).std_error ** 2) for effects in results])
    squares, mean_variances = np.array(squared_errors), np.mean(variances, axis=0)
    relative = squares / squares.mean(0)
    for column, name in ((1, "one match"), (2, "auto")):
        ratio = np.sqrt(squares[:, column].mean() / squares[:, 0].mean())
        error = ratio * (relative[:, column] - relative[:, 0]).std() / np.sqrt(len(squares)) / 2  # the delta method
        stated = np.sqrt(mean_variances[column] / mean_variances[0])
        print(f"{name:10} error {ratio:.3f} ± {error:.3f}, standard error {stated:.3f}", flush=True)


def coverage() -> None:
    """The 95% region's coverage, in the study's designs and in some that strain a choice of m."""
    rng = np.random.default_rng(SEED + 1)
    cases = {
        "arms of 500": (linear(rng, 1_500) for _ in range(300)),
        "thin overlap": (linear(rng, 3_000, confounding=1.3) for _ in range(300)),
        "rare events": (rare_events(rng) for _ in range(200)),
    }
    cases |= {design: from_study(design, CONFIGURATIONS, COHORTS_EACH, SEED) for design in STUDY_DESIGNS}
    for name, cohorts in cases.items():
        covered, chosen = [], []
        for cohort in cohorts:
            effects = cohort.matched("auto")
            covered.append(cohort.is_covered(effects))
            chosen.append(effects.options["matches"])
        print(
            f"{name:18} covers {np.mean(covered):.3f} of {len(covered)}, m {min(chosen)} to {max(chosen)}", flush=True
        )


def forecast() -> None:
    """How often a single match has the note, by how much "auto" really narrows its intervals."""
    rng = np.random.default_rng(SEED + 2)
    cohorts = [cohort for design in STUDY_DESIGNS[:8] for cohort in from_study(design, 15, 1, SEED + 2)]
    for confounding, others, reference in itertools.product((0.3, 0.6, 1), (0, 1, 2), (None, 0)):
        drawn = (linear(rng, 4_000, confounding, (0, others, others)) for _ in range(15))
        cohorts += [cohort._replace(reference=reference) for cohort in drawn]
    rows = []
    for cohort in cohorts:
        single, chosen = cohort.matched(), cohort.matched("auto")
        narrowing = 1 - (chosen.pairwise(adjust=None).std_error / single.pairwise(adjust=None).std_error).mean()
        rows.append((narrowing, any(note.code == "more-matches-would-narrow" for note in analysis_of(single).notes)))
    table = pd.DataFrame(rows, columns=["narrowing", "noted"])
    print(table.groupby(pd.cut(table.narrowing, [-1, 0.15, 0.2, 0.25, 1]), observed=True).noted.agg(["mean", "size"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    parts = {"efficiency": efficiency, "coverage": coverage, "forecast": forecast}
    for part in sys.argv[1:] or parts:
        parts[part]()
