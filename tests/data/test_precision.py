"""A column of floats keeps the precision that the user gave it, whichever library holds it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fastmatch.data.tables.columns import read_column
from fastmatch.distributed.partitions import concatenate_columns

SINGLE = np.array([0.3, 1.1, np.nan], np.float32)

COLUMNS = {
    "numpy": (SINGLE, np.float32),
    "masked": (np.ma.masked_invalid(SINGLE), np.float32),
    "pandas": (pd.Series(SINGLE), np.float32),
    "nullable": (pd.Series(SINGLE, dtype="Float32"), np.float32),
    "sparse": (pd.Series(pd.arrays.SparseArray(SINGLE)), np.float32),
    "pandas on Arrow": (pd.Series(SINGLE, dtype="float32[pyarrow]"), np.float32),
    "polars": (pl.Series([0.3, 1.1, None], dtype=pl.Float32), np.float32),
    "Arrow": (pa.chunked_array([[0.3], [1.1, None]], pa.float32()), np.float32),
    "half": (SINGLE.astype(np.float16), np.float16),
    "Arrow half": (pa.array(SINGLE.astype(np.float16), from_pandas=True), np.float16),
    "list": ([0.3, 1.1, None], np.float64),
    "nullable double": (pd.Series([0.3, 1.1, None], dtype="Float64"), np.float64),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_tells_its_precision(kind):
    values, precision = COLUMNS[kind]
    column = read_column("time", values)
    assert column.precision is precision
    assert column.missing.tolist() == [False, False, True]
    assert float(column.values[0]) == float(precision(0.3))
    assert concatenate_columns([column, column]).precision is precision


def test_integers_are_compared_as_doubles():
    assert read_column("time", np.arange(3, dtype=np.int16)).precision is np.float64
