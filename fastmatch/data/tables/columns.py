"""One column of any library, as NumPy arrays.

A column is either numbers or labels. Labels are held as *levels*, the distinct labels, and a *code* for each row, which
is the position of its label among them. Arrow calls such a column a dictionary, and pandas a categorical.

The same values must give the same `Column` whichever library holds them. Since most of those libraries are optional or
slow to import, a value's library is told from its class's name, and none is imported until a column needs it.
"""

import contextlib
import sys
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array, Label, extremes
from fastmatch.data.tables import r_values, times
from fastmatch.data.tables.long_numbers import LABEL_ROLES, LONG_NUMBER, exact_label, needs_all_digits
from fastmatch.data.tables.unicode import visible
from fastmatch.errors import InputError
from fastmatch.limits import check_rows

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa

# pandas' names for what a column of objects or of a nullable type holds.
_INFERRED_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
_INFERRED_LABELS = ("string", "mixed", "mixed-integer")

# Integers are coded by counting, which needs no hashing and no pandas, but a counter for every value in their range.
# These bound that range, and so the memory, by the length of the column.
_COUNTERS_PER_ROW = 4
_SPARE_COUNTERS = 1000
_LARGEST_COUNTED = 2**62  # safely within a signed index
_FIRST_ROWS_COUNTED = 1_000  # enough to show all of a few levels, and few enough to cost nothing if they do not


@dataclass(frozen=True)
class Column:
    """The values of one column, with an entry for each row. Where a row is missing, its entry means nothing."""

    name: str
    values: Array  # numbers, or codes if there are `levels`
    missing: Array | None = None  # a mask, if any value is missing
    levels: tuple[Label, ...] | None = None
    declared: bool = False  # a categorical: its labels are meant as labels
    ordered: bool = False  # `levels` are in the user's own order
    unit: str | None = None  # "days", if the numbers were durations
    notes: tuple[str, ...] = ()  # how its text was read

    @property
    def precision(self) -> type[np.floating[Any]]:
        """The type of float in which the user holds the numbers. It is float64 for integers too.

        A float32 of 0.3 is 0.30000001, so a number that is compared with the column must first be rounded as it was.
        """
        dtype = self.values.dtype
        return dtype.type if dtype.type in (np.float16, np.float32) else np.float64

    def subset(self, kept: Array | None) -> "Column":
        """The rows that are kept, none of which is missing. None keeps them all."""
        return self if kept is None else replace(self, values=self.values[kept], missing=None)

    def take(self, positions: Array) -> "Column":
        """A copy of the rows at these positions, which may be missing."""
        missing = None if self.missing is None else _mask_or_none(self.missing[positions])
        return replace(self, values=self.values[positions], missing=missing)


def is_pandas(value: object, *class_names: str) -> bool:
    """Whether a value is of one of these pandas classes. If pandas has not been imported, it cannot be."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, name) for name in class_names))


def library(value: object) -> str:
    """The package that defines the value's class, such as "polars"."""
    return type(value).__module__.partition(".")[0]


def native(value: object) -> Any:
    """What a narwhals table or series wraps, or else the value itself."""
    return value.to_native() if library(value) == "narwhals" and hasattr(value, "to_native") else value


def read_column(name: str, values: object, role: str = "") -> Column:
    """Convert a series, an array, a list or a table of one column. `role` decides whether times are taken."""
    if isinstance(values, Column):
        return values
    source = native(values)
    shape = getattr(source, "shape", ())
    if isinstance(shape, tuple) and shape:
        check_rows(shape[0] or 0)
    source_library = library(source)
    if source_library == "polars":
        return _from_polars(name, source, role)
    if source_library == "pyarrow":
        return _from_pyarrow(name, source, role)
    if is_pandas(source, "DataFrame") and source.shape[1] == 1:
        source = source.iloc[:, 0]
    if is_pandas(source, "MultiIndex"):
        raise _unusable_type_error(name, "tuple")
    if is_pandas(source, "Series", "Index") or (source_library == "pandas" and getattr(source, "ndim", 0) == 1):
        return _from_pandas(name, source, role)

    array = as_array(name, source)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        description = f"an array of shape {array.shape}" if array.ndim else repr(source)[:60]
        raise InputError(f"{name!r} must be one column of values, or a column name with data=; got {description}.")
    if array.dtype.kind in "biuf":  # booleans, integers and floats
        return from_numbers(name, array)
    if array.dtype.kind in "mM":  # durations and dates
        return _from_times(name, array, array.dtype, role)
    if array.dtype.kind in "OUT":  # objects and text
        return _from_pandas(name, array.astype(object, copy=False), role)
    raise _unusable_type_error(name, array.dtype.name)


