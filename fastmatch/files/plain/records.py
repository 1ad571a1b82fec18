"""Splitting delimited text line by line: slower than Arrow, but forgiving, and able to name a line.

A *record* is the text of one row. It is one line, unless a quoted cell holds line ends.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.files.header import Row
from fastmatch.files.names import check_column_count
from fastmatch.files.options import ReadOptions
from fastmatch.limits import MOST_LINE_BYTES

# Markdown's ``` or ```csv, which comes along when a table is copied from a page. It is skipped only alone on its line.
_CODE_FENCE = re.compile(r"```\w*")


class Record(NamedTuple):
    row: Row
    end: int  # the offset of the byte after it


@contextmanager
def long_cells_allowed() -> Iterator[None]:
    """Let Python's `csv` take cells as long as a line may be. Its limit is global, so it is put back afterwards."""
    previous_limit = csv.field_size_limit(MOST_LINE_BYTES)
    try:
        yield
    except csv.Error as error:
        # Decoding has removed zero bytes and carriage returns, so a lenient reader has only its limit to complain of.
        # No line is that long, so the cell is a quote that runs over many lines.
        raise InputError(
            f"A quote stays open for over {MOST_LINE_BYTES:,} characters, which is the limit. Close it or remove it."
        ) from error
    finally:
        csv.field_size_limit(previous_limit)


def read_records(data: bytes, separator: str, options: ReadOptions) -> Iterator[Record]:
    """Each row that is not blank, from the top of the text."""
    stream = io.BytesIO(data)
    record_lines: list[str] = []  # the lines that `csv` has taken for the present record

    def remembered_lines() -> Iterator[str]:
        for line in stream:
            record_lines.append(line.decode())
            yield record_lines[-1]

    line_number = 1
    has_warned = False
    for cells in csv.reader(remembered_lines(), delimiter=separator, skipinitialspace=True):
        if len(record_lines) > 1:
            _refuse_open_quote(record_lines, separator, line_number)
            if not has_warned and _each_looks_like_a_row(record_lines, separator, len(cells)):
                has_warned = True
                message = (
                    f"Quotes join lines {line_number} to {line_number + len(record_lines) - 1} into one row, though "
                    "each looks like a row of its own. If they are separate rows, remove the quotes."
                )
                options.warnings.append(Diagnostic("quotes-join-lines", message))
        check_column_count(len(cells))
        cells = list(map(str.strip, cells))
        if separator == " " and cells and not cells[-1] and record_lines[-1].rstrip("\n").endswith(" "):
            cells.pop()  # spaces at the end of a line are padding, and start no cell
        is_code_fence = len(cells) == 1 and _CODE_FENCE.fullmatch(cells[0])
        if any(cells) and not is_code_fence:
            yield Record(Row(line_number, cells), stream.tell())
        line_number += len(record_lines)
        record_lines.clear()


def _each_looks_like_a_row(lines: list[str], separator: str, width: int) -> bool:
    """Whether every line has a whole row's separators, as when two ditto marks (") have joined rows.

    A comment of several lines seldom does, so it draws no warning.
    """
    return width > 1 and all(line.count(separator) == width - 1 for line in lines)


def _refuse_open_quote(lines: list[str], separator: str, line_number: int) -> None:
    """Read a record of several lines again, strictly: a quote left open would swallow the rows after it."""
    # Strict reading would also refuse harmless spaces between a closing quote and the end of its cell.
    padded_closing_quote = f'" +(?={re.escape(separator)}|$)'
    unpadded = (re.sub(padded_closing_quote, '"', line) for line in lines)
    try:
        list(csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(
            f"A quote opens on line {line_number} and does not close at the end of a cell: {lines[0].strip()[:80]!r}. "
            "Close it or remove it."
        ) from error
