"""A folder of Parquet files as one table, by the conventions of Spark, Hive and Arrow."""

import os
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fastmatch.errors import InputError, listed
from fastmatch.files.names import Chosen, choose
from fastmatch.files.parquet import data_columns, written_types
from fastmatch.files.request import Request
from fastmatch.files.typed import from_arrow, is_text, sorted_dictionary

_PART_BYTES = 128 << 20  # uncompressed
_MOST_LABELS = 10_000
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][-+]?\d+)?|(?i:nan)")
_PART_NAME = re.compile(r".*\.(parquet|parq|pq|pqt)(\..*)?|part[-._]?\d.*|[\d_]+(_copy_\d+)?", re.IGNORECASE)
_LOGGED = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi", "metadata/*.metadata.json": "an Iceberg"}


@dataclass(frozen=True)
class Part:
    path: str
    row_groups: list[int]
    keys: dict[str, str | None]  # from folders named key=value


@dataclass(frozen=True)
class _Field:
    column: Chosen
    stored_name: str
    kind: pa.DataType
    # All the labels of a column that has few, and what each is read as: no one part can tell.
    labels: pa.Array | None = None
    meanings: pd.Series | None = None


@dataclass(frozen=True)
class PartReader:
    request: Request
    fields: list[_Field]

    def __call__(self, part: Part, columns: Collection[str] | None = None) -> pd.DataFrame:
        """Dask passes the columns that a step needs."""
        fields = [own for own in self.fields if not columns or own.column.name in columns]
        arrays = _read_part(part, [own.stored_name for own in fields])
        series = {own.column.name: self._series(own, array) for own, array in zip(fields, arrays, strict=True)}
        frame = pd.DataFrame(series, copy=False)
        return frame if columns is None else frame[list(columns)]

    def recoded(self, name: str, recode: Callable[[pd.Series], pd.Series]) -> "PartReader":
        """With other meanings for a column's labels."""
        fields = [
            replace(own, meanings=recode(own.meanings)) if own.column.name == name and own.meanings is not None else own
            for own in self.fields
        ]
        return replace(self, fields=fields)

    def _series(self, own: _Field, values: pa.Array) -> pd.Series:
        values = (values.dictionary_decode() if pa.types.is_dictionary(values.type) else values).cast(own.kind)
        if own.meanings is None:
            return from_arrow(
                values, own.column._replace(as_text=own.column.as_text or is_text(own.kind)), self.request
            )
        return own.meanings.take(pc.index_in(values, own.labels).to_numpy()).reset_index(drop=True)


def _read_part(part: Part, names: list[str]) -> list[pa.Array]:
    """A column that the file lacks is its folder's key, or else missing."""
    try:
        with pq.ParquetFile(part.path) as source:
            held = [name for name in names if name in source.schema_arrow.names]
            table = source.read_row_groups(part.row_groups, held)
            rows = sum(source.metadata.row_group(at).num_rows for at in part.row_groups)
    except (OSError, pa.ArrowException) as error:
        raise _damaged(part.path, error) from error
    return [table[name].combine_chunks() if name in held else pa.repeat(part.keys.get(name), rows) for name in names]


def _damaged(path: str | Path, error: Exception) -> InputError:
    return InputError(f"{path} does not open as Parquet ({str(error).strip()}). Write it again, or move it away.")


def _files(folder: Path, seen: set[str]) -> Iterator[Path]:
    for pattern, kind in _LOGGED.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"It holds {kind} table, whose files include rows that were deleted or replaced. Export it as Parquet."
            )
    for path in sorted(folder.iterdir(), key=lambda own: re.sub(r"\d+", lambda digits: digits[0].zfill(20), own.name)):
        hidden = path.name.startswith(".") or (path.name.startswith("_") and not ("=" in path.name and path.is_dir()))
        if not (hidden or path.name.endswith(("._COPYING_", "_$folder$", ".crc")) or os.path.realpath(path) in seen):
            seen.add(os.path.realpath(path))
            yield from _files(path, seen) if path.is_dir() else [path]


def _is_part(path: Path) -> bool:
    """A part that is cut short must not pass for some other file."""
    if not path.is_file():
        return not path.exists()  # a broken link
    with path.open("rb") as file:
        start = file.read(4)
    return start == b"PAR1" or (start != b"" and _PART_NAME.fullmatch(path.name) is not None)


def _keys(path: Path) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in path.parts[:-1] if "=" in name)
    return {unquote(key): None if value in ("", _NULL_KEY) else unquote(value) for key, value in pairs}


def _runs(metadata: Any) -> Iterator[list[int]]:
    run: list[int] = []
    size = 0
    for at in range(metadata.num_row_groups):
        run.append(at)
        size += metadata.row_group(at).total_byte_size
        if size >= _PART_BYTES or at == metadata.num_row_groups - 1:
            yield run
            run, size = [], 0


def _key_type(values: set[str], written: str | None) -> pa.DataType:
    if written in ("unicode", "string", "object") or not all(map(_PLAIN_NUMBER.fullmatch, values)):
        return pa.large_string()
    return pa.int64() if all(value.lstrip("-").isdigit() for value in values) else pa.float64()


def _common_type(name: str, kinds: dict[pa.DataType, str]) -> pa.DataType:
    """`kinds` has a file of each type."""
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    schemas = [pa.schema({name: pa.large_string() if is_text(kind) else kind}) for kind in plain]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException as error:
        found = ", ".join(f"{kind} in {file}" for kind, file in kinds.items())
        raise InputError(f"Column {name!r} has different types: {found}. Write the parts with one type.") from error


def _with_labels(own: _Field, parts: list[Part], categorical: bool, request: Request) -> _Field:
    labels, own_order, gaps = pa.array([], own.kind), False, False
    for part in parts:
        (values,) = _read_part(part, [own.stored_name])
        own_order |= (listed_in_file := pa.types.is_dictionary(values.type))
        gaps |= values.null_count > 0
        found = values.dictionary if listed_in_file else pc.unique(values)
        labels = pc.unique(pa.concat_arrays([labels, found.cast(own.kind)])).drop_null()
        if len(labels) > _MOST_LABELS and not categorical:
            return own
    labels = pa.concat_arrays([labels, pa.nulls(int(gaps), own.kind)])
    coded = labels.dictionary_encode() if own_order else sorted_dictionary(labels) if categorical else labels
    return replace(own, labels=labels, meanings=from_arrow(coded, own.column, request))


def open_folder(root: Path, request: Request, labelled: Collection[str] = ()) -> tuple[PartReader, list[Part]]:
    """The parts, and a reader that gives each the types of the whole. `labelled` columns can be recoded."""
    request.refuse_options("a folder of Parquet files", "encoding", "decimal", "sheet")
    parts: list[Part] = []
    kinds: dict[str, dict[pa.DataType, str]] = {}
    written: dict[str, str] = {}
    others = []
    for path in _files(root, {os.path.realpath(root)}):
        relative = path.relative_to(root)
        if not _is_part(path):
            others.append(str(relative))
            continue
        try:
            with pq.ParquetFile(path) as source:
                runs = list(_runs(source.metadata)) if source.metadata.num_rows else []
                for name in data_columns(source.schema_arrow) if runs else ():
                    kinds.setdefault(name, {}).setdefault(source.schema_arrow.field(name).type, str(relative))
                written |= written_types(source) if runs else {}
        except (OSError, KeyError, pa.ArrowException) as error:
            raise _damaged(relative, error) from error
        parts += [Part(os.path.abspath(path), run, _keys(relative)) for run in runs]
    if not parts:
        raise InputError("It is a folder with no Parquet files that hold rows. Name a file in it.")
    if others:
        request.warnings.append(f"The folder's files that are empty or not Parquet were left out: {listed(others)}.")
    for key in dict.fromkeys(key for part in parts for key in part.keys):
        values = {value for part in parts if (value := part.keys.get(key)) is not None}
        kinds.setdefault(key, {_key_type(values, written.get(key)): "the folders' names"})
    names, fields = list(kinds), []
    for column in choose(names, request):
        name = names[column.position]
        own, categorical = _Field(column, name, _common_type(name, kinds[name])), written.get(name) == "categorical"
        few = categorical or is_text(own.kind) or column.name in labelled
        fields.append(_with_labels(own, parts, categorical, request) if few else own)
    return PartReader(request, fields), parts
