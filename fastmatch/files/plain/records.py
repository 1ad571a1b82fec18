"""Splitting delimited text line by line: slower than Arrow, but forgiving, and able to name a line."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby, islice

from fastmatch.errors import InputError
from fastmatch.files.header import SAMPLE_ROWS, Row, names_found
from fastmatch.files.request import Request
from fastmatch.tables.numerals import is_number

# On a tie the earlier wins: commas also turn up inside numbers and names.
_SEPARATORS = "\t;,|"
_DECLARATION = re.compile(rb'\s*"?sep=([\t -!#-~])"?[ \t;,]*\n', re.IGNORECASE)
_CODE_FENCE = re.compile(r"```\w*")


@contextmanager
def long_cells_allowed() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def find_separator(data: bytes, request: Request) -> tuple[str, bytes]:
    """The separator, and the text with any `sep=;` line made blank."""
    if declared := _DECLARATION.match(data):
        return declared[1].decode(), b"\n" * declared[0].count(b"\n") + data[declared.end() :]
    lines = [line.decode() for line in islice(filter(bytes.strip, io.BytesIO(data)), SAMPLE_ROWS)]
    return max(_SEPARATORS, key=lambda separator: _merit(lines, separator, request)), data


def _merit(lines: list[str], separator: str, request: Request) -> tuple[int, int]:
    """Best is the separator that finds the names asked for, then the one that splits most rows, and alike."""
    rows = [Row(0, cells) for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    widths = [len(row.cells) for row in rows]
    run = max((len(list(group)) for split, group in groupby(width > 1 for width in widths) if split), default=0)
    alike = max(Counter(width for width in widths if width > 1).values(), default=0)
    splits = run > 1 or (run == 1 and widths[0] > 1)
    if splits and is_number(separator.join(next(row.cells for row in rows if len(row.cells) > 1))):
        splits = False  # one column of numbers like 1,5
    return max(names_found(rows, request), default=0), run + alike if splits else 0


def records(data: bytes, separator: str, request: Request) -> Iterator[tuple[Row, int]]:
    """Each row that is not blank, with the offset of the byte after it."""
    stream = io.BytesIO(data)
    lines: list[str] = []

    def remembered() -> Iterable[str]:
        for line in stream:
            lines.append(line.decode())
            yield lines[-1]

    number, questioned = 1, False
    for cells in csv.reader(remembered(), delimiter=separator, skipinitialspace=True):
        if len(lines) > 1:
            _refuse_open_quote(lines, separator, number)
            if not questioned and len(cells) > 1 and all(line.count(separator) == len(cells) - 1 for line in lines):
                questioned = True
                request.warnings.append(
                    f"Quotes join lines {number} to {number + len(lines) - 1} into one row, though each looks like "
                    "a row of its own. If they are separate rows, remove the quotes."
                )
        cells = list(map(str.strip, cells))
        if any(cells) and not (len(cells) == 1 and _CODE_FENCE.fullmatch(cells[0])):
            yield Row(number, cells), stream.tell()
        number += len(lines)
        lines.clear()


def _refuse_open_quote(lines: list[str], separator: str, number: int) -> None:
    """A quote left open would swallow the rows after it."""
    unpadded = (re.sub(f'" +(?={re.escape(separator)}|$)', '"', line) for line in lines)
    try:
        list(csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(
            f"A quote opens on line {number} and does not close at the end of a cell: {lines[0].strip()[:80]!r}. "
            "Close it or remove it."
        ) from error
