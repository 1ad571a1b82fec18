"""Telling a file's format from its first bytes, and unpacking it.

Most binary formats start with fixed bytes, their *signature*. The signature decides before the file's name does,
since exports often call a text file .xls. Text has no signature, so it is what remains. Each pattern below is
therefore long enough, or has a byte odd enough, that no row of column names matches it: a shorter one would take a CSV
whose first column is called PAR1 or ORC for something else.
"""

import bz2
import gzip
import importlib
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO

import pyarrow as pa

from fastmatch.errors import InputError, listed
from fastmatch.limits import MOST_EXPANSION, MOST_UNPACKED_BYTES

HEAD_BYTES = 512  # enough for every signature; tar's lies deepest, 257 bytes in
# Larger chunks need fewer calls, but a limit is checked only between chunks, and each must be shorter than a line may
# be.
CHUNK_BYTES = 1 << 20
COMPRESSED_FORMATS = ("gzip", "bzip2", "xz", "zstd", "zip")

# Stata, SPSS and SAS formats go by pyreadstat's names for them.
_SIGNATURES = {
    rb"PAR1\x15": "parquet",  # with the first byte of a page's header
    rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff.{3}\0": "feather",  # version 2, version 1, or a stream's mark and length
    rb"PK\x03\x04|PK\x05\x06": "zip",  # with files, or empty
    rb"\xd0\xcf\x11\xe0": "workbook",  # the container of .xls, and of workbooks with a password
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": "dta",  # older files start with a version and a byte order
    rb"\$FL[23]": "sav",  # .sav or .zsav
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bzip2",  # a block size, then the mark of a block or of the end
    rb"\xfd7zXZ\0": "xz",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "zstd",  # a frame of data, or one to skip, as pzstd writes first
}
# Without a signature these names still choose a reader, which can then say what is wrong with the file.
_SUFFIXES = {".dta": "dta", ".por": "por", ".parquet": "parquet", ".sas7bdat": "sas7bdat", ".sav": "sav"}

_IN_R = "In R, save the table with write.csv() or arrow::write_parquet()"
_EXPORT = "Save the table as CSV or Parquet"
# Formats that are not read, but are named so that the user learns what to do.
_REFUSED_SIGNATURES = {
    # A letter for binary or ASCII, then version 2 or 3 of R's serialization.
    rb"[XB]\n\0\0\0[\2\3]|A\n[23]\n\d{6}\n": f"an R data file (.rds). {_IN_R}",
    rb"RD[XAB][23]\n": f"an R workspace (.RData). {_IN_R}",
    # The protocol's number, and soon a byte that is no letter: 0x80 alone is the euro sign in Windows-1252.
    rb"\x80[\x02-\x05].{0,10}[\0-\x1f\x8c\x94]": f"a Python pickle, which could run code. {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array. {_EXPORT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_EXPORT}",
    rb"\x89HDF\r\n": f"an HDF5 file. {_EXPORT}",
    rb"SQLite format 3\0": f"an SQLite database. {_EXPORT}",
    rb".{8}DUCK.\0": f"a DuckDB database. {_EXPORT}",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": f"an Access database. {_EXPORT}",
    # The three letters must be followed by a control character, which a column called ORCID is not.
    rb"ORC[\0-\x08\x0e-\x1f]|ORC.{0,8}\0": f"an ORC file. {_EXPORT}",
    rb"Obj\x01": f"an Avro file. {_EXPORT}",
    rb"%PDF-": f"a PDF. {_EXPORT}",
    rb"\{\\rtf": f"an RTF document. {_EXPORT}",
    rb"\x89PNG|\xff\xd8\xff": f"an image. {_EXPORT}",  # PNG or JPEG
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog of formats. Name the .sas7bdat file beside it",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    rb"Rar!\x1a": "a RAR archive. Unpack it",
    rb"\x04\x22\x4d\x18": "an LZ4 file. Unpack it",
    rb".{257}ustar(\0|  \0)": "a tar archive. Unpack it",  # as POSIX or GNU writes it
}


def detect_format(head: bytes, file_name: str) -> str:
    """The format of a file that starts with `head`: one of those in `_SIGNATURES` or `_SUFFIXES`, or else "text"."""
    for signature, file_format in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return file_format
    for signature, description in _REFUSED_SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"It is {description}.")
    return _SUFFIXES.get(Path(file_name).suffix.lower(), "text")


def import_reader(module: str, package: str, file_kind: str) -> ModuleType:
    """Import the optional library that reads a format, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"Reading {file_kind} needs the package {package}: pip install {package}") from error


def zipped_member(file: IO[bytes]) -> str | None:
    """The name of a zip archive's only file, or None if the archive is a workbook."""
    try:
        with zipfile.ZipFile(file) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
    except zipfile.BadZipFile as error:
        raise InputError("It does not open as a workbook or a zip archive: it is cut short or damaged.") from error
    is_excel = any(name.startswith("xl/") for name in names)
    is_open_document = {"mimetype", "content.xml"} <= set(names)
    if is_excel or is_open_document:
        return None
    if "[Content_Types].xml" in names:
        raise InputError(f"It is an Office document, but no workbook. {_EXPORT}.")
    names = [name for name in names if not _is_hidden(name)]
    if len(names) != 1:
        raise InputError(f"It is a zip archive of {len(names)} files, not one: {listed(names)}. Unpack it.")
    return names[0]


def _is_hidden(member: str) -> bool:
    """Whether this is one of the files that macOS adds to an archive without showing them."""
    return any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(member).parts)


def unpacked_chunks(file: IO[bytes], compression: str, member: str) -> Iterator[bytes]:
    """The contents of a compressed file, up to a limit that keeps a small file from filling the memory.

    `member` is the file to take from a zip archive.
    """
    packed_bytes = file.seek(0, io.SEEK_END)
    bytes_allowed = max(MOST_UNPACKED_BYTES, MOST_EXPANSION * packed_bytes)
    file.seek(0)
    try:
        with _open_compressed(file, compression, member) as stream:
            while bytes_allowed >= 0 and (chunk := stream.read(CHUNK_BYTES)):
                bytes_allowed -= len(chunk)
                yield chunk
    except Exception as error:  # each codec has errors of its own
        # zipfile asks for a password with a plain RuntimeError; its subclass NotImplementedError means other things.
        needs_password = compression == "zip" and type(error) is RuntimeError
        problem = "has a password" if needs_password else f"is cut short or damaged ({error})"
        raise InputError(f"It is a {compression} file that {problem}. Unpack it, or copy it again.") from error
    if bytes_allowed < 0:
        raise InputError(f"It unpacks to over {MOST_EXPANSION} times its size, which is the limit. Unpack it yourself.")


def _open_compressed(file: IO[bytes], compression: str, member: str) -> IO[bytes] | io.BufferedIOBase:
    if compression == "gzip":
        return gzip.open(file)
    if compression == "bzip2":
        return bz2.open(file)
    if compression == "xz":
        return lzma.open(file)
    if compression == "zip":
        return zipfile.ZipFile(file).open(member)
    stream: IO[bytes] = pa.CompressedInputStream(file, "zstd")
    return stream
