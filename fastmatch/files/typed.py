"""Columns from formats that record their own types, as pandas series.

The stored type is trusted, so text that looks like numbers stays text. Arrow's word for a categorical is *dictionary*:
an array of distinct values, and for each row an index into it.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastmatch.arrays import Array
from fastmatch.files.names import ChosenColumn
from fastmatch.files.options import ReadOptions
from fastmatch.files.words import from_booleans, from_categories, from_words, trimmed


def from_arrow(
    values: pa.Array | pa.ChunkedArray, column: ChosenColumn, options: ReadOptions, *, categorical: bool = False
) -> pd.Series:
    """One column, with `text` and `missing_values` applied. `categorical` says that its writer held it as one."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if pa.types.is_dictionary(values.type):
        return _from_dictionary(values, column, options)
    if categorical:
        return _from_dictionary(sorted_dictionary(values), column, options)
    if column.as_text or is_text(values.type):
        return from_words(trimmed(values.cast(pa.large_string()), options), column, options)
    if pa.types.is_boolean(values.type):
        return from_booleans(values)
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    if options.missing_numbers and (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
        is_missing = is_missing_code(values.to_numpy(zero_copy_only=False), options)
        values = pc.if_else(is_missing, pa.scalar(None, values.type), values)
    return values.to_pandas().copy()  # Arrow's own memory is read-only


def _from_dictionary(values: pa.DictionaryArray, column: ChosenColumn, options: ReadOptions) -> pd.Series:
    """A categorical. Text and integers keep the dictionary's order, and other values are sorted."""
    label_type = values.type.value_type
    if is_text(label_type):
        series = from_categories(values.indices, values.dictionary.cast(pa.large_string()), column, options)
        if values.type.ordered and series.dtype == "category":
            return series.cat.as_ordered()
        return series

    series = from_arrow(values.dictionary_decode(), column, options)
    if column.as_text:
        return series
    if not pa.types.is_integer(label_type):
        return series.astype("category")
    # A missing value has turned the integers into floats, so they go back through pandas' nullable integers.
    labels = pc.unique(values.dictionary).drop_null().to_pylist()
    return series.astype("Int64").astype(pd.CategoricalDtype(labels))


def sorted_dictionary(values: pa.Array) -> pa.DictionaryArray:
    """The values as a dictionary, which is sorted for the types whose order `_from_dictionary` keeps."""
    if not (pa.types.is_integer(values.type) or is_text(values.type)):
        return values.dictionary_encode()
    labels = pc.unique(values).drop_null().sort()
    return pa.DictionaryArray.from_arrays(pc.index_in(values, labels), labels)


def is_missing_code(values: Array, options: ReadOptions) -> NDArray[np.bool_]:
    """Which values equal a number in `missing_values`, in the column's own precision.

    In single precision 999.9 is stored as 999.9000244…, so the code is rounded likewise and then compared exactly. A
    tolerance would also take real values that are merely near the code.
    """
    codes = np.array(options.missing_numbers)
    if values.dtype.kind != "f":
        return np.isin(values, codes)
    with np.errstate(all="ignore"):  # narrowing may overflow
        if values.dtype.itemsize < 8:
            narrow_codes = codes.astype(values.dtype)
            codes = narrow_codes[np.isfinite(narrow_codes) | np.isinf(codes)]  # one that overflowed is no infinity
        elif np.array_equal(values.astype(np.float32), values, equal_nan=True):
            # Doubles that all fit single precision were probably widened from it. Whole codes are left alone, since a
            # column of whole numbers fits by itself, and there 99,999,999 must not find 100,000,000.
            codes = np.where(codes % 1 > 0, codes.astype(np.float32), codes)
    return np.isin(values, codes)


def is_text(arrow_type: pa.DataType) -> bool:
    return arrow_type in (pa.string(), pa.large_string(), pa.string_view())
