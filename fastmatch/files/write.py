"""Writing results: never over an input, and whole or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from fastmatch.errors import InputError

_Path = str | os.PathLike[str]

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def check_outputs(outputs: Iterable[_Path | None], inputs: Iterable[_Path | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would destroy something. None is skipped."""
    sources = [source for source in inputs if source is not None]
    earlier: list[_Path] = []
    for output in outputs:
        if output is None:
            continue
        with _refusing_failure(output):
            target = _writable(output)
            for source in sources:
                if _same(target, _real(source)):
                    raise InputError(f"Cannot write {output}: it is the input {source}. Choose another name.")
                if _inside(target, _real(source)):
                    raise InputError(f"Cannot write {output}: it is in the input folder {source}. Write it elsewhere.")
            for other in earlier:
                if _same(target, _real(other)):
                    raise InputError(f"The outputs {other} and {output} are the same file. Give each its own name.")
        earlier.append(output)


@contextmanager
def replacing(path: _Path) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that becomes `path` only if the block finishes."""
    with _refusing_failure(path):
        target = _writable(path)
        # Beside the target, since a move is atomic only within one file system.
        temporary = target.with_name(f".fastmatch-{secrets.token_hex(8)}{Path(path).suffix}")
        temporary.touch(exist_ok=False)
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


def write_csv(frames: pd.DataFrame | Iterable[pd.DataFrame], path: _Path) -> None:
    """Write a table, whole or in parts, as UTF-8 CSV without the index, compressed if the name ends in .gz.

    No text becomes a formula.
    """
    with replacing(path) as temporary, pa.output_stream(str(temporary)) as stream:
        for at, frame in enumerate([frames] if isinstance(frames, pd.DataFrame) else frames):
            columns = [_inert_column(column) for _, column in frame.items()]
            table = pa.table(columns, names=list(map(_inert, frame.columns)))
            arrow_csv.write_csv(table, stream, arrow_csv.WriteOptions(include_header=not at))


def _inert(value: object) -> str:
    """Spreadsheets show a cell that starts with an apostrophe as text."""
    text = str(value)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _inert_column(column: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(column.dtype):
        return pa.array(column, from_pandas=True)
    try:
        codes, values = pd.factorize(column)
    except (TypeError, pa.ArrowNotImplementedError):  # lists and records
        codes, values = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    words = [str(value) if isinstance(value, float) else _inert(value) for value in values]
    return pa.array(words, pa.large_string()).take(pa.array(codes, mask=codes < 0))


@contextmanager
def _refusing_failure(path: _Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def _real(path: _Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _writable(path: _Path) -> Path:
    """The file that a path leads to, through any links."""
    target = _real(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"Cannot write {path}: it is a device or a pipe. Name an ordinary file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"Cannot write {path}: it or its folder is read-only.")
    return target


def _same(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def _inside(target: Path, folder: Path) -> bool:
    if not folder.is_dir():
        return False
    if any(_same(parent, folder) for parent in target.parents):
        return True
    # The folder may hold the same file under a link.
    return target.exists() and any(_same(target, member) for member in folder.rglob("*"))
