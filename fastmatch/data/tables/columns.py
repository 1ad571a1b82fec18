"""One column of any library, as NumPy arrays."""

import contextlib
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label, extremes
from fastmatch.data.tables import times
from fastmatch.data.tables.unicode import visible
from fastmatch.errors import InputError
from fastmatch.limits import check_rows


@dataclass(frozen=True)
class Column:
    name: str
    values: Array  # numbers, or positions in `levels`
    missing: Array | None = None  # a mask, if any value is missing
    levels: tuple[Label, ...] | None = None
    declared: bool = False  # a categorical: its labels are meant as labels
    ordered: bool = False  # `levels` are in the user's own order
    unit: str | None = None  # "days", if the numbers were durations
    notes: tuple[str, ...] = ()  # how its text was read

    def subset(self, kept: Array | None) -> "Column":
        """The rows that are kept, none of which is missing."""
        return self if kept is None else replace(self, values=self.values[kept], missing=None)


def is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def native(value: Any) -> Any:
    """What a narwhals table or series wraps."""
    return value.to_native() if library(value) == "narwhals" and hasattr(value, "to_native") else value


def read_column(name: str, values: Any, role: str = "") -> Column:
    """`role` decides whether dates and durations are taken."""
    values = native(values)
    if isinstance(shape := getattr(values, "shape", ()), tuple) and shape:
        check_rows(shape[0] or 0)
    if library(values) in ("polars", "pyarrow"):
        return _from_arrow(name, values, role)
    if is_pandas(values, "DataFrame") and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if is_pandas(values, "MultiIndex"):
        raise _not_usable(name, "tuple")
    if is_pandas(values, "Series", "Index") or (library(values) == "pandas" and getattr(values, "ndim", 0) == 1):
        return _from_pandas(name, values, role)
    array = as_array(name, values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        got = f"an array of shape {array.shape}" if array.ndim else repr(values)[:60]
        raise InputError(f"{name!r} must be one column of values, or a column name with data=; got {got}.")
    if array.dtype.kind in "biuf":
        return from_numbers(name, array)
    if array.dtype.kind in "mM":
        return _from_times(name, array, array.dtype, role)
    if array.dtype.kind not in "OUT":
        raise _not_usable(name, array.dtype.name)
    return _from_pandas(name, array.astype(object, copy=False), role)


def as_array(name: str, values: Any) -> Array:
    """An array in which mixed numbers and text keep their types, and masked entries are missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, values.data.astype(object))  # type: ignore[call-overload,no-any-return]
    if hasattr(values, "toarray"):
        raise InputError(f"{name!r} is a sparse matrix. Pass its .toarray(), or the columns before encoding.")
    try:
        array = np.asarray(values)
        return np.asarray(values, object) if array.dtype.kind in "US" and not isinstance(values, np.ndarray) else array
    except (ValueError, TypeError) as error:
        raise InputError(f"{name!r} is not a rectangular array: give every row the same length.") from error


def _mask(missing: Array) -> Array | None:
    return missing if np.count_nonzero(missing) else None


def from_numbers(name: str, values: Array) -> Column:
    return Column(name, values, _mask(np.isnan(values)) if values.dtype.kind == "f" else None)


def _not_usable(name: str, kind: object) -> InputError:
    if any(word in str(kind).lower() for word in ("date", "time", "period", "duration")):
        return InputError(
            f"{name!r} holds dates or times. Turn it into a number, such as days since a start or a year."
        )
    return InputError(f"{name!r} holds values of type {kind}. Use numbers, text, booleans or a categorical.")


def _from_times(name: str, values: Any, kind: object, role: str) -> Column:
    """Durations become days, and dates labels."""
    times.check_role(name, kind, role)
    series = times.as_series(name, values)
    if times.is_duration(kind):
        return replace(from_numbers(name, times.as_days(name, series)), unit="days")
    codes, found = series.factorize()
    return _from_codes(name, codes, list(map(times.time_label, found)), declared=True, ordered=False)


def _is_interval(kind: Any) -> bool:
    return getattr(kind, "extension_name", "") == "pandas.interval"


def _intervals(values: Any) -> Any:
    import pandas as pd

    return pd.Series(values.type.to_pandas_dtype().__from_arrow__(values))


def _from_arrow(name: str, values: Any, role: str) -> Column:
    import pyarrow as pa

    ordered = False
    if library(values) == "polars":
        if getattr(values, "shape", ())[1:] == (1,):
            values = values.to_series()
        if not hasattr(values, "dtype") or str(values.dtype) == "Object":
            raise _not_usable(name, getattr(values, "dtype", type(values).__name__))
        ordered = str(values.dtype).startswith("Enum")
        if str(values.dtype).endswith("Int128"):  # Arrow has no such type
            return read_column(name, values.to_list(), role)
        values = values.to_arrow()
    elif not isinstance(values, pa.Array | pa.ChunkedArray):
        raise _not_usable(name, type(values).__name__)
    else:
        ordered = pa.types.is_dictionary(values.type) and values.type.ordered
    if pa.types.is_run_end_encoded(values.type):
        import pyarrow.compute as pc

        values = pc.run_end_decode(values)
    kind = values.type
    if _is_interval(kind):
        return _from_pandas(name, _intervals(values), role)
    if times.is_time(kind):
        return _from_times(name, values, kind, role)
    if pa.types.is_dictionary(kind):
        values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
        codes = values.indices.cast(pa.int32()).fill_null(-1).to_numpy()
        labels = values.dictionary
        if _is_interval(labels.type) or times.is_time(labels.type):
            import pandas as pd

            found = _intervals(labels) if _is_interval(labels.type) else times.as_series(name, labels)
            order, distinct = found.factorize(sort=not ordered)
            return _from_pandas(name, pd.Categorical.from_codes(np.append(order, -1)[codes], distinct), role)
        if pa.types.is_nested(labels.type) or isinstance(labels.type, pa.BaseExtensionType):
            raise _not_usable(name, labels.type)
        labels = (labels.cast(pa.large_string()) if "string" in str(labels.type) else labels).dictionary_encode()
        codes = np.append(labels.indices.fill_null(-1).to_numpy(), -1)[codes]  # a dictionary may repeat a label
        # An unordered dictionary lists its labels as they first appear, which would let row order in.
        return _from_codes(name, codes, labels.dictionary.to_pylist(), declared=True, ordered=ordered)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        missing = np.asarray(values.is_null()) if values.null_count else None
        return Column(name, np.asarray(values.fill_null(pa.scalar(0).cast(kind))), missing)
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return from_numbers(name, np.asarray(values.cast(pa.float64())))
    if "string" in str(kind) and not pa.types.is_nested(kind):
        values = values.cast(pa.large_string())
        values = (values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values).dictionary_encode()
        codes = values.indices.fill_null(-1).to_numpy()
        return _from_codes(name, codes, values.dictionary.to_pylist(), declared=False, ordered=False)
    raise _not_usable(name, kind)


def _from_pandas(name: str, values: Any, role: str) -> Column:
    import pandas as pd

    series = (
        values if isinstance(values, pd.Series) else pd.Series(values, dtype=object if values.dtype == object else None)
    )
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return from_numbers(name, series.to_numpy())
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(name, series.array.__arrow_array__(), role)
    if isinstance(dtype, pd.IntervalDtype | pd.CategoricalDtype):
        coded = series.array if isinstance(dtype, pd.CategoricalDtype) else pd.Categorical(series)
        labels = coded.categories.tolist()
        if coded.categories.inferred_type == "interval" or times.is_time(coded.categories.inferred_type):
            labels = list(map(times.time_label, labels))
        return _from_codes(name, coded.codes, labels, declared=True, ordered=True)
    if dtype.kind == "O" and len(series) and isinstance(series.array[0], str):
        with contextlib.suppress(TypeError):  # text is the usual case, and one pass shows it
            codes, labels = pd.factorize(series.array if isinstance(dtype, pd.StringDtype) else series.to_numpy())
            if all(isinstance(label, str) for label in labels.tolist()):
                return _from_codes(name, codes, labels.tolist(), declared=False, ordered=False)
    missing = series.isna().to_numpy()
    kind = pd.api.types.infer_dtype(series[~missing] if dtype.kind == "O" and missing.any() else series, skipna=True)
    number = {"boolean": np.bool_, "integer": np.uint64 if dtype.kind == "u" else np.int64}.get(kind, np.float64)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        filled: Array = np.zeros(len(series), number)
        try:
            filled[~missing] = series[~missing].to_numpy(number)
        except OverflowError:
            raise InputError(f"{name!r} holds integers too large for 64 bits. Rescale it, or make it text.") from None
        return Column(name, filled, _mask(missing | np.isnan(filled)))
    if times.is_time(kind):
        return _from_times(name, series, kind, role)
    if kind not in ("string", "mixed", "mixed-integer"):
        raise _not_usable(name, kind)
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise _not_usable(name, "list or another container") from None
    return _from_codes(name, codes, labels.tolist(), declared=False, ordered=False)


def label_order(label: Label) -> tuple[bool, Any]:
    return isinstance(label, str), label


def _is_blank(label: Label | None) -> bool:
    return not visible(label) if isinstance(label, str) else label is None or label != label


def _from_codes(name: str, codes: Array, labels: list[Any], declared: bool, ordered: bool) -> Column:
    """Code −1, and a label that is blank, mean missing."""
    if set(map(type, labels)) == {str}:
        plain = all(map(str.strip, labels)) and all(map(str.isprintable, labels))
        blank = [] if plain else [at for at, label in enumerate(labels) if not visible(label)]
    else:
        labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
        for kind in dict.fromkeys(map(type, labels)):
            if not issubclass(kind, str | int | float | None):
                raise _not_usable(name, kind.__name__)
        blank = [at for at, label in enumerate(labels) if _is_blank(label)]
    missing = (codes < 0) | np.isin(codes, blank) if blank else codes < 0
    codes = np.where(missing, 0, codes).astype(np.int32)
    return Column(name, codes, _mask(missing), tuple(labels) or ("",), declared, ordered)


def as_codes(column: Column) -> tuple[Array, list[Label]]:
    """Codes from zero and the labels in use, in the order of `levels` if there are any. No value may be missing."""
    values, levels = column.values, column.levels
    if values.dtype.kind in "biu" and len(values):
        low, high = map(int, extremes(values))
        if levels or (high - low <= 4 * len(values) + 1000 and abs(high) < 2**62):
            shifted: Array = values.astype(np.intp, copy=False) - low if low else values.astype(np.intp, copy=False)
            present = np.bincount(shifted).nonzero()[0]
            if len(present) <= high - low:
                lookup = np.zeros(high - low + 1, np.int32)
                lookup[present] = np.arange(len(present))
                shifted = lookup[shifted]
            found = (present + low if low else present).astype(values.dtype).tolist()
            return shifted.astype(np.int32, copy=False), [levels[at] for at in found] if levels else found
    import pandas as pd

    codes, found = pd.factorize(
        values.astype(np.float64) if values.dtype.kind == "f" else values.astype(values.dtype.type)
    )
    return codes.astype(np.int32), found.tolist()
