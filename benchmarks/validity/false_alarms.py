"""How often the default analysis warns, by code: where its intervals hold, and where they fail.

Give the folder of the exported ACIC 2017 data sets to include them.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matches import Cohort, from_study, linear

import fastmatch as fm

SEED, COHORTS = 9_204, 150
SOUND_DESIGNS = ("paper", "ate", "null", "continuous", "binary-covariates", "application", "binary-outcome", "5-arms")

Verdict = tuple[bool, tuple[str, ...]]  # whether the intervals held the truth, and the warnings' codes


def judged(cohorts: Iterable[Cohort], analyse: Callable[[Cohort], fm.Effects] = Cohort.matched) -> Iterator[Verdict]:
    for cohort in cohorts:
        effects = analyse(cohort)
        yield cohort.is_covered(effects), tuple(warning.code for warning in effects.warnings)


def weighted(cohort: Cohort) -> fm.Effects:
    return fm.weight(cohort.arm, cohort.x, reference=cohort.reference, threads=1).estimate(cohort.y)


def with_lone_level(rng: np.random.Generator, units: int) -> Cohort:
    """Some targets have a level that no other arm has, and that raises their outcome by two standard deviations."""
    cohort = linear(rng, 3_000)
    has_level = (cohort.arm == 0) & (np.cumsum(cohort.arm == 0) <= units)
    return cohort._replace(y=cohort.y + 2 * has_level, x=np.column_stack([cohort.x, has_level]), reference=0)


def with_hidden_targets(rng: np.random.Generator) -> Cohort:
    """Almost nobody without a marker is treated, as with chemotherapy and clear lymph nodes. There is no effect."""
    marker = rng.poisson(4 * rng.exponential(size=2_000)) * (rng.random(2_000) < 0.6)
    x = np.column_stack([marker, rng.standard_normal((2_000, 2))])
    arm = (rng.random(2_000) < np.where(marker > 0, 0.4, 0.004)).astype(int)
    return Cohort(1.0 * (marker > 0) + x[:, 1] + rng.standard_normal(2_000), arm, x, np.zeros(2))


def with_unseen_curve(rng: np.random.Generator) -> Cohort:
    """The outcome bends where overlap is thin, so that some arms show nothing of the bend."""
    cohort = linear(rng, 1_000, confounding=2)
    prognosis = cohort.x[:, :3].sum(1) / np.sqrt(3)
    return cohort._replace(y=cohort.y + 2 * np.maximum(prognosis - 1, 0))


def acic_2017(folder: Path, confounding: int) -> Iterator[Verdict]:
    covariates = pd.read_csv(folder / "covariates-2017.csv.gz")
    arms, outcomes, truths = (pd.read_csv(folder / f"{name}-2017.csv.gz") for name in ("z", "y", "truth"))
    for position in np.flatnonzero(truths.confounding == confounding):
        table = covariates.assign(z=arms.iloc[:, position], y=outcomes.iloc[:, position])
        effects = fm.estimate("y", "z", list(covariates), data=table, reference=1, threads=1)
        effect = effects.versus(0).iloc[0]
        yield effect.lower <= truths.catt[position] <= effect.upper, tuple(warning.code for warning in effects.warnings)


def report(name: str, verdicts: Iterable[Verdict]) -> None:
    covered, codes = zip(*verdicts, strict=True)
    counts = Counter(code for of_cohort in codes for code in set(of_cohort))
    by_code = ", ".join(f"{code} {count / len(codes):.2f}" for code, count in counts.most_common())
    warned = np.mean([len(of_cohort) > 0 for of_cohort in codes])
    print(f"{name:28} {len(codes)} cohorts, covers {np.mean(covered):.2f}, warns {warned:.2f}: {by_code}", flush=True)


def main() -> None:
    rng = np.random.default_rng(SEED)
    for confounding, name in enumerate(("weak", "strong") if sys.argv[1:] else ()):
        report(f"ACIC 2017, {name}", acic_2017(Path(sys.argv[1]), confounding))
    for design in SOUND_DESIGNS:
        report(design, judged(from_study(design, 5 if design == "binary-outcome" else 25, 4, SEED)))
    for units, confounding in ((300, 0.5), (3_000, 0.5), (3_000, 1), (1_000, 2)):
        cohorts = [linear(rng, units, confounding) for _ in range(COHORTS)]
        report(f"{units} units, {confounding}, matched", judged(cohorts))
        report(f"{units} units, {confounding}, weighted", judged(cohorts, weighted))
    for units in (3, 8, 40):
        report(f"a level of {units} targets", judged(with_lone_level(rng, units) for _ in range(COHORTS)))
    report("curved, thin overlap", judged(with_unseen_curve(rng) for _ in range(40)))
    report("hidden targets", judged(with_hidden_targets(rng) for _ in range(40)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    main()
