"""Splitting the *body* of a text file, the rows under its header, into columns of text.

Most bodies are *regular*: each line is one row, as wide as the header. Arrow splits those quickly. Any other goes
through Python line by line, which gives the same cells or names the line at fault.
"""

import csv
import io
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from fastmatch.errors import InputError, listed
from fastmatch.files.header import Row

# Arrow parses blocks of this size on separate threads. A block must hold the longest line that is allowed.
_BLOCK_BYTES = 1 << 22
# Line ends are sought in pieces of this size, so that the mask of them is never as large as the file.
_SCAN_BYTES = 1 << 20
# A line end and a line of only spaces. The next line end is not consumed, so that several such lines in a row all
# match.
_LINE_OF_SPACES = re.compile(rb"\n +(?=\n)")


class Body(NamedTuple):
    """The rows of data, without those that are blank."""

    columns: list[pa.Array]  # the cells of each column asked for
    line_numbers: NDArray[np.int64]  # on which each row starts


def split_regular(data: bytes, offset: int, separator: str, width: int, positions: list[int]) -> Body | None:
    """The columns at `positions` of the body that starts at `offset`, or None unless it is regular."""
    if separator == " ":
        # To Arrow, each space of padding would start a cell.
        if b"  " in data or b"\n " in data or b" \n" in data:
            return None
    elif data.find(b" ", offset) >= 0:
        # To Arrow, a quote after padding is part of the cell, and a line of spaces is a row that is too short.
        padded_opening_quote = b'[\n%b] +"' % re.escape(separator.encode())
        if b' "' in data and re.search(padded_opening_quote, data):
            return None
        if _LINE_OF_SPACES.search(data):
            data = data[:offset] + _LINE_OF_SPACES.sub(b"\n", data[offset - 1 :])[1:]

    text = pa.py_buffer(data)[offset:]
    try:
        columns = _split_with_arrow(text, separator, width, positions)
    except pa.ArrowInvalid:
        return None
    line_count = data.count(b"\n", offset)
    if not data.endswith(b"\n"):
        line_count += 1
    if len(columns[0]) != line_count:  # quotes have joined lines
        return None
    line_numbers = np.arange(line_count, dtype=np.int64) + data.count(b"\n", 0, offset) + 1

    blank_rows = _blank_rows(columns, np.arange(line_count))
    if len(blank_rows) and len(positions) < width:
        # A row that is empty only in the columns asked for is still a row of data.
        unread_positions = sorted(set(range(width)).difference(positions))
        blank_rows = _blank_rows(_split_with_arrow(text, separator, width, unread_positions), blank_rows)
    if not len(blank_rows):
        return Body(columns, line_numbers)
    kept = np.delete(np.arange(line_count), blank_rows)
    return Body([cells.take(kept) for cells in columns], line_numbers[kept])


def split_irregular(rows: Iterable[Row], header: Row, positions: list[int]) -> Body:
    """The columns at `positions` of these rows. A row whose cells may have shifted is refused.

    The rows are written again as regular CSV for Arrow, which takes far less memory than lists of strings.
    """
    width = len(header.cells)
    named_width = max(position for position, name in enumerate(header.cells) if name) + 1
    regular_text = io.StringIO()
    writer = csv.writer(regular_text, lineterminator="\n")
    line_numbers = []
    first_row = None
    for row in rows:
        cells = row.cells
        if first_row is None:
            first_row = row
        if len(cells) < named_width or any(cells[width:]):
            raise _ragged_row_error(row, header, named_width)
        # Spare separators are harmless on every row; on some rows only, they may mean shifted cells.
        if max(len(cells), width) != max(len(first_row.cells), width):
            longer_row = row if len(cells) > len(first_row.cells) else first_row
            raise _ragged_row_error(longer_row, header, named_width)
        writer.writerow([cells[position] if position < len(cells) else "" for position in positions])
        line_numbers.append(row.number)
    if not line_numbers:
        raise InputError(f"It has no rows of data under the column names on line {header.number}.")
    text = pa.py_buffer(regular_text.getvalue().encode())
    columns = _split_with_arrow(text, ",", len(positions), range(len(positions)), multiline=True)
    return Body(columns, np.array(line_numbers, dtype=np.int64))


def row_texts(data: bytes, line_numbers: NDArray[np.int64]) -> pa.Array:
    """The text from the start of each of these lines to that of the next, without a copy."""
    characters = np.frombuffer(data, np.uint8)
    later_line_starts = [
        np.flatnonzero(characters[start : start + _SCAN_BYTES] == ord("\n")) + (start + 1)
        for start in range(0, len(characters), _SCAN_BYTES)
    ]
    row_starts = np.concatenate([[0], *later_line_starts])[line_numbers - 1]
    offsets = np.append(row_starts, len(data)).astype(np.int64)
    return pa.LargeStringArray.from_buffers(len(line_numbers), pa.py_buffer(offsets), pa.py_buffer(data))


def is_empty(cells: pa.Array) -> NDArray[np.bool_]:
    """Which cells hold nothing but padding."""
    return np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), ""))


def _blank_rows(columns: list[pa.Array], rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Those of `rows` that are empty in every column."""
    for cells in columns:
        rows = rows[is_empty(cells.take(rows))]
    return rows


def _ragged_row_error(row: Row, header: Row, named_width: int) -> InputError:
    noun = "cells" if len(row.cells) > 1 else "cell"
    return InputError(
        f"Line {row.number} has {len(row.cells)} {noun} ({listed(row.cells, 4)}), "
        f"but the column names on line {header.number} call for {named_width}. Quote any cell that holds the "
        "separator, add any cell left out, or delete the line if it is a note."
    )


def _split_with_arrow(
    text: pa.Buffer, separator: str, width: int, positions: Iterable[int], *, multiline: bool = False
) -> list[pa.Array]:
    """The columns at `positions`, as text: Arrow's own guesses at types know nothing of decimal commas or codes."""
    all_names = [str(position) for position in range(width)]
    wanted_names = [str(position) for position in positions]
    table = arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(column_names=all_names, block_size=_BLOCK_BYTES),
        # Empty lines are kept, so that a row's position gives its line.
        arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=multiline),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(wanted_names, pa.string()), include_columns=wanted_names, check_utf8=False
        ),
    )
    return [column.combine_chunks() for column in table.columns]
