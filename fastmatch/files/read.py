"""`read_table`: one way in for every kind of file."""

import io
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

import pandas as pd

from fastmatch.errors import InputError, warn
from fastmatch.files.folder import open_folder
from fastmatch.files.formats import CHUNK_BYTES, HEAD_BYTES, PACKED, form_of, unpacked, zipped_member
from fastmatch.files.labelled import read_labelled
from fastmatch.files.parquet import read_feather, read_parquet
from fastmatch.files.plain.decoding import joined_lines
from fastmatch.files.plain.delimited import read_delimited
from fastmatch.files.request import Request, as_words
from fastmatch.files.workbook import read_workbook

_READERS = {"workbook": read_workbook, "parquet": read_parquet, "feather": read_feather}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] | None = None,
    missing_values: Iterable[str | float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Feather, Excel, Stata, SAS or SPSS file as people save them, compressed or not.

    Args:
        path: a file, or a folder of Parquet files.
        columns: read only these, in this order and under this spelling. Case and padding need not match the file's.
        text: columns to keep as text though they look like numbers or yes and no, such as the codes 01 and 1.
        missing_values: more values that mean missing, in every column. Once this is given, even empty, any other
            `NA` in a text column is a label and draws no warning.
        decimal: the decimal mark, "." or ",", where the file leaves it in doubt.
        encoding: the encoding of a file that does not mark its own, such as "cp1250".
        sheet: the name of the workbook's sheet, where several hold data.

    Raises:
        InputError: if the file cannot be read, or could be read in more than one way.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    request = Request(
        columns=as_words("columns", columns),
        text=as_words("text", text) or (),
        missing_values=as_words("missing_values", missing_values),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return read_request(path, request)


def read_request(path: str | os.PathLike[str], request: Request) -> pd.DataFrame:
    with reading(path, request) as found:
        if found.is_dir():
            reader, parts = open_folder(found, request)
            return pd.concat(map(reader, parts), ignore_index=True)
        with found.open("rb") as file:  # opened once, since a pipe cannot be read twice
            frame = _read(found, file, request)
        if frame.empty:
            raise InputError("It has no rows of data.")
        return frame


@contextmanager
def reading(path: str | os.PathLike[str], request: Request) -> Iterator[Path]:
    """Any failure becomes an InputError that names the file; success raises the request's warnings."""
    try:
        yield Path(path).expanduser()
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. {error}") from error.__cause__
    except MemoryError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. It is too large for the memory, or damaged.") from error
    except Exception as error:  # the readers raise all kinds of errors on a damaged file
        reason = getattr(error, "strerror", None) or f"It seems damaged ({type(error).__name__}: {error})"
        raise InputError(f"Cannot read {os.fspath(path)}. {reason}.") from error
    warn(*dict.fromkeys(request.warnings))


def _read(path: Path, file: IO[bytes], request: Request) -> pd.DataFrame:
    head, name = file.read(HEAD_BYTES), path.name
    form, chunks, on_disk = form_of(head, name), iter(partial(file.read, CHUNK_BYTES), b""), file.seekable()
    if form in PACKED:
        file = file if on_disk else io.BytesIO(head + file.read())
        if inner := zipped_member(file) if form == "zip" else path.stem:
            chunks, on_disk = unpacked(file, form, inner), False
            head = next(chunks, b"")
            form = form_of(head, inner)
            if form in PACKED and form != "zip":
                raise InputError("It is compressed twice. Unpack it.")
        else:
            file.seek(len(head))
    if not head:
        raise InputError("It is empty.")
    if form == "text":
        return read_delimited(joined_lines(chain([head], chunks)), request)
    if on_disk:
        return _read_binary(path, form, request)
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "table").open("wb") as copy:
            copy.writelines(chain([head], chunks))
        return _read_binary(Path(folder, "table"), form, request)


def _read_binary(path: Path, form: str, request: Request) -> pd.DataFrame:
    form = "workbook" if form == "zip" else form
    return _READERS[form](path, request) if form in _READERS else read_labelled(path, form, request)
