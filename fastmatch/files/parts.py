"""Finding the files of a Parquet folder that hold its rows, by the conventions of Spark, Hive and Arrow.

A Parquet file is made of *row groups*, which can be read one by one. A *part* is a run of row groups in one file: what
is read in one go, and one partition on Dask. A subfolder named like `site=3` gives a *key*: a column that its files
leave out, because all their rows have that value.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from fastmatch.errors import InputError
from fastmatch.files.precision import EXACT_INTEGER_LIMIT
from fastmatch.files.table_logs import refuse_logged_table, refuse_part_of_logged_table

# A part ends once it holds this much, uncompressed. Smaller parts need less memory at a time, and make more tasks.
_PART_BYTES = 128 << 20
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
# Hadoop's unfinished copies, markers of folders and checksums.
_LEFTOVER_ENDINGS = ("._COPYING_", "_$folder$", ".crc")

# A file with such a name must open as Parquet, or the folder is refused. A looser pattern would refuse a folder over
# its README; with a stricter one, a damaged part would be left out with only a warning.
_PART_NAME = re.compile(
    r"""
    .*\.(parquet|parq|pq|pqt)(\..*)?  # a.parquet, a.parquet.gzip
    | part[-._]?\d.*                  # Spark's and Dask's part-00000
    | [\d_]+(_copy_\d+)?              # Hive's 000001_0, 000001_0_copy_1
    """,
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Part:
    path: str
    row_groups: list[int]
    keys: dict[str, str | None]  # None where the key's value is missing


def walk_files(folder: Path, visited: set[str]) -> Iterator[Path]:
    """Every file under a folder that is not hidden or left over, with part-2 before part-10.

    `visited` gathers real paths, so that a link neither repeats a file's rows nor leads round in a circle.
    """
    refuse_logged_table(folder)
    for path in sorted(folder.iterdir(), key=_natural_order):
        if _is_ignored(path) or os.path.realpath(path) in visited:
            continue
        visited.add(os.path.realpath(path))
        if path.is_symlink():
            refuse_part_of_logged_table(path)
        if path.is_dir():
            yield from walk_files(path, visited)
        else:
            yield path


def _natural_order(path: Path) -> str:
    """The name with each run of digits padded to one width, so that numbers sort by their value."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _is_ignored(path: Path) -> bool:
    """Writers start their own files' names with a dot or an underscore, but a key may start with an underscore too."""
    if path.name.startswith(".") or path.name.endswith(_LEFTOVER_ENDINGS):
        return True
    return path.name.startswith("_") and not ("=" in path.name and path.is_dir())


def should_be_parquet(path: Path) -> bool:
    """Whether a file starts as Parquet or is named like it. A damaged part must not pass for some other file."""
    if not path.is_file():
        return not path.exists()  # a broken link may have led to a part
    with path.open("rb") as file:
        start = file.read(4)
    return start == b"PAR1" or (start != b"" and _PART_NAME.fullmatch(path.name) is not None)


def keys_in_path(relative_path: Path) -> dict[str, str | None]:
    """The keys that the folders above a file give. Writers escape special characters in them as URLs do."""
    keys = {}
    for folder_name in relative_path.parts[:-1]:
        if "=" in folder_name:
            key, value = folder_name.split("=", 1)
            keys[unquote(key)] = None if value in ("", _MISSING_KEY) else unquote(value)
    return keys


def row_group_runs(metadata: pq.FileMetaData) -> Iterator[list[int]]:
    """The row groups of each of a file's parts."""
    run: list[int] = []
    run_bytes = 0
    for row_group in range(metadata.num_row_groups):
        run.append(row_group)
        run_bytes += metadata.row_group(row_group).total_byte_size
        if run_bytes >= _PART_BYTES:
            yield run
            run = []
            run_bytes = 0
    if run:
        yield run


def columns_of_short_integers(metadata: pq.FileMetaData) -> set[str]:
    """The columns that the file's statistics show to hold only integers that a float holds too."""
    names = set()
    for position in range(metadata.num_columns):
        column = metadata.schema.column(position)
        if column.physical_type == "INT64" and column.logical_type.type in ("NONE", "INT"):
            row_groups = map(metadata.row_group, range(metadata.num_row_groups))
            if all(_has_short_range(row_group.column(position).statistics) for row_group in row_groups):
                names.add(column.path)
    return names


def _has_short_range(statistics: pq.Statistics | None) -> bool:
    if statistics is None or not statistics.has_min_max:
        return False
    return bool(max(abs(statistics.min), abs(statistics.max)) < EXACT_INTEGER_LIMIT)


def read_part(part: Part, names: list[str]) -> list[pa.Array]:
    """These columns of a part. A column that the file lacks is its folder's key, or else missing."""
    try:
        with pq.ParquetFile(part.path) as source:
            names_in_file = [name for name in names if name in source.schema_arrow.names]
            table = source.read_row_groups(part.row_groups, names_in_file)
            rows = sum(source.metadata.row_group(row_group).num_rows for row_group in part.row_groups)
    except (OSError, pa.ArrowException) as error:
        raise damaged_file_error(part.path, error) from error
    return [
        table[name].combine_chunks() if name in names_in_file else pa.repeat(part.keys.get(name), rows)
        for name in names
    ]


def damaged_file_error(path: str | Path, error: Exception) -> InputError:
    return InputError(f"{path} does not open as Parquet ({str(error).strip()}). Write it again, or move it away.")