def as_array(name: str, values: object) -> Array:
    """An array in which mixed numbers and text keep their types, and masked entries are missing."""
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind == "f":
            return np.asarray(values.filled(np.nan))
        objects: Array = np.array(values.data, dtype=object)
        objects[np.ma.getmaskarray(values)] = None
        return objects
    if hasattr(values, "toarray"):
        raise InputError(f"{name!r} is a sparse matrix. Pass it as codes=, or pass its .toarray().")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
            return np.asarray(values, object)  # NumPy has made text of every item, numbers and NaN included
        if array.dtype == np.float64 and isinstance(values, list | tuple) and (abs(array) >= LONG_NUMBER).any():
            return np.asarray(values, object)  # Beside a NaN, NumPy has rounded any long integers.
        if isinstance(values, list) and array.dtype.kind == "i" and array.min() == r_values.INTEGER_NA:
            return np.where(array == r_values.INTEGER_NA, np.array(None), array)  # R's vectors arrive as lists.
        return array
    except (ValueError, TypeError) as error:
        raise InputError(f"{name!r} is not a rectangular array: give every row the same length.") from error


def _mask_or_none(missing: Array) -> Array | None:
    return missing if np.count_nonzero(missing) else None


def from_numbers(name: str, values: Array) -> Column:
    """A column of NumPy's numbers, without a copy. NaN means missing, and so does R's integer `NA`."""
    if values.dtype.kind == "f":
        return Column(name, values, _mask_or_none(np.isnan(values)))
    if r_values.holds_integer_na(values):
        missing = values == r_values.INTEGER_NA
        return Column(name, np.where(missing, 0, values), missing)
    if r_values.may_hide_logical_na(values):
        r_values.warn_of_logical_na(name)
    return Column(name, values)


def _unusable_type_error(name: str, dtype: object) -> InputError:
    if any(word in str(dtype).lower() for word in ("date", "time", "period", "duration")):
        return InputError(
            f"{name!r} holds dates or times. Turn it into a number, such as days since a start or a year."
        )
    return InputError(f"{name!r} holds values of type {dtype}. Use numbers, text, booleans or a categorical.")


def _from_times(name: str, values: object, dtype: object, role: str) -> Column:
    """Durations become days, and dates become labels."""
    times.check_role(name, dtype, role)
    series = times.as_series(name, values)
    if times.is_duration(dtype):
        return replace(from_numbers(name, times.as_days(name, series)), unit="days")
    codes, dates = series.factorize()
    return _from_codes(name, codes, list(map(times.time_label, dates)), declared=True, ordered=False)


def _from_polars(name: str, values: "pl.Series | pl.DataFrame", role: str) -> Column:
    import polars as pl

    if isinstance(values, pl.DataFrame) and values.width == 1:
        values = values.to_series()
    if not isinstance(values, pl.Series):
        raise _unusable_type_error(name, type(values).__name__)
    type_name = str(values.dtype)
    if type_name == "Object":
        raise _unusable_type_error(name, type_name)
    if type_name.endswith("Int128"):  # Arrow has no such type
        return read_column(name, values.to_list(), role)
    return _from_arrow(name, values.to_arrow(), role, ordered=type_name.startswith("Enum"))


def _from_pyarrow(name: str, values: "pa.Array | pa.ChunkedArray", role: str) -> Column:
    import pyarrow as pa

    if not isinstance(values, pa.Array | pa.ChunkedArray):
        raise _unusable_type_error(name, type(values).__name__)
    return _from_arrow(name, values, role, ordered=pa.types.is_dictionary(values.type) and values.type.ordered)


