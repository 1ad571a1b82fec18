"""Parquet and Feather files."""

import base64
import contextlib
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fastmatch.files.names import Chosen, choose
from fastmatch.files.request import Request
from fastmatch.files.typed import from_arrow


def data_columns(schema: pa.Schema) -> list[str]:
    """pandas and Dask store an index without a name as a column."""
    return [name for name in schema.names if not name.startswith(("__index_level_", "__null_dask_index__"))]


def written_types(source: pq.ParquetFile) -> dict[str, str]:
    """What the writer called each column. Parquet itself forgets that numbers were "categorical"."""
    types = {}
    with contextlib.suppress(KeyError, TypeError, ValueError, pa.ArrowException):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(source.metadata.metadata[b"ARROW:schema"])))
        types = {field.name: "categorical" for field in schema if pa.types.is_dictionary(field.type)}
    with contextlib.suppress(KeyError, TypeError, ValueError):
        types = {own["name"]: own["pandas_type"] for own in source.schema_arrow.pandas_metadata["columns"]} | types
    return types


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    request.refuse_options("a Parquet file", "encoding", "decimal", "sheet")
    with path.open("rb") as file:
        source = pq.ParquetFile(file)
        names, types = data_columns(source.schema_arrow), written_types(source)
        chosen = choose(names, request)
        table = source.read([names[column.position] for column in chosen])
    return _to_frame(table, names, chosen, types, request)


def read_feather(path: Path, request: Request) -> pd.DataFrame:
    from pyarrow import feather

    request.refuse_options("a Feather file", "encoding", "decimal", "sheet")
    with path.open("rb") as file:
        is_stream = file.read(1) == b"\xff"
        file.seek(0)
        table = pa.ipc.open_stream(file).read_all() if is_stream else feather.read_table(file)
    table.validate(full=True)  # the format is Arrow's memory, taken on trust
    names = data_columns(table.schema)
    return _to_frame(table, names, choose(names, request), {}, request)


def _to_frame(
    table: pa.Table, names: list[str], chosen: list[Chosen], types: dict[str, str], request: Request
) -> pd.DataFrame:
    columns = {}
    for column in chosen:
        name = names[column.position]
        columns[column.name] = from_arrow(table[name], column, request, types.get(name) == "categorical")
    return pd.DataFrame(columns, copy=False)
