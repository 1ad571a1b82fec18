"""Columns from formats that record their own types."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastmatch.arrays import Array
from fastmatch.files.labels import booleans, from_categories, from_words, trimmed
from fastmatch.files.names import Chosen
from fastmatch.files.request import Request


def from_arrow(values: pa.Array, column: Chosen, request: Request, categorical: bool = False) -> pd.Series:
    """The stored type is trusted, so text that looks like numbers stays text."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if pa.types.is_dictionary(values.type):
        if is_text(values.type.value_type):
            series = from_categories(values.indices, values.dictionary.cast(pa.large_string()), column, request)
            return series.cat.as_ordered() if values.type.ordered and series.dtype == "category" else series
        series = from_arrow(values.dictionary_decode(), column, request)
        if column.as_text or not pa.types.is_integer(values.type.value_type):
            return series if column.as_text else series.astype("category")
        return series.astype("Int64").astype(pd.CategoricalDtype(pc.unique(values.dictionary).drop_null().to_pylist()))
    if categorical:
        return from_arrow(sorted_dictionary(values), column, request)
    if column.as_text or is_text(values.type):
        return from_words(trimmed(values.cast(pa.large_string()), request), column, request)
    if pa.types.is_boolean(values.type):
        return booleans(values)
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    if request.missing_numbers and (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
        declared = is_missing_code(values.to_numpy(zero_copy_only=False), request)
        values = pc.if_else(declared, pa.scalar(None, values.type), values)
    return values.to_pandas().copy()  # Arrow's own memory is read-only


def sorted_dictionary(values: pa.Array) -> pa.Array:
    if not (pa.types.is_integer(values.type) or is_text(values.type)):
        return values.dictionary_encode()
    labels = pc.unique(values).drop_null().sort()
    return pa.DictionaryArray.from_arrays(pc.index_in(values, labels), labels)


def is_missing_code(values: Array, request: Request) -> Array:
    """Codes are compared in the column's own precision, also where it was widened from float32 later."""
    codes = np.array(request.missing_numbers)
    with np.errstate(all="ignore"):
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            codes = codes.astype(values.dtype)[np.isfinite(codes.astype(values.dtype)) | np.isinf(codes)]
        elif values.dtype.kind == "f" and np.array_equal(values.astype(np.float32), values, equal_nan=True):
            codes = np.where(codes % 1 > 0, codes.astype(np.float32), codes)
    return np.isin(values, codes)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())
