"""The table of `data=`, and the columns that a call's arguments name in it or hold themselves.

`open_table` decides, once, what kind of table the user gave. A table in memory becomes a `Table`. A Dask table becomes
a subclass of it from `fastmatch.distributed`, which overrides the methods that touch rows. So no other code needs to
ask which kind it has.
"""

import copy
import sys
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.scan import Scan, scan_in_memory
from fastmatch.data.spec import CohortSpec
from fastmatch.data.tables.columns import Column, as_array, from_numbers, is_pandas, library, native, read_column
from fastmatch.data.tables.names import ColumnName, as_names, check_count, is_name, unknown_column_error
from fastmatch.data.tables.original import Original
from fastmatch.data.tables.selection import select_rows
from fastmatch.errors import InputError
from fastmatch.input_types import ColumnLike
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    import pandas as pd


# Making a pandas Series has a fixed cost for each column, whereas copying columns out together costs by the row. So the
# numeric columns are copied together when more than this many are wanted from a table of at most this many rows.
_FEW_COLUMNS = 8
_SHORT_TABLE_ROWS = 20_000


def open_table(data: object) -> "Table":
    """The right kind of `Table` for `data=`, which may be None."""
    if is_dask(data):
        from fastmatch.distributed.table import DaskTable  # Dask is optional, and slow to import.

        return DaskTable(native(data))
    return Table(data)


def is_dask(value: object) -> bool:
    return library(native(value)) in ("dask", "dask_expr")


class Table:
    """A snapshot of `data=`, and the pandas index that all the arguments of a call must share.

    Without `data=` it still reads the arguments that hold their own values.
    """

    # Whether every column of a cohort must be named in the table, so that none can be given as values.
    takes_only_names = False

    def __init__(self, data: object) -> None:
        data = native(data)
        self.data = _snapshot(data)  # a table of any library, a dict of columns, or None
        self.original = Original()
        self.index: pd.Index | None = None
        self._index_source = ""  # the argument that `index` came from
        self._names: Counter[object] | None = None
        if is_pandas(data, "DataFrame"):
            self._check_index("data", data)

    @property
    def names(self) -> Counter[Any]:
        """The columns' names, in order, each with the number of columns that bear it."""
        if self._names is None:
            if isinstance(self.data, dict):
                names = list(self.data)
            elif library(self.data) == "pyarrow":
                names = self.data.column_names
            else:
                names = list(self.data.columns)
            self._names = Counter(names)
        return self._names

    def check_has_column(self, name: ColumnName) -> None:
        """Refuse a name unless exactly one column bears it."""
        count = self.names[name]
        if count > 1:
            raise InputError(f"The data has {count} columns called {name!r}. Rename or drop all but one.")
        if count == 0:
            raise unknown_column_error(name, self.names)

    def scan(self, spec: CohortSpec, workers: Workers, copy_matrix: bool) -> Scan:
        """Look once at every row of the cohort's columns. With `copy_matrix`, a user's matrix is not shared."""
        return scan_in_memory(self, spec, workers, copy_matrix)

    def column(self, role: str, argument: ColumnLike, default_name: str = "") -> Column:
        """Every row of one column, given by name or as values. Values with no name get `default_name`, or the role."""
        argument = native(argument)
        if self.data is not None and is_name(argument):
            self.check_has_column(argument)
            name = str(argument)
            values = self.data[argument]
        elif isinstance(argument, str):
            raise InputError(f"{argument!r} is a column name, so pass the table as data=.")
        else:
            _refuse_dask_values(role, argument)
            series_name = getattr(argument, "name", None)
            name = series_name if isinstance(series_name, str) and series_name else default_name or role
            values = argument
        self._check_index(name, values)
        return read_column(name, values, role)

    def columns(self, role: str, argument: object, prefix: str) -> list[Column]:
        """Several columns, given as names, a table, a list of series, or an array with a row for each unit.

        A column with no name is called by `prefix` and its position, as in "x0".
        """
        argument = native(argument)
        if self.data is not None or isinstance(argument, str):
            names = as_names(argument)
            if names is not None:
                return self._named_columns(role, names)
        _refuse_dask_values(role, argument)
        if isinstance(argument, Mapping) or hasattr(argument, "columns") or _is_structured_array(argument):
            return self._columns_of_table(role, argument)
        if library(argument) in ("pandas", "polars", "pyarrow"):  # one series
            return [self.column(role, argument, f"{prefix}0")]
        if isinstance(argument, list | tuple) and any(map(_is_series, argument)):
            return [self.column(role, item, f"{prefix}{position}") for position, item in enumerate(argument)]
        return _columns_of_array(role, as_array(role, argument), prefix)

    def numbers_beside(self, vector: Array, role: str, argument: ColumnLike, kept: Array | None) -> Column | None:
        """The kept rows of a numeric column, stored where `vector` is, if that saves bringing them into this process.

        None means that the column should be read with `column`. A table in memory has nothing to save.
        """
        return None

    def select_rows(self, kept: Array, new_columns: dict[str, Array], workers: Workers) -> Any:
        """The rows where the mask `kept` is true, with columns added, as the kind of table that the user gave."""
        return select_rows(self.data, kept, new_columns)

    def detach(self, original: object) -> None:
        """Stop sharing anything that the user can edit: a later sort in place would pair outcomes with the wrong units.

        `original` is the user's table. It is remembered, so that a column added to it later can still be read.
        """
        self.original = Original(original)
        if isinstance(self.data, dict):
            self.data = {
                name: copy.deepcopy(values) if library(values) == "pandas" else copy.copy(values)
                for name, values in self.data.items()
                if hasattr(values, "__len__")
            }
            self._names = None
        elif is_pandas(self.data, "DataFrame") and not _pandas_copies_on_write():
            self.data = self.data.copy()

    def _check_index(self, name: str, values: Any) -> None:
        """Record the first pandas index, and refuse any other. Rows are paired by position, and never aligned."""
        if not is_pandas(values, "Series", "DataFrame"):
            return
        if self.index is None:
            self.index = values.index
            self._index_source = name
        elif len(values) == len(self.index) and not values.index.equals(self.index):
            raise InputError(
                f"The indexes of {name!r} and {self._index_source!r} disagree, so their rows may not be the same "
                "units. Align them, or pass .to_numpy() if the rows already correspond."
            )

    def _named_columns(self, role: str, names: list[ColumnName]) -> list[Column]:
        check_count(role, len(set(names)))
        if is_pandas(self.data, "DataFrame"):
            return self._pandas_columns(role, names)
        return [self.column(role, name) for name in names]

    def _columns_of_table(self, role: str, argument: object) -> list[Column]:
        """Every column of an argument that is itself a table."""
        self._check_index(role, argument)
        table = Table(argument)
        check_count(role, len(table.names))
        if is_pandas(argument, "DataFrame"):
            return table._pandas_columns(role, list(table.names))
        if isinstance(table.data, dict):
            for name, values in table.data.items():
                self._check_index(str(name), values)
        for name in table.names:
            table.check_has_column(name)
        return [read_column(str(name), table.data[name], role) for name in table.names]

    def _pandas_columns(self, role: str, names: list[ColumnName]) -> list[Column]:
        for name in names:
            self.check_has_column(name)
        numeric_columns = {}
        if len(names) > _FEW_COLUMNS and len(self.data) <= _SHORT_TABLE_ROWS:
            numeric_columns = _copy_numeric_columns(self.data, names)
        return [numeric_columns.get(name) or read_column(str(name), self.data[name], role) for name in names]