def _from_arrow(name: str, values: "pa.Array | pa.ChunkedArray", role: str, *, ordered: bool) -> Column:
    """A column in Arrow's memory, from any library. `ordered` says that a dictionary's order is the user's own."""
    import pyarrow as pa

    if pa.types.is_run_end_encoded(values.type):
        import pyarrow.compute as pc

        values = pc.run_end_decode(values)
    arrow_type = values.type
    if _is_interval(arrow_type):
        return _from_pandas(name, _as_intervals(values), role)
    if times.is_time(arrow_type):
        return _from_times(name, values, arrow_type, role)
    if pa.types.is_dictionary(arrow_type):
        return _from_dictionary(name, _in_one_chunk(values), role, ordered=ordered)
    if pa.types.is_integer(arrow_type) or pa.types.is_boolean(arrow_type):
        # Gaps are filled, or NumPy would get floats, which merge long identifiers.
        missing = np.asarray(values.is_null()) if values.null_count else None
        return Column(name, np.asarray(values.fill_null(pa.scalar(0).cast(arrow_type))), missing)
    if pa.types.is_decimal(arrow_type) and role in LABEL_ROLES:
        encoded = _in_one_chunk(values.cast(pa.decimal256(76, arrow_type.scale))).dictionary_encode()
        return _from_exact_numbers(name, encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary.to_pylist())
    if pa.types.is_floating(arrow_type) or pa.types.is_decimal(arrow_type) or pa.types.is_null(arrow_type):
        precision = {pa.float16(): np.float16, pa.float32(): np.float32}.get(arrow_type, np.float64)
        return from_numbers(name, np.asarray(values.cast(pa.float64()), precision))
    if "string" in str(arrow_type) and not pa.types.is_nested(arrow_type):
        encoded = _in_one_chunk(values.cast(pa.large_string())).dictionary_encode()
        codes = encoded.indices.fill_null(-1).to_numpy()
        return _from_codes(name, codes, encoded.dictionary.to_pylist(), declared=False, ordered=False)
    raise _unusable_type_error(name, arrow_type)


def _from_dictionary(name: str, values: "pa.DictionaryArray", role: str, *, ordered: bool) -> Column:
    """An Arrow categorical. Unless it is `ordered`, its labels stand as they first appear, which must not matter."""
    import pyarrow as pa

    codes = values.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    labels = values.dictionary
    if _is_interval(labels.type) or times.is_time(labels.type):
        import pandas as pd

        label_series = _as_intervals(labels) if _is_interval(labels.type) else times.as_series(name, labels)
        new_codes, categories = label_series.factorize(sort=not ordered)
        return _from_pandas(name, pd.Categorical.from_codes(_recode(codes, new_codes), categories), role)
    if pa.types.is_nested(labels.type) or isinstance(labels.type, pa.BaseExtensionType):
        raise _unusable_type_error(name, labels.type)
    if "string" in str(labels.type):
        labels = labels.cast(pa.large_string())
    distinct = labels.dictionary_encode()  # a dictionary may repeat a label
    codes = _recode(codes, distinct.indices.fill_null(-1).to_numpy())
    return _from_codes(name, codes, distinct.dictionary.to_pylist(), declared=True, ordered=ordered)


def _recode(codes: Array, new_codes: Array) -> Array:
    """Each code c as `new_codes[c]`. The code −1, for missing, indexes the appended last entry and so stays −1."""
    recoded: Array = np.append(new_codes, -1)[codes]
    return recoded


def _in_one_chunk(values: "pa.Array | pa.ChunkedArray") -> "pa.Array":
    import pyarrow as pa

    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _is_interval(arrow_type: "pa.DataType") -> bool:
    """Whether this is how Arrow stores the bands that `pd.cut` makes."""
    return getattr(arrow_type, "extension_name", "") == "pandas.interval"


def _as_intervals(values: "pa.Array | pa.ChunkedArray") -> "pd.Series":
    import pandas as pd

    return pd.Series(values.type.to_pandas_dtype().__from_arrow__(values))


