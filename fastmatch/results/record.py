"""What was asked and who was counted: the part of a result that is not a number to test."""

from dataclasses import dataclass
from typing import Any

from fastmatch.arrays import Label


@dataclass(frozen=True)
class Analysis:
    outcome: str
    treatment: str
    covariates: tuple[str, ...]
    reference: Label | None  # None: the whole cohort (ATE)
    estimator: str  # "matching" or "weighting"
    options: dict[str, Any]  # keyword arguments that repeat the call, as JSON values
    rows: int  # of the input
    arm_sizes: tuple[int, ...]  # units in use in each arm
    targets: int  # units that the effects describe
    dropped: dict[str, int]  # reason -> units, such as {"missing values": 12}
    outcome_kind: str  # "binary" (0 or 1), "nonnegative" or "real"
    notes: tuple[str, ...]  # facts to print, such as the recall of an approximate search
    warnings: tuple[str, ...]
    model: str | None = None  # the correction that "auto" chose
    population: str | None = None  # whom the effects describe, where that is not the cohort or the reference arm
    df: float | None = None  # of t intervals and F tests; None for normal ones
    outcome_spread: float | None = None  # the outcome's standard deviation
    rank_sums: list[list[list[float]]] | None = None  # of matched pairs, for Rosenbaum's bounds
