"""Some rows of a table in memory, with columns added, as the same kind of table."""

from itertools import compress
from typing import Any

from fastmatch.arrays import Array
from fastmatch.data.tables.columns import is_pandas, library
from fastmatch.errors import InputError


def select_rows(data: Any, kept: Array, new_columns: dict[str, Array]) -> Any:
    """The rows where the mask `kept` is true, of a pandas, polars or Arrow table or a dict of columns.

    Each of `new_columns` has a value for every row of `data`. The result is a new table, and `data` does not change.
    """
    new_columns = {name: values[kept] for name, values in new_columns.items()}
    if isinstance(data, dict):
        return {name: _kept_rows(repr(name), values, kept) for name, values in data.items()} | new_columns
    rows = _kept_rows("The data", data, kept)
    if library(rows) == "polars":
        import polars as pl

        return rows.with_columns(pl.Series(name, values) for name, values in new_columns.items())
    if library(rows) == "pyarrow":
        import pyarrow as pa

        for name, values in new_columns.items():
            rows = rows.append_column(name, pa.array(values))
        return rows
    for name, values in new_columns.items():
        rows[name] = values
    return rows


def _kept_rows(subject: str, values: Any, kept: Array) -> Any:
    """The kept rows of a table or a column of any library. `subject` names it in a refusal."""
    if isinstance(values, str) or len(values) != len(kept):
        raise InputError(f"{subject} does not have a value for each of the {len(kept):,} rows. Leave it out of data=.")
    if library(values) in ("polars", "pyarrow"):
        return values.filter(kept)
    if is_pandas(values, "DataFrame", "Series"):
        return values.iloc[kept].copy()
    if hasattr(values, "dtype"):
        return values[kept]
    return list(compress(values, kept))
