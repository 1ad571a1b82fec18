"""Inverse probability weights, and overlap weights."""

from dataclasses import dataclass

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.scores.scored import ScoredCohort, effective_size_warnings
from fastmatch.diagnostics import code_of
from fastmatch.errors import InputError
from fastmatch.options import choice


@dataclass(frozen=True)
class Weights:
    scored: ScoredCohort
    weights: Array  # ω, with any sampling weights
    totals: Array  # Σω of each arm
    target_count: int
    warnings: tuple[str, ...]
    overlap: Array | None = None  # h = 1 / Σ 1/r, each unit's weight in the overlap population

    @property
    def described(self) -> str:
        return "Inverse probability weights" if self.overlap is None else "Overlap weights"

    @property
    def population(self) -> str | None:
        if self.overlap is None:
            return self.scored.population
        return "the overlap population" + (f" of {self.scored.population}" if self.scored.population else "")

    @property
    def dropped(self) -> dict[str, int]:
        return self.scored.cohort.dropped

    @property
    def notes(self) -> tuple[str, ...]:
        if self.overlap is None:
            return self.scored.notes
        return (*self.scored.notes, "Units count in the overlap population as far as they could have had any arm.")


def check_target(target: object, reference: object) -> None:
    choice("target", target, (None, "overlap"))
    if target is not None and reference is not None:
        raise InputError("target='overlap' and reference= each choose whom the effects describe. Give one.")


def find_weights(scored: ScoredCohort, target: str | None = None) -> Weights:
    cohort, scores = scored.cohort, scored.probabilities
    size, arms = scores.shape
    overlap = None if target is None else 1 / (1 / scores).sum(1)
    wanted = overlap if overlap is not None else 1 if scored.reference is None else scores[:, scored.reference]
    weights = wanted / scores.take(np.arange(0, size * arms, arms) + cohort.arm)
    if cohort.sampling is not None:
        weights *= cohort.sampling
    totals, squares = np.bincount(cohort.arm, weights, arms), np.bincount(cohort.arm, weights * weights, arms)
    for arm in np.flatnonzero(~(np.isfinite(squares) & (squares > 0))):
        raise InputError(
            f"The weights of arm {cohort.arms[arm]!r} are zero or infinite, because its scores do not overlap the "
            "targets'. Pass common_support=True, or leave out covariates that decide the treatment."
        )
    targets = int(cohort.moments.sizes[scored.target_arms].sum())
    # Overlap weights are themselves the remedy for scores that do not overlap.
    warnings = [own for own in scored.warnings if overlap is None or code_of(own) != "poor-overlap"]
    warnings += effective_size_warnings(scored, totals**2 / squares, targets)
    return Weights(scored, weights, totals, targets, tuple(warnings), overlap)