def _snapshot(data: Any) -> Any:
    """A table whose set of columns the user can no longer change. The values may still be shared: see `detach`."""
    if data is None:
        return None
    if _is_structured_array(data):
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return dict(data)
    if is_pandas(data, "DataFrame"):
        return data.copy(deep=False)
    if is_dask(data) or (library(data) == "pyarrow" and hasattr(data, "column_names")):
        return data  # Arrow's tables cannot be edited, and a Dask table is only a plan for reading its rows.

    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            f"data= cannot be a {type(data).__name__}. Pass a pandas, polars, Arrow or Dask table, or a dict "
            "of columns. Collect a lazy frame first; read a file with fastmatch.read_table."
        )
    return data.clone() if library(data) == "polars" else frame.to_arrow()


def _copy_numeric_columns(frame: "pd.DataFrame", names: list[ColumnName]) -> dict[ColumnName, Column]:
    """Those of the named columns that have a plain numeric type, copied out one type at a time."""
    position_by_name = {name: position for position, name in enumerate(frame.columns)}
    dtypes = frame.dtypes.tolist()
    columns = {}
    for dtype in {dtype for dtype in dtypes if isinstance(dtype, np.dtype) and dtype.kind in "biuf"}:
        names_of_type = [name for name in names if dtypes[position_by_name[name]] is dtype]
        block = frame.take([position_by_name[name] for name in names_of_type], axis=1).to_numpy()
        for name, values in zip(names_of_type, block.T, strict=True):
            columns[name] = from_numbers(str(name), values)
    return columns


def _columns_of_array(role: str, array: Array, prefix: str) -> list[Column]:
    if array.ndim not in (1, 2):
        raise InputError(f"{role} must be column names, a table, or an array with one row for each unit.")
    matrix = array[:, None] if array.ndim == 1 else array
    check_count(role, matrix.shape[1])
    return [read_column(f"{prefix}{position}", matrix[:, position], role) for position in range(matrix.shape[1])]


def _refuse_dask_values(role: str, argument: object) -> None:
    if is_dask(argument):
        raise InputError(f"The {role} is a Dask collection. Pass its DataFrame as data= and name the columns.")


def _is_structured_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None


def _is_series(value: object) -> bool:
    return hasattr(value, "name") and hasattr(value, "dtype")


def _pandas_copies_on_write() -> bool:
    """Whether an edit to a pandas table leaves its shallow copies alone, as it always does from pandas 3."""
    pandas = sys.modules["pandas"]
    return not pandas.__version__.startswith("2.") or pandas.get_option("mode.copy_on_write") is True
