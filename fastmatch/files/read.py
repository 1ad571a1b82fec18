"""`read_table`: one way in for every kind of file."""

import gzip
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from fastmatch.errors import InputError, warn
from fastmatch.files.labelled import read_labelled
from fastmatch.files.parquet import read_parquet
from fastmatch.files.plain.delimited import read_delimited
from fastmatch.files.request import Request, as_words
from fastmatch.files.workbook import read_workbook

# Contents decide before names do: exports often call a text file .xls.
_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
    b"\x1f\x8b": "gzip",
}
_SUFFIXES = {".dta": "dta", ".por": "por", ".parquet": "parquet", ".sas7bdat": "sas7bdat", ".sav": "sav"}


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
    """Read a CSV or TSV (gzip too), Parquet, Excel, Stata, SAS or SPSS file, as people save them.

    Parameters
    ----------
    columns
        Read only these, in this order and under this spelling. Case and padding need not match the file's.
    text
        Columns to keep as text though they look like numbers or yes and no, such as the codes 01 and 1.
    missing_values
        More values that mean missing, in every column. Once this is given, even empty, any other `NA` in a
        text column is a label and draws no warning.
    decimal
        The decimal mark, "." or ",", where the file leaves it in doubt.
    encoding
        The encoding of a file that does not mark its own, such as "cp1250".
    sheet
        The name of the workbook's sheet, where several hold data.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way.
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
    try:
        frame = _read(Path(path).expanduser(), request)
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. {error}") from error.__cause__
    except MemoryError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. It is too large for the memory, or damaged.") from error
    except Exception as error:  # the readers raise all kinds of errors on a damaged file
        reason = getattr(error, "strerror", None) or f"It seems damaged ({type(error).__name__}: {error})"
        raise InputError(f"Cannot read {os.fspath(path)}. {reason}.") from error
    warn(*dict.fromkeys(request.warnings))
    return frame


def _read(path: Path, request: Request) -> pd.DataFrame:
    if path.is_dir():
        raise InputError("It is a folder. Name a file in it.")
    with path.open("rb") as file:  # opened once, since a pipe cannot be read twice
        data = file.read(32)
        form = next((form for start, form in _SIGNATURES.items() if data.startswith(start)), None)
        form = form or _SUFFIXES.get(path.suffix.lower(), "text")
        if form in ("text", "gzip"):
            data += file.read()
    if not data:
        raise InputError("It is empty.")
    if form in ("text", "gzip"):
        frame = read_delimited(_unzipped(data) if form == "gzip" else data, request)
    elif form == "workbook":
        frame = read_workbook(path, request)
    elif form == "parquet":
        frame = read_parquet(path, request)
    else:
        frame = read_labelled(path, form, request)
    if frame.empty:
        raise InputError("It has no rows of data.")
    return frame


def _unzipped(data: bytes) -> bytes:
    try:
        return gzip.decompress(data)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"It is a gzip file that is cut short or damaged ({error}). Copy it again.") from error
