"""From the bytes of a text file to UTF-8 with one kind of line end.

A *byte-order mark* is a few bytes at the start of a file that say which Unicode encoding it has. A *code page* is one
of the older encodings, such as Windows-1252, of which a file shows no sure sign.
"""

import codecs
import re
from collections.abc import Iterable

from fastmatch.errors import InputError
from fastmatch.files.options import spell_option
from fastmatch.limits import MOST_LINE_BYTES

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_BYTES = 4096  # the start of the file, in which odd bytes are counted

# The control characters that text has no use for: all but tabs, line and page ends, Ctrl-Z and escape. They are a tenth
# of random bytes. Text may have two, and one more in every fifty bytes, so that a few pasted ones do not refuse a file.
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_STRAY_CONTROLS = 2
_BYTES_PER_CONTROL = 50

# Python's "surrogateescape" decodes a byte b that is not UTF-8 as the code point 0xDC00 + b.
_ESCAPE_OFFSET = 0xDC00
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


def join_chunks(chunks: Iterable[bytes]) -> bytes:
    """The whole text. A line that is too long stops the reading there, before it can fill the memory.

    Each chunk is shorter than the limit, so only a line that spans chunks can pass it.
    """
    pieces: list[bytes] = []
    open_line_bytes = 0  # since the last line end
    for chunk in chunks:
        first_ends = [position for position in (chunk.find(b"\n"), chunk.find(b"\r")) if position >= 0]
        if open_line_bytes + min(first_ends, default=len(chunk)) > MOST_LINE_BYTES:
            line = sum(piece.count(b"\n") for piece in pieces) + 1
            raise InputError(
                f"Line {line} is longer than {MOST_LINE_BYTES:,} bytes, which is the limit. Save the table with one "
                "line for each unit."
            )
        if first_ends:
            last_end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            open_line_bytes = len(chunk) - last_end - 1
        else:
            open_line_bytes += len(chunk)
        pieces.append(chunk)
    return b"".join(pieces)


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8, and the characters in it that rest on a guess at the code page."""
    encoding = _known_encoding(data, encoding)
    guessed_characters = ""
    if encoding is not None:
        data = _decode(data, encoding).lstrip("\ufeff").encode()
    elif not data.isascii():
        data, guessed_characters = _utf8_or_western(data)
    if _looks_binary(data):
        raise InputError(
            "It is not text, and not a Parquet, Feather, Excel, Stata, SAS or SPSS file. "
            f"If it is text in an unusual encoding, name that with {spell_option('encoding')}."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a"), guessed_characters  # DOS programs end a file with Ctrl-Z


def _looks_binary(data: bytes) -> bool:
    start = data[:_SAMPLE_BYTES]
    controls_allowed = _STRAY_CONTROLS + len(start) // _BYTES_PER_CONTROL
    return b"\0" in data or len(_CONTROL_CHARACTER.findall(start)) > controls_allowed


def _known_encoding(data: bytes, requested: str | None) -> str | None:
    """The encoding that the file shows or the user names, or None. The two must not disagree."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if requested is None:
        return marked or _unmarked_utf16(data[:_SAMPLE_BYTES])
    try:
        "a".encode(requested)  # unlike a look-up, this also refuses codecs that are not for text, such as "hex"
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{spell_option('encoding', requested)} is not a known encoding. Try 'utf-8' or 'cp1252'."
        ) from error
    if marked and not codecs.lookup(requested).name.startswith(marked):
        raise InputError(f"Its byte-order mark says it is {marked}. Leave out {spell_option('encoding', requested)}.")
    return marked or requested


def _unmarked_utf16(start: bytes) -> str | None:
    """The byte order of UTF-16 that has no mark, or None for anything else.

    Digits and separators leave every other byte of UTF-16 zero. So over half of the bytes on one side must be zero,
    which leaves room for labels in other alphabets, and under 4% on the other side, which rules out most binary files.
    """
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    characters = len(start) / 2
    if max(even_zeros, odd_zeros) > characters / 2 and min(even_zeros, odd_zeros) < characters / 25:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Line {line} is not {encoding} text: it has the bytes {data[error.start : error.end]!r}. "
            f"The file is damaged, or needs another {spell_option('encoding')}."
        ) from error


def _utf8_or_western(data: bytes) -> tuple[bytes, str]:
    """The text with any bytes that are not UTF-8 read as Windows-1252, and the characters that those became.

    Only such bytes are guessed at, so one pasted cell does not garble the others.
    """
    text = data.decode("utf-8", "surrogateescape")
    guesses = {}
    for escaped in set(_ESCAPED_BYTE.findall(text)):
        byte = ord(escaped) - _ESCAPE_OFFSET
        # Windows-1252 leaves five bytes undefined, which are read as in Latin-1.
        guesses[escaped] = bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    if not guesses:
        return data, ""
    return _ESCAPED_BYTE.sub(lambda match: guesses[match[0]], text).encode(), "".join(guesses.values())
