"""Parquet and Feather files."""

import base64
import contextlib
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fastmatch.files.names import choose_columns
from fastmatch.files.options import ReadOptions
from fastmatch.files.typed import from_arrow


def data_columns(schema: pa.Schema) -> list[str]:
    """The names of the columns, without those in which pandas and Dask store an index that has no name."""
    return [name for name in schema.names if not name.startswith(("__index_level_", "__null_dask_index__"))]


def writer_types(source: pq.ParquetFile) -> dict[str, str]:
    """The type that each column had in the program that wrote it, in pandas' words, as far as the file says.

    Parquet itself forgets that numbers were "categorical", but pandas and Arrow each leave a note in its metadata. A
    note that is absent or unreadable is passed over, since the values do not depend on it.
    """
    arrow_types: dict[str, str] = {}
    with contextlib.suppress(KeyError, TypeError, ValueError, pa.ArrowException):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(source.metadata.metadata[b"ARROW:schema"])))
        arrow_types = {field.name: "categorical" for field in schema if pa.types.is_dictionary(field.type)}
    pandas_types: dict[str, str] = {}
    with contextlib.suppress(KeyError, TypeError, ValueError):
        columns = source.schema_arrow.pandas_metadata["columns"]
        pandas_types = {column["name"]: column["pandas_type"] for column in columns}
    return pandas_types | arrow_types


def read_parquet(path: Path, options: ReadOptions) -> pd.DataFrame:
    options.refuse_unused("a Parquet file", "encoding", "decimal", "sheet")
    with path.open("rb") as file:
        source = pq.ParquetFile(file)
        names = data_columns(source.schema_arrow)
        types = writer_types(source)
        chosen = choose_columns(names, options)
        table = source.read([names[column.position] for column in chosen])
    series = {}
    for column in chosen:
        name = names[column.position]
        series[column.name] = from_arrow(table[name], column, options, categorical=types.get(name) == "categorical")
    return pd.DataFrame(series, copy=False)


def read_feather(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a Feather file, or an Arrow stream, which is the same without an index of its batches."""
    from pyarrow import feather

    options.refuse_unused("a Feather file", "encoding", "decimal", "sheet")
    with path.open("rb") as file:
        is_stream = file.read(1) == b"\xff"
        file.seek(0)
        table = pa.ipc.open_stream(file).read_all() if is_stream else feather.read_table(file)
    table.validate(full=True)  # the format is Arrow's memory, so a damaged offset would otherwise be followed
    names = data_columns(table.schema)
    chosen = choose_columns(names, options)
    series = {column.name: from_arrow(table[names[column.position]], column, options) for column in chosen}
    return pd.DataFrame(series, copy=False)
