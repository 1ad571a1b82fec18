"""Finds the columns that a call's arguments name or hold."""

import copy
import difflib
import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastmatch.data.tables.columns import Column, as_array, from_numbers, is_pandas, library, native, read_column
from fastmatch.data.tables.original import Original
from fastmatch.data.tables.unicode import folded, visible
from fastmatch.errors import InputError, listed
from fastmatch.limits import check_width

_SHORT = 20_000  # rows


def is_name(value: Any) -> bool:
    return isinstance(value, str | int | np.integer)


def is_dask(value: Any) -> bool:
    return library(value) in ("dask", "dask_expr")


def _is_structured(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None


def _is_series(value: Any) -> bool:
    return hasattr(value, "name") and hasattr(value, "dtype")


def as_names(value: Any) -> list[Any] | None:
    """The column names that an argument gives, or None if it holds something else."""
    if is_name(value):
        return [value]
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple | range) or is_pandas(value, "Index") or type(value).__name__ == "dict_keys":
        return list(value) if all(map(is_name, value)) else None
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "OU":
        names = value.tolist()  # text that repeats is a column's values
        return names if all(map(is_name, names)) and len(set(names)) == len(names) else None
    return None


def check_count(role: str, columns: int) -> None:
    check_width(columns, 2, f"{role}= has", "Give one row for each unit, and fewer columns.")


def _copies_on_write() -> bool:
    pandas = sys.modules["pandas"]
    return not pandas.__version__.startswith("2.") or pandas.get_option("mode.copy_on_write") is True


