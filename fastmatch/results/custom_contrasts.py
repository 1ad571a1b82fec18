"""Reads the contrasts whose weights the user gives, and names each by its formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError, listed
from fastmatch.results.contrasts import Family, arm_names, arm_position

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    # A pandas series or frame is an ArrayLike.
    ContrastWeights: TypeAlias = Mapping[Any, float] | Sequence[Mapping[Any, float]] | ArrayLike


def custom_contrasts(arms: Sequence[Label], weights: ContrastWeights) -> Family:
    """The family for any form of weights that `Effects.contrast` takes."""
    import pandas as pd

    rows: list[object]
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


def finite_numbers(values: object, name: str) -> Array:
    """The user's argument `name` as an array of floats."""
    try:
        array = np.asarray(values)
        numbers = array.astype(float) if array.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        numbers = None
    if numbers is None or not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite numbers, in rows of equal length.")
    return numbers


def _weight_row(arms: Sequence[Label], weights: object) -> Array:
    """One weight for each arm, from weights by label (zero for an arm that is left out) or in the arms' order."""
    if hasattr(weights, "items"):
        positions = [arm_position(arms, arm) for arm, _ in weights.items()]
        values = finite_numbers([weight for _, weight in weights.items()], "weights")
        if values.ndim != 1 or len(set(positions)) != len(positions):
            raise InputError("weights must give each arm one number. For several contrasts, pass a list of them.")
        row = np.zeros(len(arms))
        row[positions] = values
    else:
        row = finite_numbers(weights, "weights")
    if row.shape != (len(arms),):
        raise InputError(f"Each row of weights needs {len(arms)} numbers, one for each of {listed(arms)}.")
    if not row.any():
        raise InputError("A row of weights is all zero, so it contrasts nothing.")
    return row


def _formula(names: Sequence[str], weights: Array) -> str:
    """A name such as "a - 0.5*b - 0.5*c", with the positive terms first."""
    terms = []
    for arm in np.argsort(weights < 0, kind="stable"):
        weight = weights[arm]
        if weight != 0:
            sign = "-" if weight < 0 else "+"
            factor = "" if abs(weight) == 1 else f"{abs(weight):.4g}*"
            terms.append(f"{sign} {factor}{names[arm]}")
    return " ".join(terms).removeprefix("+ ")
