"""Copies of a user's table with its gaps filled, in the library and the column types that it came in.

A gap is filled by reading its column from another row. So no value is ever converted, and a column of any type can be
completed. pandas, polars and Arrow share no interface for this and some are optional, so their objects are `Any` here.
"""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

from fastmatch.arrays import Array
from fastmatch.errors import InputError

_LIBRARIES = ("pandas", "polars", "pyarrow", "dask", "dask_expr")


def _library(value: object) -> str:
    """The package that a table or a column comes from, seen through any subclass; or "" for any other."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((package for package in packages if package in _LIBRARIES), "")


def column_names(table: Any) -> list[Hashable]:
    """The names of a table's columns. Anything but a table in memory is refused."""
    library = _library(table)
    if library.startswith("dask"):
        raise InputError(
            "impute needs the table in memory, not a Dask frame. "
            'Analyse it with missing="drop", or impute a sample in memory: data.sample(frac=0.1).compute().'
        )
    if library == "polars" and hasattr(table, "collect"):
        raise InputError("impute needs the table in memory, not a lazy frame. Call .collect() first.")
    if library == "pyarrow" and hasattr(table, "column_names"):
        return list(table.column_names)
    if library in ("pandas", "polars") and hasattr(table, "columns"):
        return list(table.columns)
    if isinstance(table, Mapping):
        return list(table)
    raise InputError(f"data must be a pandas, polars or Arrow table, or a dict of columns, not {type(table).__name__}.")


def completed_copy(table: Any, source_rows: Mapping[Hashable, Array]) -> Any:
    """A copy of the table, in which row i of each named column is read from the row `source_rows[name][i]`."""
    library = _library(table)
    if library == "pandas":
        completed = table.copy()
        for name, rows in source_rows.items():
            completed[name] = _take_rows(table[name], rows)
        return completed
    if library == "polars":
        return table.with_columns([_take_rows(table[name], rows) for name, rows in source_rows.items()])
    if library == "pyarrow":
        for name, rows in source_rows.items():
            column = _take_rows(table[name], rows)
            table = table.set_column(table.column_names.index(name), table.schema.field(name), column)
        return table
    return {
        name: _take_rows(table[name], source_rows[name]) if name in source_rows else copy.copy(table[name])
        for name in table
    }


def _take_rows(column: Any, rows: Array) -> Any:
    """The column's values in these rows, as a column of the same kind. A pandas series keeps its index."""
    library = _library(column)
    if library == "polars":
        return column.gather(rows)
    if library == "pyarrow":
        return _take_from_arrow(column, rows)
    if hasattr(column, "iloc"):  # a pandas series
        if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
            values = type(column.array)(_take_from_arrow(column.array.__arrow_array__(), rows))
            return type(column)(values, index=column.index, name=column.name)
        return column.iloc[rows].set_axis(column.index)
    if hasattr(column, "take"):  # an array of NumPy or pandas
        return column.take(rows)
    values = [column[row] for row in rows.tolist()]
    return tuple(values) if isinstance(column, tuple) else values


def _take_from_arrow(column: Any, rows: Array) -> Any:
    """Arrow cannot take rows from a run-end encoded column or from string views, so those go through a plain type."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return pc.run_end_encode(pc.run_end_decode(column).take(rows), run_end_type=kind.run_end_type)
    if kind == pa.string_view():
        return column.cast(pa.large_string()).take(rows).cast(kind)
    return column.take(rows)