class Table:
    """`data=`, which may be None, and the pandas index that every argument must share."""

    def __init__(self, data: Any) -> None:
        self.index: Any = None
        self._indexed_by = ""
        self._names: Counter[Any] | None = None
        self.data = data = native(data)
        self.original = Original()
        if _is_structured(data):
            self.data = {name: data[name] for name in data.dtype.names}
        elif isinstance(data, Mapping):
            self.data = dict(data)
        elif is_pandas(data, "DataFrame"):
            self.data = data.copy(deep=False)
            self.align("data", data)
        elif data is not None and not is_dask(data):
            import narwhals as nw

            if library(data) == "pyarrow" and hasattr(data, "column_names"):
                self.data = data
                return
            frame = nw.from_native(data, pass_through=True)
            if not isinstance(frame, nw.DataFrame):
                raise InputError(
                    f"data= cannot be a {type(data).__name__}. Pass a pandas, polars, Arrow or Dask table, or a dict "
                    "of columns. Collect a lazy frame first; read a file with fastmatch.read_table."
                )
            self.data = data.clone() if library(data) == "polars" else frame.to_arrow()

    def detach(self, original: Any) -> None:
        """Share nothing that the caller can edit: a later sort in place would pair outcomes with the wrong units."""
        if not is_dask(original):
            self.original = Original(original)
        if isinstance(self.data, dict):
            self.data = {
                name: copy.copy(values) if library(values) != "pandas" else copy.deepcopy(values)
                for name, values in self.data.items()
                if hasattr(values, "__len__")
            }
            self._names = None
        elif is_pandas(self.data, "DataFrame") and not _copies_on_write():
            self.data = self.data.copy()

    @property
    def names(self) -> Counter[Any]:
        if self._names is None:
            own = self.data if isinstance(self.data, dict) else None
            if own is None:
                own = self.data.column_names if library(self.data) == "pyarrow" else self.data.columns
            self._names = Counter(list(own))
        return self._names

    def find(self, name: Any) -> None:
        names = self.names
        if names[name] > 1:
            raise InputError(f"The data has {names[name]} columns called {name!r}. Rename or drop all but one.")
        if name not in names:
            spellings = {folded(str(known))[:200]: known for known in names}
            close = difflib.get_close_matches(folded(str(name))[:200], spellings, 1)
            advice = f"Did you mean {spellings[close[0]]!r}?" if close else f"Its columns are {listed(names, 20)}."
            if close and visible(str(spellings[close[0]])) == visible(str(name)):
                advice += f" It prints alike, but is spelt {spellings[close[0]]!a}."
            if "~" in str(name):
                advice = "A formula holds only the covariates, as in '~ age + C(site)'."
            raise InputError(f"The data has no column {name!r}. {advice}")

    def align(self, role: str, values: Any) -> None:
        if not is_pandas(values, "Series", "DataFrame"):
            return
        if self.index is None:
            self.index, self._indexed_by = values.index, role
        elif len(values) == len(self.index) and not values.index.equals(self.index):
            raise InputError(
                f"The indexes of {role!r} and {self._indexed_by!r} disagree, so their rows may not be the same units. "
                "Align them, or pass .to_numpy() if the rows already correspond."
            )

    def column(self, role: str, given: Any, unnamed: str = "") -> Column:
        given = native(given)
        if self.data is not None and is_name(given):
            self.find(given)
            name, values = str(given), self.data[given]
        elif isinstance(given, str):
            raise InputError(f"The {role} {given!r} is a column name, so pass the table as data=.")
        elif is_dask(given):
            raise InputError(f"The {role} is a Dask collection. Pass its DataFrame as data= and name the columns.")
        else:
            own = getattr(given, "name", None)
            name, values = own if isinstance(own, str) and own else unnamed or role, given
        self.align(name, values)
        return read_column(name, values, role)

    def _pandas_columns(self, role: str, names: list[Any]) -> list[Column]:
        """On a short table, making a Series of each column takes longer than copying all those of one type."""
        for name in names:
            self.find(name)
        numbers: dict[Any, Column] = {}
        if len(names) > 8 and len(self.data) <= _SHORT:
            places, kinds = {name: at for at, name in enumerate(self.data.columns)}, self.data.dtypes.tolist()
            for kind in {own for own in kinds if isinstance(own, np.dtype) and own.kind in "biuf"}:
                alike = [name for name in names if kinds[places[name]] is kind]
                block = self.data.take([places[name] for name in alike], axis=1).to_numpy().T
                numbers |= {name: from_numbers(str(name), values) for name, values in zip(alike, block, strict=True)}
        return [numbers.get(name) or read_column(str(name), self.data[name], role) for name in names]

    def columns(self, role: str, given: Any, prefix: str) -> list[Column]:
        """Several columns: names, a table, a list of series, or an array with a row for each unit."""
        given = native(given)
        names = as_names(given) if self.data is not None or isinstance(given, str) else None
        if names is not None:
            check_count(role, len(set(names)))
            if is_pandas(self.data, "DataFrame"):
                return self._pandas_columns(role, names)
            return [self.column(role, name) for name in names]
        if is_dask(given):
            return [self.column(role, given)]
        if isinstance(given, Mapping) or hasattr(given, "columns") or _is_structured(given):
            self.align(role, given)
            inner = Table(given)
            check_count(role, len(inner.names))
            if isinstance(inner.data, dict):
                for name, values in inner.data.items():
                    self.align(str(name), values)
            if is_pandas(given, "DataFrame"):
                return inner._pandas_columns(role, list(inner.names))
            for name in inner.names:
                inner.find(name)
            return [read_column(str(name), inner.data[name], role) for name in inner.names]
        if library(given) in ("pandas", "polars", "pyarrow"):
            return [self.column(role, given, f"{prefix}0")]
        if isinstance(given, list | tuple) and any(map(_is_series, given)):
            return [self.column(role, item, f"{prefix}{at}") for at, item in enumerate(given)]
        array = as_array(role, given)
        if array.ndim not in (1, 2):
            raise InputError(f"{role} must be column names, a table, or an array with one row for each unit.")
        array = array[:, None] if array.ndim == 1 else array
        check_count(role, array.shape[1])
        return [read_column(f"{prefix}{at}", array[:, at], role) for at in range(array.shape[1])]
