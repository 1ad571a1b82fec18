"""Families of linear contrasts of the arms' means, and their tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError, listed
from fastmatch.reporting.text import Columns
from fastmatch.results.rounding import NEGLIGIBLE, resolution, variances
from fastmatch.results.simultaneous import bonferroni, check_adjust, checked_level, max_t

if TYPE_CHECKING:
    from fastmatch.results.rubin import Imputations


_CONTROLS = ("0", "0.0", "false", "no", "none", "control", "placebo", "untreated", "unexposed", "usual care")
_TREATED = ("treated", "treatment", "exposed", "intervention")


class Family(NamedTuple):
    names: list[str]
    weights: Array  # one row a contrast, one column an arm


def same_label(first: object, second: object) -> bool:
    """Equality that tells False from 0, which Python's does not."""
    first, second = (label.item() if isinstance(label, np.generic) else label for label in (first, second))
    if not isinstance(first, Label) or not isinstance(second, Label):
        return first is second
    return isinstance(first, bool) == isinstance(second, bool) and first == second


def same_arms(first: Sequence[Label], second: Sequence[Label]) -> bool:
    return len(first) == len(second) and all(map(same_label, first, second))


def arm_position(arms: Sequence[Label], arm: object) -> int:
    for position, label in enumerate(arms):
        if same_label(label, arm):
            return position
    raise InputError(f"There is no arm {arm!r}. The arms are {listed(arms)}.")


def arm_names(arms: Sequence[Label]) -> list[str]:
    """The labels as text, quoted if that is needed to tell 1 from "1"."""
    names = [str(arm) for arm in arms]
    return names if len(set(names)) == len(names) else [repr(arm) for arm in arms]


def pairwise_weights(count: int) -> Array:
    first, second = np.triu_indices(count, 1)
    identity = np.eye(count)
    return np.asarray(identity[first] - identity[second])


def pairwise(arms: Sequence[Label], sign: str = "-") -> Family:
    names = arm_names(arms)
    pairs = [f"{first} {sign} {second}" for j, first in enumerate(names) for second in names[j + 1 :]]
    return Family(pairs, pairwise_weights(len(arms)))


def versus(arms: Sequence[Label], base: int, sign: str = "-") -> Family:
    names, identity = arm_names(arms), np.eye(len(arms))
    others = [j for j in range(len(arms)) if j != base]
    return Family([f"{names[j]} {sign} {names[base]}" for j in others], identity[others] - identity[base])


def forward(arms: Sequence[Label], reference: Label | None, baseline: Label | None = None, sign: str = "-") -> Family:
    """The contrasts that are shown: each arm against the baseline, or else the way round that a reader expects."""
    if baseline is not None:
        return versus(arms, arm_position(arms, baseline), sign)
    if len(arms) == 2:
        words = [str(arm).casefold() for arm in arms]
        first, second = ((word in _TREATED) - (word in _CONTROLS) for word in words)
        if first != second or reference is None:
            return versus(arms, int(first > second), sign)
    if reference is None:
        return pairwise(arms, sign)
    names, own = arm_names(arms), arm_position(arms, reference)
    others = [f"{names[own]} {sign} {name}" for j, name in enumerate(names) if j != own]
    return Family(others, -versus(arms, own).weights)


def versus_mean(arms: Sequence[Label]) -> Family:
    return Family([f"{name} - mean" for name in arm_names(arms)], np.eye(len(arms)) - 1 / len(arms))


def custom(arms: Sequence[Label], weights: Any) -> Family:
    import pandas as pd

    if isinstance(weights, pd.DataFrame):
        rows = [row for _, row in weights.iterrows()]
    elif isinstance(weights, list | tuple) and any(isinstance(row, Mapping | pd.Series) for row in weights):
        rows = list(weights)
    elif isinstance(weights, Mapping | pd.Series):
        rows = [weights]
    else:
        rows = list(np.atleast_2d(finite_numbers(weights, "weights")))
    if not rows:
        raise InputError("weights holds no contrast.")
    matrix = np.array([_weight_row(arms, row) for row in rows])
    return Family([_formula(arm_names(arms), row) for row in matrix], matrix)


def finite_numbers(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
        numbers = array.astype(float) if array.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        numbers = None
    if numbers is None or not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite numbers, in rows of equal length.")
    return numbers


def _weight_row(arms: Sequence[Label], given: Any) -> Array:
    if hasattr(given, "items"):
        positions = [arm_position(arms, arm) for arm, _ in given.items()]
        values = finite_numbers([weight for _, weight in given.items()], "weights")
        if values.ndim != 1 or len(set(positions)) != len(positions):
            raise InputError("weights must give each arm one number. For several contrasts, pass a list of them.")
        row = np.zeros(len(arms))
        row[positions] = values
    else:
        row = finite_numbers(given, "weights")
    if row.shape != (len(arms),):
        raise InputError(f"Each row of weights needs {len(arms)} numbers, one for each of {listed(arms)}.")
    if not row.any():
        raise InputError("A row of weights is all zero, so it contrasts nothing.")
    return row


def _formula(names: Sequence[str], row: Array) -> str:
    terms = [
        ("- " if row[j] < 0 else "+ ") + ("" if abs(row[j]) == 1 else f"{abs(row[j]):.4g}*") + names[j]
        for j in np.argsort(row < 0, kind="stable")
        if row[j]
    ]
    return " ".join(terms).removeprefix("+ ")


def table(
    family: Family,
    means: Array,
    covariance: Array,
    imputations: Imputations | None,
    complete_df: float | None,
    level: float,
    adjust: str | None,
    adjust_over: Array | None = None,
) -> Columns:
    """Estimates, intervals and p-values. `adjust_over` is the wider family that the rows were picked from."""
    level = checked_level(level)
    check_adjust(adjust)
    weights = family.weights
    whole = weights if adjust_over is None else adjust_over
    estimates, errors = weights @ means, standard_errors(weights, means, covariance)
    exact = errors == 0
    estimates[exact & (np.abs(estimates) <= NEGLIGIBLE * resolution(weights, means, covariance))] = 0.0
    statistics = np.divide(np.abs(estimates), errors, out=np.where(estimates == 0, 0.0, np.inf), where=~exact)
    if imputations is None:
        df = np.full(len(weights), complete_df or np.inf, dtype=float)
    else:
        df = imputations.degrees_of_freedom(weights, complete_df)
    if adjust == "max-t":
        varying = whole[standard_errors(whole, means, covariance) > 0]
        critical, p_values = max_t(statistics, df, level, varying, covariance)
    else:
        critical, p_values = bonferroni(statistics, df, level, len(whole) if adjust else 1)
    return {
        "contrast": family.names,
        "estimate": estimates,
        "std_error": errors,
        "lower": estimates - critical * errors,
        "upper": estimates + critical * errors,
        "p_value": p_values,
    }


def standard_errors(weights: Array, means: Array, covariance: Array) -> Array:
    errors = np.sqrt(variances(weights, covariance))
    return np.where(errors <= resolution(weights, means, covariance), 0.0, errors)
