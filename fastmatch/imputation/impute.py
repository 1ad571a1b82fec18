"""Multiple imputation within each arm. Every gap is filled by copying an observed cell of its column and arm."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError, listed, warn
from fastmatch.imputation.chain import DONORS, Variable, draw
from fastmatch.tables.spelling import Level, first_date, named_like_identifier, stray_word

if TYPE_CHECKING:
    import pandas as pd

_MOST_LEVELS = 100
_FEW_LEVELS = 20  # this many can be categories even if most appear once
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "integer-na")
_LABELS = ("string", "boolean", "bytes", "mixed-integer", "mixed", "empty")
_LEAVE_OUT = "Leave it out of the covariates, and of columns=[...] in a call to impute."
_CONVERT = "Convert it to numbers or a few groups, or leave it out of the covariates and of columns=[...]."


def impute(
    data: Any, treatment: Hashable, *, columns: Iterable[Hashable] | None = None, imputations: int = 20, seed: int = 0
) -> list[Any]:
    """Completed copies of `data` (pandas, polars, Arrow or a dict of columns), by chained equations within each arm.

    `columns` are filled in, and predict one another; by default all are. Include the outcome and every covariate of
    the analysis. Other columns come back as they were. Analyse each table, then combine the results with `pool`.
    Values are assumed missing at random, given the arm and these columns.
    """
    for option, value, least in (("imputations", imputations, 2), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    names = _names_in_use(data, treatment, columns)
    arm_codes, arms = _arms(treatment, _series(data, treatment))
    variables = [_variable(name, _series(data, name), len(arm_codes)) for name in names]
    # Ordering rows by their values makes the draws independent of the order they came in.
    order = np.lexsort([variable.codes for variable in variables])
    arm_rows = [order[arm_codes[order] == arm] for arm in range(len(arms))]
    _check_donors(names, variables, arms, arm_rows)
    incomplete = [position for position, variable in enumerate(variables) if (variable.codes < 0).any()]
    by_arm = [[variable.within(rows) for variable in variables] for rows in arm_rows]
    tables = []
    for imputation in range(imputations):
        sources = {position: np.arange(len(arm_codes)) for position in incomplete}
        for arm, rows in enumerate(arm_rows):
            for position, donors in draw(by_arm[arm], np.random.default_rng([imputation, arm, seed])).items():
                sources[position][rows[by_arm[arm][position].codes < 0]] = rows[donors]
        tables.append(_completed(data, {names[position]: rows for position, rows in sources.items()}))
    return tables


def _library(value: object) -> str:
    """The package that a table or column comes from, seen through any subclass."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow", "dask", "dask_expr")), "")


def _column_names(data: Any) -> list[Any]:
    library = _library(data)
    if library.startswith("dask"):
        raise InputError(
            "impute needs the table in memory, not a Dask frame. "
            'Analyse it with missing="drop", or impute a sample in memory: data.sample(frac=0.1).compute().'
        )
    if library == "polars" and hasattr(data, "collect"):
        raise InputError("impute needs the table in memory, not a lazy frame. Call .collect() first.")
    if library == "pyarrow" and hasattr(data, "column_names"):
        return list(data.column_names)
    if library in ("pandas", "polars") and hasattr(data, "columns"):
        return list(data.columns)
    if isinstance(data, Mapping):
        return list(data)
    raise InputError(f"data must be a pandas, polars or Arrow table, or a dict of columns, not {type(data).__name__}.")


def _names_in_use(data: Any, treatment: Hashable, columns: Iterable[Hashable] | None) -> list[Any]:
    present = _column_names(data)
    if columns is None:
        columns = present
    asked = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    for name in (treatment, *asked):
        if not isinstance(name, Hashable):
            raise InputError(f"treatment and columns must be column names, not a {type(name).__name__}.")
        if name not in present:
            raise InputError(f"There is no column {name!r}. The columns are {listed(present)}.")
        if present.count(name) > 1:
            raise InputError(f"More than one column is called {name!r}. Rename them.")
    names = sorted({name for name in present if name in asked} - {treatment}, key=repr)
    if not names:
        raise InputError(f"There is no column to impute besides the treatment {treatment!r}.")
    return names


def _series(data: Any, name: Hashable) -> pd.Series:
    import pandas as pd

    column = data[name]
    if _library(column) in ("polars", "pyarrow"):
        column = column.to_pandas()
    if isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
        raise InputError(f"Column {name!r} must hold one value for each row.")
    if isinstance(column, Mapping | set):
        raise InputError(f"Column {name!r} must be a list or an array, not a {type(column).__name__}.")
    return pd.Series(column)


