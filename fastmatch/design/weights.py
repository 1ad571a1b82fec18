"""Inverse probability weights."""

from dataclasses import dataclass

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.scores.scored import Scored, effective_size_warnings
from fastmatch.errors import InputError


@dataclass(frozen=True)
class Weights:
    scored: Scored
    weights: Array  # ω
    totals: Array  # Σω of each arm
    target_count: int
    warnings: tuple[str, ...]


def find_weights(scored: Scored) -> Weights:
    cohort, scores = scored.cohort, scored.probabilities
    size, arms = scores.shape
    own = np.arange(0, size * arms, arms) + cohort.arm
    weights = (1 if scored.reference is None else scores[:, scored.reference]) / scores.take(own)
    totals, squares = np.bincount(cohort.arm, weights, arms), np.bincount(cohort.arm, weights * weights, arms)
    for arm in np.flatnonzero(~(np.isfinite(squares) & (squares > 0))):
        raise InputError(
            f"The weights of arm {cohort.arms[arm]!r} are zero or infinite, because its scores do not overlap the "
            "targets'. Pass common_support=True, or leave out covariates that decide the treatment."
        )
    targets = int(cohort.moments.sizes[scored.target_arms].sum())
    warnings = (*scored.warnings, *effective_size_warnings(scored, totals**2 / squares, targets))
    return Weights(scored, weights, totals, targets, warnings)
