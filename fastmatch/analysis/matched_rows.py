"""The user's own rows with the design's columns added, in the kind of table that they came in."""

from itertools import compress
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.tables.columns import is_pandas, library
from fastmatch.data.tables.table import is_dask
from fastmatch.design.distributions import gather
from fastmatch.errors import InputError
from fastmatch_kernels.threads import Workers


def matched_rows(cohort: Cohort, kept: Array, added: dict[str, Array], workers: Workers) -> Any:
    """`kept` and the added columns have a value for each input row."""
    data = _from_arrays(cohort, workers) if cohort.table.data is None else cohort.table.data
    for name in added:
        if name in (data.columns if cohort.table.data is None else cohort.table.names):
            raise InputError(
                f"The data already has a column {name!r}. Pass prefix='match_' to call the new one 'match_{name}'."
            )
    if is_dask(data):
        from fastmatch.distributed.matched_rows import mark_partitions

        return mark_partitions(cohort.table, kept, added, workers.threads)
    added = {name: values[kept] for name, values in added.items()}
    if isinstance(data, dict):
        return {name: _rows_of(repr(name), values, kept) for name, values in data.items()} | added
    rows = _rows_of("The data", data, kept)
    if library(rows) == "polars":
        import polars as pl

        return rows.with_columns(pl.Series(name, values) for name, values in added.items())
    if library(rows) == "pyarrow":
        import pyarrow as pa

        for name, values in added.items():
            rows = rows.append_column(name, pa.array(values))
        return rows
    for name, values in added.items():
        rows[name] = values
    return rows


def _rows_of(name: str, values: Any, kept: Array) -> Any:
    if isinstance(values, str) or len(values) != len(kept):
        raise InputError(f"{name} does not have a value for each of the {len(kept):,} rows. Leave it out of data=.")
    if library(values) in ("polars", "pyarrow"):
        return values.filter(kept)
    if is_pandas(values, "DataFrame", "Series"):
        return values.iloc[kept].copy()
    return values[kept] if hasattr(values, "dtype") else list(compress(values, kept))


def _from_arrays(cohort: Cohort, workers: Workers) -> Any:
    """The arrays were not kept, so the treatment and the encoded covariates stand for them."""
    import pandas as pd

    covariates = cohort.to_input_rows(gather(cohort.rows, np.arange(cohort.rows.width), workers), np.nan)
    frame = pd.DataFrame(covariates, cohort.table.index, cohort.names)
    arms = pd.Series(cohort.arms).to_numpy()[cohort.to_input_rows(cohort.arm, 0)]
    frame.insert(0, cohort.treatment, arms, allow_duplicates=True)
    return frame