def _from_pandas(name: str, values: "pd.Series | pd.Index | pd.api.extensions.ExtensionArray", role: str) -> Column:
    """A column of pandas, or a NumPy array of objects. The types that need no look at the values are tried first."""
    import pandas as pd

    if isinstance(values, pd.Series):
        series = values
    else:  # objects are kept as they are, since pandas would guess at their type
        series = pd.Series(values, dtype=object if values.dtype == object else None)
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return from_numbers(name, series.to_numpy())
    if isinstance(dtype, pd.ArrowDtype):
        return _from_pyarrow(name, series.array.__arrow_array__(), role)
    if isinstance(dtype, pd.IntervalDtype | pd.CategoricalDtype):
        categorical = series.array if isinstance(dtype, pd.CategoricalDtype) else pd.Categorical(series)
        labels = categorical.categories.tolist()
        label_type = categorical.categories.inferred_type
        if label_type == "interval" or times.is_time(label_type):
            labels = list(map(times.time_label, labels))
        return _from_codes(name, categorical.codes, labels, declared=True, ordered=True)
    if dtype.kind == "O" and len(series) and isinstance(series.array[0], str):
        with contextlib.suppress(TypeError):  # text is the usual case, and one pass shows it
            codes, distinct = pd.factorize(series.array if isinstance(dtype, pd.StringDtype) else series.to_numpy())
            labels = distinct.tolist()
            if all(isinstance(label, str) for label in labels):
                return _from_codes(name, codes, labels, declared=False, ordered=False)
    return _from_inferred_type(name, series, role)


def _from_inferred_type(name: str, series: "pd.Series", role: str) -> Column:
    """A series of objects, or of another type that NumPy lacks, by what its values turn out to be."""
    import pandas as pd

    missing = series.isna().to_numpy()
    has_missing_objects = series.dtype.kind == "O" and missing.any()
    inferred = pd.api.types.infer_dtype(series[~missing] if has_missing_objects else series, skipna=True)
    if inferred in _INFERRED_NUMBERS:
        if role in LABEL_ROLES and series.dtype.kind == "O" and _may_lose_digits(inferred, series[~missing]):
            codes, distinct = pd.factorize(series.mask(missing, None))
            return _from_exact_numbers(name, codes, distinct.tolist())
        number_type = _number_type(inferred, series.dtype)
        numbers: Array = np.zeros(len(series), number_type)
        try:
            numbers[~missing] = series[~missing].to_numpy(number_type)
        except OverflowError:
            raise InputError(f"{name!r} holds integers too large for 64 bits. Rescale it, or make it text.") from None
        return Column(name, numbers, _mask_or_none(missing | np.isnan(numbers)))
    if times.is_time(inferred):
        return _from_times(name, series, inferred, role)
    if inferred not in _INFERRED_LABELS:
        raise _unusable_type_error(name, inferred)
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise _unusable_type_error(name, "list or another container") from None
    return _from_codes(name, codes, labels.tolist(), declared=False, ordered=False)


def _may_lose_digits(inferred: str, numbers: "pd.Series") -> bool:
    """Whether these objects might not all survive as the type that `_number_type` gives them."""
    if inferred == "integer":
        limits = np.iinfo(np.int64)
        return bool(len(numbers) and (numbers.min() < limits.min or numbers.max() > limits.max))
    return inferred in ("decimal", "mixed-integer-float")


def _from_exact_numbers(name: str, codes: Array, distinct: list[int | float | Decimal]) -> Column:
    """Coded numbers that serve as labels. They become floats only if that changes none of them."""
    labels = [exact_label(number.item() if isinstance(number, np.generic) else number) for number in distinct]
    if any(map(needs_all_digits, labels)):
        return _from_codes(name, codes, labels, declared=True, ordered=False)
    return from_numbers(name, np.array([*labels, np.nan])[codes])  # The code −1, for missing, takes the NaN.


def _number_type(inferred: str, dtype: "np.dtype[Any] | pd.api.extensions.ExtensionDtype") -> type[np.generic]:
    """NumPy's type for the numbers of a nullable, sparse or object series."""
    if dtype.kind == "f":
        return np.dtype(dtype.type).type
    if inferred == "boolean":
        return np.bool_
    if inferred == "integer":
        return np.uint64 if dtype.kind == "u" else np.int64
    return np.float64


