"""Writing results: never over an input, and whole or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from fastmatch.errors import InputError
from fastmatch.files.termination import on_termination

_Path = str | os.PathLike[str]

# How a cell starts that a spreadsheet may run as a formula: with a tab or a carriage return, or with =, +, - or @, also
# after spaces and in their full-width forms. A false alarm costs one apostrophe; a miss could run a stranger's formula.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
# A plain number such as -1.5 starts like a formula but is harmless, and an apostrophe would change it for other
# readers.
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Text that is a plain number needs no quotes. A code such as 007 keeps them, as a hint that it is text.
_NEEDS_NO_QUOTES = r"^-?(((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"
# CSV is written this many cells at a time. More would save calls, but need more memory and delay an interruption.
_CELLS_AT_A_TIME = 2_000_000


def check_outputs(outputs: Iterable[_Path | None], inputs: Iterable[_Path | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would destroy something. None is skipped."""
    sources = [source for source in inputs if source is not None]
    earlier_outputs: list[_Path] = []
    for output in outputs:
        if output is None:
            continue
        with _refusing_failure(output):
            target = _writable_target(output)
            for source in sources:
                if _is_same_file(target, _real_path(source)):
                    raise InputError(f"Cannot write {output}: it is the input {source}. Choose another name.")
                if _is_inside(target, _real_path(source)):
                    raise InputError(f"Cannot write {output}: it is in the input folder {source}. Write it elsewhere.")
            for earlier in earlier_outputs:
                if _is_same_file(target, _real_path(earlier)):
                    raise InputError(f"The outputs {earlier} and {output} are the same file. Give each its own name.")
        earlier_outputs.append(output)


@contextmanager
def replacing(path: _Path) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that becomes `path` only if the block finishes."""
    with _refusing_failure(path):
        target = _writable_target(path)
        # Beside the target, since a move is atomic only within one file system.
        temporary = target.with_name(f".fastmatch-{secrets.token_hex(8)}{Path(path).suffix}")
        remove = partial(temporary.unlink, missing_ok=True)
        with on_termination(remove):
            try:
                temporary.touch(exist_ok=False)
                if target.exists():
                    shutil.copymode(target, temporary)
                yield temporary
                with temporary.open("rb+") as file:
                    os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
                os.replace(temporary, target)
            finally:
                remove()


def write_csv(frames: pd.DataFrame | Iterable[pd.DataFrame], path: _Path) -> None:
    """Write a table, whole or in parts, as UTF-8 CSV without the index, compressed if the name ends in .gz.

    No text becomes a formula.
    """
    with replacing(path) as temporary:
        fill_with_csv(temporary, [frames] if isinstance(frames, pd.DataFrame) else frames)


def fill_with_csv(temporary: Path, frames: Iterable[pd.DataFrame]) -> None:
    """`write_csv`, to a path that `replacing` has yielded."""
    with pa.output_stream(str(temporary)) as stream:
        for position, frame in enumerate(frames):
            if position == 0:
                header = pa.table([pa.nulls(0)] * frame.shape[1], names=list(map(_escaped, frame.columns)))
                arrow_csv.write_csv(header, stream, arrow_csv.WriteOptions(include_header=True))
            rows_at_a_time = max(_CELLS_AT_A_TIME // frame.shape[1], 1)
            for first_row in range(0, len(frame), rows_at_a_time):
                stream.write(_csv_lines(frame.iloc[first_row : first_row + rows_at_a_time]))


def fill_with_parquet(temporary: Path, frames: Iterator[pd.DataFrame]) -> None:
    """Write the frames as one file, with the types of the first that has rows: an empty one may not show them."""
    import pyarrow.parquet as pq

    first = next(frame for frame in frames if len(frame))
    # pandas notes each column's type for itself, but cannot read back its note of every type of Arrow's.
    noted = [name for name, dtype in first.dtypes.items() if not isinstance(dtype, pd.ArrowDtype)]
    notes = pa.Schema.from_pandas(first[noted], preserve_index=False).metadata
    schema = pa.Schema.from_pandas(first, preserve_index=False).with_metadata(notes)
    with pq.ParquetWriter(temporary, schema) as writer:
        for frame in chain([first], frames):
            writer.write_table(pa.Table.from_pandas(frame, schema, preserve_index=False))


def _csv_lines(frame: pd.DataFrame) -> pa.Buffer:
    """The rows as CSV. Arrow's own writer would quote the numbers that are held as text to keep their spelling."""
    columns = [_csv_cells(column) for _, column in frame.items()]
    lines = _joined(_joined(*columns, separator=","), "\n")
    all_lines = pa.LargeListArray.from_arrays([0, len(lines)], lines)
    return pc.binary_join(all_lines, pa.scalar("", pa.large_string()))[0].as_buffer()


def _joined(*pieces: pa.Array | str, separator: str = "") -> pa.Array:
    """The pieces of each row as one text, in which a missing piece is empty."""
    texts = [pa.scalar(piece, pa.large_string()) if isinstance(piece, str) else piece for piece in (*pieces, separator)]
    return pc.binary_join_element_wise(*texts, null_handling="replace")


def _escaped(value: object) -> str:
    """A value as text that a spreadsheet will not run: one that looks like a formula gets a leading apostrophe."""
    text = str(value)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _as_arrow_text(column: pd.Series) -> pa.Array:
    values = pa.array(column, from_pandas=True).cast(pa.large_string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _csv_cells(column: pd.Series) -> pa.Array:
    """A column's cells, safe to write. Each distinct value is checked once, and numbers not at all."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return _as_arrow_text(column)
    if isinstance(column.dtype, pd.ArrowDtype) and pd.api.types.is_string_dtype(column.dtype):
        cells = _as_arrow_text(column)
        if pc.all(pc.match_substring_regex(cells, _NEEDS_NO_QUOTES)).as_py():
            return cells
    try:
        codes, values = pd.factorize(column)
    except (TypeError, pa.ArrowNotImplementedError):  # lists and records
        codes, values = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    words = [str(value) if isinstance(value, float) else _escaped(value) for value in values]
    quoted = _joined('"', pc.replace_substring(pa.array(words, pa.large_string()), '"', '""'), '"')
    return quoted.take(pa.array(codes, mask=codes < 0))


@contextmanager
def _refusing_failure(path: _Path) -> Iterator[None]:
    """Turn a failure of the file system into an InputError that names the output."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error  # Arrow's own words may name the temporary file
        raise InputError(f"Cannot write {path}: {reason}.") from error


def _real_path(path: _Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _writable_target(path: _Path) -> Path:
    """The file that a path leads to, through any links. It is refused unless it can be created or replaced."""
    target = _real_path(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"Cannot write {path}: it is a device or a pipe. Name an ordinary file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"Cannot write {path}: it or its folder is read-only.")
    return target


def _is_same_file(first: Path, second: Path) -> bool:
    """Whether two real paths are one file, as hard links to it are."""
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def _is_inside(target: Path, folder: Path) -> bool:
    """Whether writing `target` would add a file to the folder, or change one in it."""
    if not folder.is_dir():
        return False
    if any(_is_same_file(parent, folder) for parent in target.parents):
        return True
    # The folder may hold the same file under a link.
    return target.exists() and any(_is_same_file(target, member) for member in folder.rglob("*"))