def _coded(name: Hashable, values: Any) -> tuple[Array, Array]:
    """Each row's position among the sorted distinct values (−1 if missing), and those values."""
    import pandas as pd

    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError as error:
        raise InputError(f"Column {name!r} holds values that are not numbers or labels. {_LEAVE_OUT}") from error
    return codes, levels


def _arms(name: Hashable, column: pd.Series) -> tuple[Array, Array]:
    codes, arms = _coded(name, column.to_numpy(dtype=object))
    if not len(codes):
        raise InputError("The table has no rows.")
    if (codes < 0).any():
        raise InputError(
            f"The treatment {name!r} is missing in {(codes < 0).sum():,} rows, first at position {codes.argmin()}. "
            "Imputation is within each arm, so remove those rows first."
        )
    return codes, arms


def _variable(name: Hashable, column: pd.Series, rows: int) -> Variable:
    import pandas as pd

    if len(column) != rows:
        raise InputError(f"Column {name!r} has {len(column):,} values, but the treatment has {rows:,}.")
    values = column.to_numpy(dtype=object)
    present = ~pd.isna(values)
    kind = pd.api.types.infer_dtype(values[present])
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if kind in _NUMBERS and not categorical:
        numbers = np.where(present, values, np.nan).astype(float)
        if np.isinf(numbers).any():
            raise InputError(f"Column {name!r} is infinite at position {np.isinf(numbers).argmax()}. Correct it.")
        codes, levels = _coded(name, numbers)
        if len(levels) == present.sum() > _FEW_LEVELS and not (levels % 1).any() and named_like_identifier(str(name)):
            raise InputError(f"Column {name!r} looks like an identifier: every row has its own number. {_LEAVE_OUT}")
        return Variable(codes, levels)
    if not categorical and kind not in _LABELS:
        described = "dates or times" if kind.startswith(("date", "time", "period")) else f"{kind} values"
        raise InputError(f"Column {name!r} holds {described}. {_CONVERT}")
    codes, levels = _coded(name, values)
    if not categorical:
        _check_text(name, codes, levels)
    _check_level_count(name, levels, int(present.sum()))
    return Variable(codes, None)


def _check_text(name: Hashable, codes: Array, levels: Array) -> None:
    found = zip(*(own.tolist() for own in np.unique(codes, return_index=True, return_counts=True)), strict=True)
    counted = {levels[code]: Level(rows, first_row) for code, first_row, rows in found if code >= 0}
    if word := stray_word(counted):
        raise InputError(
            f"Column {name!r} is numeric but for {word}. Make such values missing, so that they are imputed, or give "
            "the column a categorical type."
        )
    if first_date(counted):
        raise InputError(f"Column {name!r} holds dates. {_CONVERT}")


def _check_level_count(name: Hashable, levels: Array, observed: int) -> None:
    if len(levels) > min(_MOST_LEVELS, max(_FEW_LEVELS, observed / 2)):
        raise InputError(
            f"Column {name!r} has {len(levels):,} different labels in {observed:,} rows, like an identifier: too many "
            f"to impute. {_CONVERT}"
        )


def _check_donors(names: Sequence[Any], variables: Sequence[Variable], arms: Array, arm_rows: Sequence[Array]) -> None:
    thin = []
    for name, variable in zip(names, variables, strict=True):
        for arm, rows in zip(arms, arm_rows, strict=True):
            observed = int((variable.codes[rows] >= 0).sum())
            if not observed:
                raise InputError(f"Column {name!r} has no value in arm {arm!r} to impute from. {_LEAVE_OUT}")
            if observed < min(len(rows), 2 * DONORS):
                thin.append(
                    f"Column {name!r} is imputed from only {observed} observed in arm {arm!r}, "
                    "so pooled intervals may be too narrow."
                )
    warn(*thin)


def _completed(data: Any, sources: Mapping[Any, Array]) -> Any:
    """A copy of the table, in which each column of `sources` is read from the given rows."""
    library = _library(data)
    if library == "pandas":
        table = data.copy()
        for name, rows in sources.items():
            table[name] = _taken(data[name], rows)
        return table
    if library == "polars":
        return data.with_columns([_taken(data[name], rows) for name, rows in sources.items()])
    if library == "pyarrow":
        for name, rows in sources.items():
            data = data.set_column(data.column_names.index(name), data.schema.field(name), _taken(data[name], rows))
        return data
    return {name: _taken(data[name], sources[name]) if name in sources else copy.copy(data[name]) for name in data}


def _taken(column: Any, rows: Array) -> Any:
    if _library(column) == "polars":
        return column.gather(rows)
    if hasattr(column, "iloc"):
        return column.iloc[rows].set_axis(column.index)
    if hasattr(column, "take"):
        return column.take(rows)
    values = [column[row] for row in rows.tolist()]
    return tuple(values) if isinstance(column, tuple) else values
