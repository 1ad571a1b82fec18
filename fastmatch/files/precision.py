"""Stored integers and decimals that floats would change.

A float holds every integer below 2^53, and any number of up to 15 significant digits. Beyond that it stands for several
neighbours at once, which does an amount no harm but merges identifiers. pandas turns integers into floats as soon as
one is missing, so such a column needs another type.
"""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

EXACT_INTEGER_LIMIT = 2**53
EXACT_DIGITS = 15
# Each of NumPy's types of 64-bit integer, with the type of pandas that also holds missing values.
_NULLABLE_TYPES = {"int64": "Int64", "uint64": "UInt64"}


def can_exceed_floats(arrow_type: pa.DataType) -> bool:
    """Whether a column of this type may hold a number that no float does."""
    if pa.types.is_decimal(arrow_type):
        return bool(arrow_type.precision > EXACT_DIGITS)
    return arrow_type in (pa.int64(), pa.uint64())


def exact_type(values: pa.Array, *, is_label: bool) -> str | None:
    """A type of integer in pandas' words, or "text", for a column that floats would change. Otherwise it is None.

    Decimals with fractions are amounts, which may be rounded, unless the column is known to hold labels.
    """
    if not can_exceed_floats(values.type) or values.null_count == len(values):
        return None
    if len(_fractions(values)):
        return "text" if is_label and len(_with_many_digits(values)) else None
    lowest, highest = _extremes(values)
    if lowest > -EXACT_INTEGER_LIMIT and highest < EXACT_INTEGER_LIMIT:
        return None
    for integer_type, nullable_type in _NULLABLE_TYPES.items():
        limits = np.iinfo(integer_type)
        if limits.min <= lowest and highest <= limits.max:
            return nullable_type if values.null_count else integer_type
    return "text"


def deciding_values(values: pa.Array) -> pa.Array:
    """The few values on which `exact_type` depends. Those of all parts of a column give the type of the whole."""
    pieces = [pa.array(_extremes(values), values.type).drop_null(), pa.nulls(min(values.null_count, 1), values.type)]
    if pa.types.is_decimal(values.type):
        pieces += [_fractions(values)[:1], _with_many_digits(values)[:1]]
    return pa.concat_arrays(pieces)


def as_exact_type(values: pa.Array, type_name: str) -> pd.Series:
    """The column in a type that `exact_type` has named."""
    if type_name == "text":
        return values.cast(pa.large_string()).to_pandas()
    integers = values.cast(pa.type_for_alias(type_name.lower()))
    return with_gaps(integers).astype(type_name)


def with_gaps(integers: pa.Array) -> pd.Series:
    """Integers of any width in pandas' nullable type of that width."""
    filled = integers.fill_null(0).to_numpy(zero_copy_only=False, writable=True)
    return pd.Series(pd.arrays.IntegerArray(filled, integers.is_null().to_numpy(zero_copy_only=False)))


def _extremes(values: pa.Array) -> list[int | Decimal]:
    return list(pc.min_max(values).as_py().values())


def _fractions(values: pa.Array) -> pa.Array:
    """The values that are not whole."""
    if not pa.types.is_decimal(values.type) or values.type.scale <= 0:
        return values[:0]
    return values.filter(pc.not_equal(pc.trunc(values), values))


def _with_many_digits(decimals: pa.Array) -> pa.Array:
    """The values that have more significant digits than a float is sure to keep."""
    digits = pc.replace_substring_regex(decimals.cast(pa.string()), r"[-.]|E.*", "")
    return decimals.filter(pc.greater(pc.utf8_length(pc.utf8_trim(digits, "0")), EXACT_DIGITS))
