"""What a formula must learn from all the rows before it can be applied to each partition.

A spline's knots, the mean in center() and the levels of C() must be those of the whole table. formulaic calls the knots
and means the *state* of a transform: it records them the first time that it evaluates a factor, and reuses them after
that. So each factor is evaluated once in the caller, on whole columns. Only one factor's columns are there at a time.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from fastmatch.arrays import Array, Label
from fastmatch.data.formula import FUNCTIONS, Formula
from fastmatch.data.notation import formula_error
from fastmatch.data.tables.columns import Column
from fastmatch.limits import MOST_COLUMNS

# About this many rows test whether a factor depends on other rows. More would catch a dependence that shows in fewer
# rows, but they are evaluated and fetched again.
_SAMPLE_ROWS = 1_000

# Two evaluations of a factor may differ by rounding: by this share of each value, and this share of the largest.
_RELATIVE_TOLERANCE = 1e-9
_SCALE_TOLERANCE = 1e-12

_TransformState: TypeAlias = dict[str, Any]


def learn_formula(
    formula: Formula, labels: dict[str, list[Label]], rows: int, arms: int, fetch_column: Callable[[str], Column]
) -> tuple[ModelSpec, Array]:
    """The formula's terms with their knots and means fixed, and the positions of some rows that show every level.

    `labels` is from `Formula.text_labels`. `fetch_column` gives a covariate's values in all the `rows` rows in use.
    """
    state: _TransformState = {}
    level_counts: dict[str, int] = {}
    columns: dict[str, Column] = {}
    sample = np.arange(0, rows, max(rows // _SAMPLE_ROWS, 1))
    example_rows = [sample]
    for factor in formula.factors:
        uses = formula.notation.uses_in(factor)
        if factor in uses or not uses:  # A plain column, or a constant, has nothing to learn.
            continue
        # The last factor's columns are reused if this one needs them, and are otherwise let go.
        columns = {use.column: columns.get(use.column) or fetch_column(use.column) for use in uses.values()}
        frame = formula.frame(list(columns.values()), labels)[list(uses)]
        factor_columns = _evaluate_factor(formula, factor, frame, state)
        if any(np.shape(values) != (rows,) for values in factor_columns):
            reason = f"{formula.notation.unaliased(factor)} does not give one value for each row."
            raise formula_error(formula.text, reason)
        sampled_values = [np.asarray(pd.Series(values).iloc[sample]) for values in factor_columns]
        _check_ignores_other_rows(formula, factor, frame.iloc[sample], sampled_values, state)

        first_column = pd.Series(factor_columns[0])
        if factor.startswith("C(") or first_column.dtype.kind == "O":
            first_row_of_level = np.flatnonzero(~first_column.duplicated().to_numpy())
            example_rows.append(first_row_of_level[: MOST_COLUMNS + 2])  # That many levels are enough to be refused.
            level_counts |= dict.fromkeys(columns, len(first_row_of_level))
    formula.check_size(labels, level_counts, rows, arms)
    return ModelSpec(formula.terms, transform_state=state, na_action="ignore"), np.unique(np.concatenate(example_rows))


def _evaluate_factor(
    formula: Formula, factor: str, frame: pd.DataFrame, state: _TransformState
) -> "list[Array | pd.Series]":
    """A factor's columns, before any categories become indicators. It adds to `state` whatever that still lacks."""
    try:
        result = stateful_eval(factor, {**TRANSFORMS, **FUNCTIONS, **frame}, {}, state, None)
    except Exception as error:  # The formula is the user's code, so it may raise anything.
        raise formula_error(formula.text, formula.notation.unaliased(error)) from error
    result = getattr(result, "__wrapped__", result)  # formulaic wraps some results, to attach its metadata.
    if isinstance(result, dict):  # a spline's columns
        return [values for key, values in result.items() if not str(key).startswith("__")]
    if np.ndim(result) == 2:
        return [values for _, values in pd.DataFrame(result).items()]
    return [result]


def _check_ignores_other_rows(
    formula: Formula, factor: str, sample: pd.DataFrame, sampled_values: list[Array], state: _TransformState
) -> None:
    """Refuse a factor such as I(x - x.mean()), which would take other values in each partition.

    `sampled_values` is what the factor gave for the sample's rows within the whole table. It must give the same for the
    sample's lower half alone, and for its upper half, whose means, medians and ranks are far from the whole table's.
    """
    first_column = sample.iloc[:, 0]
    order = np.argsort(first_column.to_numpy(str if first_column.dtype == "category" else float))
    for half in np.array_split(order, 2):
        half_values = _evaluate_factor(formula, factor, sample.iloc[half].reset_index(drop=True), state)
        for values, expected in zip(half_values, sampled_values, strict=False):
            if not _agrees(np.asarray(values), expected, half):
                raise formula_error(
                    formula.text,
                    f"{formula.notation.unaliased(factor)} depends on other rows, and a Dask table is read in parts. "
                    "Use center() or scale(), or add the term with .assign().",
                )


def _agrees(values: Array, expected: Array, rows: Array) -> bool:
    """Whether `values` equals these rows of `expected`, apart from rounding."""
    if values.shape != rows.shape:
        return False
    if values.dtype.kind == expected.dtype.kind == "f":
        tolerance = _SCALE_TOLERANCE * np.abs(expected).max()
        return bool(np.allclose(values, expected[rows], rtol=_RELATIVE_TOLERANCE, atol=tolerance, equal_nan=True))
    return bool((values == expected[rows]).all())
