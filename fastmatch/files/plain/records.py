"""Splitting delimited text line by line: slower than Arrow, but forgiving, and able to name a line."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby

from fastmatch.data.tables.numerals import is_number
from fastmatch.errors import InputError
from fastmatch.files.header import Row, first_few, names_found
from fastmatch.files.names import check_column_count
from fastmatch.files.request import Request
from fastmatch.limits import MOST_FILE_COLUMNS, MOST_LINE_BYTES

# On a tie the earlier wins: commas also turn up inside numbers and names.
_SEPARATORS = "\t;,|"
_DECLARATION = re.compile(rb'\s*"?sep=([\t -!#-~])"?[ \t;,]*\n', re.IGNORECASE)
_CODE_FENCE = re.compile(r"```\w*")


@contextmanager
def long_cells_allowed() -> Iterator[None]:
    limit = csv.field_size_limit(MOST_LINE_BYTES)
    try:
        yield
    except csv.Error as error:
        if "field limit" not in str(error):
            raise
        raise InputError(
            f"A quote stays open for over {MOST_LINE_BYTES:,} characters, which is the limit. Close it or remove it."
        ) from error
    finally:
        csv.field_size_limit(limit)


def find_separator(data: bytes, request: Request) -> tuple[str, bytes]:
    """The separator, and the text with any `sep=;` line made blank."""
    if declared := _DECLARATION.match(data):
        return declared[1].decode(), b"\n" * declared[0].count(b"\n") + data[declared.end() :]
    lines = [line.decode() for line in first_few(filter(bytes.strip, io.BytesIO(data)), lambda line: len(line) // 4)]
    for line in lines:
        if len(line) > MOST_FILE_COLUMNS:
            check_column_count(max(map(re.sub('"[^"]*"', "", line).count, _SEPARATORS)) + 1)
    merits = {separator: _merit(lines, separator, request) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    return " " if _split_by_spaces(lines, best, merits[best], request) else best, data


def _split_by_spaces(lines: list[str], rival: str, merit: tuple[int, int], request: Request) -> bool:
    """Spaces also turn up inside names and labels, so they must split every row alike, and some must be numbers."""
    if not lines or (merit[1] and rival in lines[0]) or max(line.count(" ") for line in lines) > 4 * MOST_FILE_COLUMNS:
        return False
    header, *rows = csv.reader((line.strip() for line in lines), delimiter=" ", skipinitialspace=True)
    if (found := names_found([Row(0, header)], request)[0]) or merit[0]:
        return found > merit[0]
    alike = len(header) > 1 and {len(row) for row in rows} in ({len(header)}, {len(header) + 1})
    numeric = sum(any(map(is_number, column)) for column in zip(*rows, strict=True)) if alike else 0
    return alike and (numeric > 1 or lines[0].startswith('"'))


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
        check_column_count(len(cells))
        cells = list(map(str.strip, cells))
        if separator == " " and cells and not cells[-1] and lines[-1].rstrip("\n").endswith(" "):
            cells.pop()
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
