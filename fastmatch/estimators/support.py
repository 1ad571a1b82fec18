"""What each arm's mean rests on: its effective size, and its events."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import sum_rows
from fastmatch.design.interface import Design


class Support(NamedTuple):
    """What the arms' means over one set of targets rest on."""

    # (Σ K)² / Σ K² in each arm: the number of equally weighted units whose mean would be as precise.
    effective_sizes: Array
    # Each arm's units that have weight and an outcome above zero; None if the outcome can be negative.
    positive_counts: Array | None
    weights: Callable[[], Array]  # gives each unit's K, which only a risk with few events needs

    def events(self, outcome: Outcome) -> tuple[int, ...] | None:
        """The events among the units that have weight in each arm, or None if the outcome is not 0 or 1."""
        if outcome.kind != "binary" or self.positive_counts is None:
            return None
        return tuple(map(int, self.positive_counts))


def overall_support(design: Design, outcome: Outcome) -> Support:
    """For all the targets together."""
    cohort, counts = design.cohort, None
    if outcome.kind != "real":
        counts = sum_rows(_count_positive, cohort.arm, design.weights, outcome.values, shared=(len(cohort.arms),))
    return Support(design.effective_sizes, counts, lambda: design.weights)


def _count_positive(arm: Array, weights: Array, values: Array, arms: int) -> Array:
    return np.bincount(arm, (values > 0) & (weights > 0), arms)
