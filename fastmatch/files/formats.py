"""Telling a file's format from its first bytes, and unpacking it."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from fastmatch.errors import InputError, listed
from fastmatch.limits import MOST_EXPANSION, MOST_UNPACKED_BYTES

HEAD_BYTES = 512
CHUNK_BYTES = 1 << 20
PACKED = ("gzip", "bzip2", "xz", "zstd", "zip")

# Contents decide before names do: exports often call a text file .xls.
_SIGNATURES = {
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff.{3}\0": "feather",
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": "dta",
    rb"\$FL[23]": "sav",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bzip2",
    rb"\xfd7zXZ\0": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
}
_SUFFIXES = {".dta": "dta", ".por": "por", ".parquet": "parquet", ".sas7bdat": "sas7bdat", ".sav": "sav"}
_IN_R = "In R, save the table with write.csv() or arrow::write_parquet()"
_EXPORT = "Save the table as CSV or Parquet"
_OTHERS = {
    rb"[XB]\n\0\0\0[\2\3]|A\n[23]\n\d{6}\n": f"an R data file (.rds). {_IN_R}",
    rb"RD[XAB][23]\n": f"an R workspace (.RData). {_IN_R}",
    rb"\x80[\x02-\x05].{0,10}[\0-\x1f\x8c\x94]": f"a Python pickle, which could run code. {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array. {_EXPORT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_EXPORT}",
    rb"\x89HDF\r\n": f"an HDF5 file. {_EXPORT}",
    rb"SQLite format 3\0": f"an SQLite database. {_EXPORT}",
    rb".{8}DUCK.\0": f"a DuckDB database. {_EXPORT}",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": f"an Access database. {_EXPORT}",
    rb"ORC[\0-\x08\x0e-\x1f]|ORC.{0,8}\0": f"an ORC file. {_EXPORT}",
    rb"Obj\x01": f"an Avro file. {_EXPORT}",
    rb"%PDF-": f"a PDF. {_EXPORT}",
    rb"\{\\rtf": f"an RTF document. {_EXPORT}",
    rb"\x89PNG|\xff\xd8\xff": f"an image. {_EXPORT}",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog of formats. Name the .sas7bdat file beside it",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    rb"Rar!\x1a": "a RAR archive. Unpack it",
    rb"\x04\x22\x4d\x18": "an LZ4 file. Unpack it",
    rb".{257}ustar(\0|  \0)": "a tar archive. Unpack it",
}


def form_of(head: bytes, name: str) -> str:
    for signature, form in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return form
    for signature, other in _OTHERS.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"It is {other}.")
    return _SUFFIXES.get(Path(name).suffix.lower(), "text")


def zipped_member(file: IO[bytes]) -> str | None:
    """The name of an archive's only file, or None for a workbook."""
    try:
        with zipfile.ZipFile(file) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
    except zipfile.BadZipFile as error:
        raise InputError("It does not open as a workbook or a zip archive: it is cut short or damaged.") from error
    if any(name.startswith("xl/") for name in names) or {"mimetype", "content.xml"} <= set(names):
        return None
    if "[Content_Types].xml" in names:
        raise InputError(f"It is an Office document, but no workbook. {_EXPORT}.")
    names = [
        name for name in names if not any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)
    ]
    if len(names) != 1:
        raise InputError(f"It is a zip archive of {len(names)} files, not one: {listed(names)}. Unpack it.")
    return names[0]


def unpacked(file: IO[bytes], form: str, member: str) -> Iterator[bytes]:
    """The contents, in chunks."""
    left = max(MOST_UNPACKED_BYTES, MOST_EXPANSION * file.seek(0, 2))
    file.seek(0)
    openers: dict[str, Any] = {
        "gzip": gzip.open,
        "bzip2": bz2.open,
        "xz": lzma.open,
        "zstd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
        "zip": lambda packed: zipfile.ZipFile(packed).open(member),  # noqa: SIM115
    }
    try:
        with openers[form](file) as stream:
            while left >= 0 and (chunk := stream.read(CHUNK_BYTES)):
                left -= len(chunk)
                yield chunk
    except Exception as error:  # each codec has errors of its own
        problem = "has a password" if "encrypted" in str(error) else f"is cut short or damaged ({error})"
        raise InputError(f"It is a {form} file that {problem}. Unpack it, or copy it again.") from error
    if left < 0:
        raise InputError(f"It unpacks to over {MOST_EXPANSION} times its size, which is the limit. Unpack it yourself.")