def label_order(label: Label) -> tuple[bool, Label]:
    """A key that sorts numbers before text, since Python cannot compare the two."""
    return isinstance(label, str), label


def _is_blank(label: Label | None) -> bool:
    if isinstance(label, str):
        return not visible(label)
    return label is None or label != label  # only NaN differs from itself


def _from_codes(name: str, codes: Array, labels: list[Any], *, declared: bool, ordered: bool) -> Column:
    """A column of labels, whose types are checked here. Code −1, and a label that is blank, mean missing."""
    if set(map(type, labels)) == {str}:
        # Ordinary text is cleared without a call in Python for each label.
        none_is_blank = all(map(str.strip, labels)) and all(map(str.isprintable, labels))
        blank_codes = [] if none_is_blank else [code for code, label in enumerate(labels) if not visible(label)]
    else:
        labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
        labels = [exact_label(label) if isinstance(label, Decimal) else label for label in labels]
        for label_type in dict.fromkeys(map(type, labels)):
            if not issubclass(label_type, str | int | float | None):
                raise _unusable_type_error(name, label_type.__name__)
        blank_codes = [code for code, label in enumerate(labels) if _is_blank(label)]
    missing = codes < 0
    if blank_codes:
        missing |= np.isin(codes, blank_codes)
    # Missing rows get code 0, so there must be a level 0 even if every row is missing.
    return Column(
        name,
        values=np.where(missing, 0, codes).astype(np.int32),
        missing=_mask_or_none(missing),
        levels=tuple(labels) or ("",),
        declared=declared,
        ordered=ordered,
    )


def as_codes(column: Column) -> tuple[Array, list[Label]]:
    """Codes from zero, and the labels in use. No value may be missing.

    The labels have the one order that does not depend on the rows' order: a categorical's own, or else sorted, with
    numbers before text.
    """
    values = column.values
    if values.dtype.kind in "biu" and len(values):
        lowest, highest = map(int, extremes(values))
        most_counters = _COUNTERS_PER_ROW * len(values) + _SPARE_COUNTERS
        if column.levels or (highest - lowest <= most_counters and abs(highest) < _LARGEST_COUNTED):
            codes, distinct = _codes_by_counting(values, lowest, highest)
            if not column.levels:
                return codes, list(distinct)
            labels = [column.levels[code] for code in distinct]
            return (codes, labels) if column.ordered else _sorted_by_label(codes, labels)
    import pandas as pd

    # pandas hashes only some types of float, and only in this machine's byte order.
    hashable_type = np.float64 if values.dtype.kind == "f" else values.dtype.type
    codes, numbers = pd.factorize(values.astype(hashable_type), sort=True)
    return codes.astype(np.int32), (numbers + 0).tolist()  # Adding zero turns −0 into 0, whichever came first.


def _sorted_by_label(codes: Array, labels: list[Label]) -> tuple[Array, list[Label]]:
    """The same column, coded so that its labels are in order."""
    in_order = sorted(labels) if set(map(type, labels)) == {str} else sorted(labels, key=label_order)
    if in_order == labels:
        return codes, labels
    rank = {label: position for position, label in enumerate(in_order)}
    return np.array([rank[label] for label in labels], np.int32)[codes], in_order


def _codes_by_counting(values: Array, lowest: int, highest: int) -> tuple[Array, list[int]]:
    """Each value's rank among the distinct values, and those in rising order. Booleans stay booleans."""
    codes: Array = values.astype(np.intp, copy=False)
    if lowest:
        codes = codes - lowest
    range_size = highest - lowest + 1
    # The first rows usually hold every value already, which spares counting the rest.
    present = np.bincount(codes[:_FIRST_ROWS_COUNTED]).nonzero()[0]
    if len(present) < range_size:
        present = np.bincount(codes).nonzero()[0]
    if len(present) < range_size:  # close the gaps
        rank = np.zeros(range_size, np.int32)
        rank[present] = np.arange(len(present))
        codes = rank[codes]
    if lowest:
        present = present + lowest
    return codes.astype(np.int32, copy=False), present.astype(values.dtype).tolist()
