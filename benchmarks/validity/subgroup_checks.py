"""The false alarms of the two checks on subgroups: `python subgroup_checks.py [COHORTS]`. The arm has no effect."""

import argparse
import warnings

import numpy as np

import fastmatch as fm

FIRST_SEED = 750_000
UNITS = 1_000


def draw(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The outcome, two arms, the covariates, and three levels that have nothing to do with any of them."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(UNITS, 3))
    arm = (x[:, 0] / 2 + generator.logistic(size=UNITS) > 0).astype(int)
    return x.sum(1) + generator.normal(size=UNITS), arm, x, generator.integers(0, 3, UNITS)


def is_refused(seed: int) -> bool:
    y, arm, x, level = draw(seed)
    try:
        fm.estimate(y, arm, x, by=level, correction=None, threads=1)
    except fm.InputError:
        return True
    return False


def finds_interaction(seed: int, pairs: int) -> bool:
    """Whether the test rejects when a fourth level has only so many units of each arm."""
    y, arm, x, level = draw(seed)
    for label in (0, 1):
        level[np.flatnonzero(arm == label)[:pairs]] = 3
    result = fm.estimate(y, arm, x, reference=1, by=level, exact=level, threads=1)
    return result.interaction_test().p_value < 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohorts", nargs="?", type=int, default=300)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().cohorts)
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    print(f"Uncorrected subgroups that are refused: {np.mean([is_refused(seed) for seed in seeds]):.3f}")
    for pairs in (2, 15):
        size = np.mean([finds_interaction(seed, pairs) for seed in seeds])
        print(f"Size of the interaction test, with a level of {pairs} units in each arm: {size:.3f}", flush=True)


if __name__ == "__main__":
    main()
