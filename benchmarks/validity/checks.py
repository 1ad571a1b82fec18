"""Coverage with clusters and with slight curves, and how often the checks of fit and of bias raise an alarm.

Usage: checks.py [COHORTS] [SEED] [WORD ...]

The words choose the cases whose names hold one of them. No arm has any effect, so a cohort is covered if every
pairwise interval holds zero. The last columns give the share of cohorts that draw each warning.
"""

import sys
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

import fastmatch as fm

CODES = ("lack-of-fit", "uncorrected-bias", "few-clusters", "correction-extrapolates", "wild-predictions")
Array = NDArray[np.generic]


class Cohort(NamedTuple):
    arm: Array
    x: Array
    y: Array
    clusters: Array | None = None


def choose_arms(rng: np.random.Generator, preference: Array) -> Array:
    """Three arms from a multinomial logit. The preference raises the odds of arm 1, and lowers those of arm 2."""
    return (np.outer(preference, [0, 1, -1]) + rng.gumbel(size=(len(preference), 3))).argmax(1)


def hospitals(
    rng: np.random.Generator,
    count: int = 200,
    size_spread: float = 1.3,
    shared_noise: float = 0.5,
    slope_spread: float = 0.0,
    patients_choose: bool = False,
    curve: float = 0.0,
) -> Cohort:
    """Hospitals of log-normal size, with 15 patients on average. A hospital's size is measured, and confounds."""
    sizes = np.ceil(rng.lognormal(2.7 - size_spread**2 / 2, size_spread, count)).astype(int)
    hospital = np.repeat(np.arange(count), sizes)
    log_size = np.log(sizes) - 2 if size_spread else rng.standard_normal(count)
    x = rng.standard_normal((len(hospital), 3))
    if patients_choose:
        arm = choose_arms(rng, 0.2 * log_size[hospital] + 0.4 * x[:, 0])
    else:
        arm = choose_arms(rng, 0.2 * log_size)[hospital]
    hospital_noise = shared_noise * rng.standard_normal(count)
    hospital_slopes = slope_spread * rng.standard_normal(count)
    y = x.sum(1) / 2 + 0.3 * log_size[hospital] + curve * x[:, 1] ** 2 + rng.standard_normal(len(hospital))
    y += hospital_noise[hospital] + hospital_slopes[hospital] * x[:, 0]
    return Cohort(arm, np.column_stack([x, log_size[hospital]]), y, hospital)


def omitted_term(
    rng: np.random.Generator,
    shape: str = "square",
    in_scores: float = 0.0,
    in_outcome: float = 0.0,
    size: int = 3000,
    width: int = 6,
    outcome: str = "normal",
    mixed_covariates: bool = False,
) -> Cohort:
    """Linear scores and a linear outcome, to each of which a multiple of one term of variance 1 is added."""
    x = rng.standard_normal((size, width))
    index = x[:, :4].sum(1) / 2
    signs = (-1.0) ** np.arange(width)
    term = {
        "square": (x[:, 4] ** 2 - 1) / np.sqrt(2),
        "product": x[:, 4] * x[:, 5],
        "triple": x[:, 0] * x[:, 1] * x[:, 2],
        "all squares": (x**2 - 1).sum(1) / np.sqrt(2 * width),
        "all kinks": (np.abs(x) - 0.798) @ signs / np.sqrt(0.363 * width),
    }[shape]
    arm = choose_arms(rng, 0.4 * index + in_scores * term)
    mean = index + in_outcome * term
    if outcome == "events":
        y = 1.0 * (rng.random(size) < expit(mean - 1))
    elif outcome == "counts":
        y = 1.0 * rng.poisson(np.exp(0.7 * mean))
    else:
        y = mean + rng.standard_normal(size) * (np.exp(index / 2) if outcome == "unequal noise" else 1)
    if mixed_covariates:
        x = np.column_stack([x, rng.lognormal(size=(size, 2)), rng.random((size, 4)) < [0.02, 0.05, 0.2, 0.5]])
    return Cohort(arm, x, y)


def matched(cohort: Cohort, correction: str | None = "auto", reference: int | None = None) -> fm.Effects:
    design = fm.match(cohort.arm, cohort.x, reference=reference, threads=1)
    return design.estimate(cohort.y, correction=correction, clusters=cohort.clusters)


