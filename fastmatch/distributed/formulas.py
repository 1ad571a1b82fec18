"""What a formula must learn from all rows before it can be applied to each partition: knots, means and levels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from fastmatch.arrays import Array, Label
from fastmatch.data.formula import FUNCTIONS, Formula
from fastmatch.data.notation import refusal
from fastmatch.data.tables.columns import Column
from fastmatch.limits import MOST_COLUMNS

_SAMPLE = 1_000  # rows


def _values(formula: Formula, factor: str, frame: Any, state: dict[str, Any]) -> list[Any]:
    """A factor's columns, before any categories are spread into indicators."""
    try:
        found = stateful_eval(factor, {**TRANSFORMS, **FUNCTIONS, **frame}, {}, state, None)
    except Exception as error:  # the formula is the user's code
        raise refusal(formula.text, formula.notation.spelt(error)) from error
    found = getattr(found, "__wrapped__", found)
    if isinstance(found, dict):
        return [own for key, own in found.items() if not str(key).startswith("__")]
    return [own for _, own in pd.DataFrame(found).items()] if np.ndim(found) == 2 else [found]


def _check_rowwise(formula: Formula, factor: str, sample: Any, expected: list[Array], state: dict[str, Any]) -> None:
    """A term such as x − x.mean() would take another value in each partition."""
    for half in np.array_split(
        np.argsort(sample.iloc[:, 0].to_numpy(str if sample.dtypes.iloc[0] == "category" else float)), 2
    ):
        found = _values(formula, factor, sample.iloc[half].reset_index(drop=True), state)
        for own, whole in zip(map(np.asarray, found), expected, strict=False):
            numbers = own.dtype.kind == whole.dtype.kind == "f"
            if own.shape != half.shape or not (
                np.allclose(own, whole[half], 1e-9, 1e-12 * np.abs(whole).max(), True)
                if numbers
                else (own == whole[half]).all()
            ):
                raise refusal(
                    formula.text,
                    f"{formula.notation.spelt(factor)} depends on other rows, and a Dask table is read in parts. "
                    "Use center() or scale(), or add the term with .assign().",
                )


def learn(
    formula: Formula, levels: dict[str, list[Label]], rows: int, arms: int, column: Callable[[str], Column]
) -> tuple[Any, Array]:
    """The formula with its knots and means fixed, and some rows that show every level.

    The columns of one factor at a time are held whole, so the knots are those of the same table in memory.
    """
    state: dict[str, Any] = {}
    counts, held = dict[str, int](), dict[str, Column]()
    sample = np.arange(0, rows, max(rows // _SAMPLE, 1))
    shown = [sample]
    for factor in formula.factors:
        uses = formula.notation.uses_in(factor)
        if factor in uses or not uses:
            continue
        held = {use.column: held.get(use.column) or column(use.column) for use in uses.values()}
        frame = formula.frame(list(held.values()), levels)[list(uses)]
        found = _values(formula, factor, frame, state)
        if any(np.shape(own) != (rows,) for own in found):
            raise refusal(formula.text, f"{formula.notation.spelt(factor)} does not give one value for each row.")
        _check_rowwise(
            formula, factor, frame.iloc[sample], [np.asarray(pd.Series(own).iloc[sample]) for own in found], state
        )
        if factor.startswith("C(") or pd.Series(found[0]).dtype.kind == "O":
            first = np.flatnonzero(~pd.Series(found[0]).duplicated().to_numpy())
            shown.append(first[: MOST_COLUMNS + 2])  # more would be refused anyway
            counts |= dict.fromkeys(held, len(first))
    formula.check_size(levels, counts, rows, arms)
    return ModelSpec(formula.terms, transform_state=state, na_action="ignore"), np.unique(np.concatenate(shown))
