"""From the bytes of a text file to UTF-8 with one kind of line end."""

import codecs
import re
from collections.abc import Iterable

from fastmatch.errors import InputError
from fastmatch.files.request import option
from fastmatch.limits import MOST_LINE_BYTES

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


def joined_lines(chunks: Iterable[bytes]) -> bytes:
    """The whole text. A line that is too long stops the reading there."""
    pieces: list[bytes] = []
    unended = 0
    for chunk in chunks:  # each is shorter than the limit
        ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        if unended + min(ends, default=len(chunk)) > MOST_LINE_BYTES:
            line = sum(piece.count(b"\n") for piece in pieces) + 1
            raise InputError(
                f"Line {line} is longer than {MOST_LINE_BYTES:,} bytes, which is the limit. Save the table with one "
                "line for each unit."
            )
        unended = len(chunk) - max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) - 1 if ends else unended + len(chunk)
        pieces.append(chunk)
    return b"".join(pieces)


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8, and the characters in it that rest on a guess at the code page."""
    encoding = _known_encoding(data, encoding)
    guessed = ""
    if encoding is not None:
        data = _decoded(data, encoding).lstrip("\ufeff").encode()
    elif not data.isascii():
        data, guessed = _utf8_or_western(data)
    if b"\0" in data or len(_CONTROLS.findall(data[:4096])) > 2 + min(len(data), 4096) // 50:
        raise InputError(
            "It is not text, and not a Parquet, Feather, Excel, Stata, SAS or SPSS file. "
            f"If it is text in an unusual encoding, name that with {option('encoding')}."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a"), guessed  # DOS programs end a file with Ctrl-Z


def _known_encoding(data: bytes, given: str | None) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if given is None:
        return marked or _unmarked_utf16(data[:4096])
    try:
        "a".encode(given)
    except (LookupError, ValueError) as error:
        raise InputError(f"{option('encoding', given)} is not a known encoding. Try 'utf-8' or 'cp1252'.") from error
    if marked and not codecs.lookup(given).name.startswith(marked):
        raise InputError(f"Its byte-order mark says it is {marked}. Leave out {option('encoding', given)}.")
    return marked or given


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators leave every other byte of UTF-16 zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Line {line} is not {encoding} text: it has the bytes {data[error.start : error.end]!r}. "
            f"The file is damaged, or needs another {option('encoding')}."
        ) from error


def _utf8_or_western(data: bytes) -> tuple[bytes, str]:
    """Only the bytes that are not UTF-8 are guessed at, so one pasted cell does not garble the others."""
    text = data.decode("utf-8", "surrogateescape")
    guesses = {}
    for escaped in set(_ESCAPED_BYTE.findall(text)):
        byte = ord(escaped) - 0xDC00
        guesses[ord(escaped)] = bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    if not guesses:
        return data, ""
    return _ESCAPED_BYTE.sub(lambda found: guesses[ord(found[0])], text).encode(), "".join(guesses.values())