def weighted(cohort: Cohort, correction: str | None = "auto") -> fm.Effects:
    return fm.weight(cohort.arm, cohort.x, threads=1).estimate(cohort.y, correction, clusters=cohort.clusters)


plain_ipw = partial(weighted, correction=None)
plain_match = partial(matched, correction=None)
diffuse = partial(omitted_term, width=20, in_scores=0.3, in_outcome=0.2)
large = partial(omitted_term, size=100_000, in_outcome=0.15)

CASES: dict[str, tuple[Callable[[np.random.Generator], Cohort], Callable[[Cohort], fm.Effects]]] = {
    "clusters: unequal": (hospitals, matched),
    "clusters: unequal, ATT": (hospitals, partial(matched, reference=0)),
    "clusters: unequal, weighting": (hospitals, weighted),
    "clusters: unequal, plain IPW": (hospitals, plain_ipw),
    "clusters: unequal, nothing shared": (partial(hospitals, shared_noise=0), matched),
    "clusters: unequal, own slopes": (partial(hospitals, slope_spread=0.4), matched),
    "clusters: unequal, arms within": (partial(hospitals, patients_choose=True), matched),
    "clusters: unequal, a real curve": (partial(hospitals, curve=0.2), matched),
    "clusters: 200 equal": (partial(hospitals, size_spread=0), matched),
    "clusters: 30 equal": (partial(hospitals, count=30, size_spread=0, patients_choose=True), matched),
    "curves: 20 squares": (partial(diffuse, shape="all squares"), matched),
    "curves: 20 kinks, both signs": (partial(diffuse, shape="all kinks"), matched),
    "triple product": (
        partial(large, shape="triple", in_scores=0.2, in_outcome=0.1),
        partial(matched, correction="linear"),
    ),
    "sound: linear": (omitted_term, matched),
    "sound: linear, 20 covariates": (partial(omitted_term, width=20), matched),
    "sound: linear, 500 units": (partial(omitted_term, size=500), matched),
    "sound: skewed and rare covariates": (partial(omitted_term, mixed_covariates=True), matched),
    "sound: unequal noise": (partial(omitted_term, outcome="unequal noise"), matched),
    "sound: logistic": (partial(omitted_term, outcome="events"), partial(matched, correction="logistic")),
    "sound: Poisson": (partial(omitted_term, outcome="counts"), partial(matched, correction="poisson")),
    "plain IPW: right scores": (partial(omitted_term, in_outcome=1, mixed_covariates=True), plain_ipw),
    "plain IPW: right scores, events": (partial(omitted_term, outcome="events"), plain_ipw),
    "plain IPW: harmless square": (partial(omitted_term, in_scores=0.4), plain_ipw),
    "plain IPW: 20 squares omitted": (partial(diffuse, shape="all squares"), plain_ipw),
    "plain match: right scores": (partial(omitted_term, in_outcome=1), plain_match),
    "plain match: square omitted": (partial(omitted_term, in_scores=0.3, in_outcome=0.3), plain_match),
    "large IPW: right scores": (large, plain_ipw),
    "large IPW: square omitted": (partial(large, in_scores=0.1), plain_ipw),
    "large IPW: product omitted": (partial(large, shape="product", in_scores=0.1, mixed_covariates=True), plain_ipw),
}


def judge(effects: fm.Effects) -> list[float]:
    """Whether the intervals cover, their mean width, whether the booster was chosen, and each warning's presence."""
    pairs = effects.pairwise()
    covers = ((pairs.lower < 0) & (pairs.upper > 0)).all()
    is_boosted = "The correction is boosted" in str(effects)
    codes = {warning.code for warning in effects.warnings}
    return [covers, (pairs.upper - pairs.lower).mean(), is_boosted, *(code in codes for code in CODES)]


def main(cohorts: int, seed: int, words: list[str]) -> None:
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    rows = {}
    for name, (draw, analyse) in CASES.items():
        if not words or any(word in name for word in words):
            rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
            rows[name] = np.mean([judge(analyse(draw(rng))) for _ in range(cohorts)], axis=0)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["covers", "width", "boosts", *CODES])
    print(table.round(3).to_string())


if __name__ == "__main__":
    arguments = sys.argv[1:]
    main(int(arguments[0]) if arguments else 300, int(arguments[1]) if len(arguments) > 1 else 2027, arguments[2:])
