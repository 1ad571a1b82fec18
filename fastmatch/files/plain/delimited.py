"""CSV, TSV and their kin."""

import csv
import io
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from fastmatch.data.tables.numerals import is_number
from fastmatch.data.tables.spelling import named_like_identifier
from fastmatch.errors import InputError, listed
from fastmatch.files.cells import Grid, to_frame
from fastmatch.files.header import Row, find_header, first_few
from fastmatch.files.names import Chosen, choose
from fastmatch.files.plain.decoding import to_utf8
from fastmatch.files.plain.records import find_separator, long_cells_allowed, records
from fastmatch.files.request import Request, option
from fastmatch.files.summaries import without_summaries

_BLOCK_BYTES = 1 << 22
_LINE_OF_SPACES = re.compile(rb"\n +(?=\n)")
_MARKUP = re.compile(rb"\s*(<(!doctype|html|table|\?xml)|\[?\s*\{\s*\")", re.IGNORECASE)
_NAME_THE_CODE_PAGE = f"name its code page with {option('encoding', 'cp1250')}, 'cp1251', 'cp932' or the like"

_Cells = tuple[list[pa.Array], NDArray[np.int64]]


def read_delimited(data: bytes, request: Request) -> pd.DataFrame:
    request.refuse_options("a text file", "sheet")
    data, guessed = to_utf8(data, request.encoding)
    if _MARKUP.match(data):
        raise InputError("It holds HTML, XML or JSON. Save the table as CSV or as an Excel workbook.")
    with long_cells_allowed():
        separator, data = find_separator(data, request)
        start = list(first_few(records(data, separator, request), lambda record: len(record[0].cells)))
        rows = [row for row, _ in start]
        at, last = find_header(rows, request, "line")
        header, offset = (
            _with_row_names(rows[at], rows[last + 1 :], data.startswith(b'"', start[last][1]), request),
            start[last][1],
        )
        chosen = _choose(header, guessed, request)
        positions = [column.position for column in chosen]
        arrays, lines = _regular_rows(data, offset, separator, len(header.cells), positions) or _any_rows(
            (row for row, _ in records(data, separator, request) if row.number > rows[last].number), header, positions
        )
    cells = {
        column: array
        for column, array in zip(chosen, arrays, strict=True)
        if header.cells[column.position] or request.columns or not _empty(array).all()
    }
    grid = Grid(cells, lines, "line", [row.cells for row in rows[last + 1 :]], separator)
    if guessed:
        _question_code_page(grid, guessed, request)
    return to_frame(without_summaries(grid, _text_of_rows(data, lines), separator, request), request)


def _text_of_rows(data: bytes, lines: NDArray[np.int64]) -> pa.Array:
    """The text from the start of each of these lines to that of the next, without a copy."""
    text, step = np.frombuffer(data, np.uint8), 1 << 20
    ends = [np.flatnonzero(text[at : at + step] == ord("\n")) + (at + 1) for at in range(0, len(text), step)]
    offsets = np.append(np.concatenate([[0], *ends])[lines - 1], len(data)).astype(np.int64)
    return pa.LargeStringArray.from_buffers(len(lines), pa.py_buffer(offsets), pa.py_buffer(data))


def _with_row_names(header: Row, rows: list[Row], quoted: bool, request: Request) -> Row:
    """R's write.table gives its first column, of row names, no name at all."""
    if {len(row.cells) for row in rows} != {len(header.cells) + 1} or not any(row.cells[-1] for row in rows):
        return header
    names = {row.cells[0] for row in rows}
    if len(names) < max(len(rows), 2) or any(is_number(name) and not name.isdigit() for name in names):
        return header
    if not quoted:
        if len(header.cells) < 2 or named_like_identifier(header.cells[0]):
            return header
        request.warnings.append(
            f"Line {header.number} has one name fewer than the rows have cells, so the first cell of each row is taken "
            "as its row name, as R writes them. If it is another column that lacks a name, add it."
        )
    return Row(header.number, ["", *header.cells])


def _choose(header: Row, guessed: str, request: Request) -> list[Chosen]:
    try:
        return choose(header.cells, request)
    except InputError as error:
        if set(guessed).isdisjoint("".join(header.cells)):
            raise
        raise InputError(f"{error} The file is not UTF-8: if the names are garbled, {_NAME_THE_CODE_PAGE}.") from error


def _regular_rows(data: bytes, offset: int, separator: str, width: int, positions: list[int]) -> _Cells | None:
    """The fast way, or None unless each line is one row of the header's width."""
    if separator == " ":
        if b"  " in data or b"\n " in data or b" \n" in data:
            return None
    elif data.find(b" ", offset) >= 0:
        # To Arrow, a quote after padding is part of the cell, and a line of spaces is a row that is too short.
        if b' "' in data and re.search(b'[\n%b] +"' % re.escape(separator.encode()), data):
            return None
        if _LINE_OF_SPACES.search(data):
            data = data[:offset] + _LINE_OF_SPACES.sub(b"\n", data[offset - 1 :])[1:]
    body = pa.py_buffer(data)[offset:]
    try:
        arrays = _split(body, separator, width, positions)
    except pa.ArrowInvalid:
        return None
    count = data.count(b"\n", offset) + (not data.endswith(b"\n"))
    if len(arrays[0]) != count:
        return None
    lines = np.arange(count, dtype=np.int64) + data.count(b"\n", 0, offset) + 1
    blank = _blank_rows(arrays, np.arange(count))
    # A row that is empty only in the columns asked for is still a row of data.
    if len(blank) and (others := sorted(set(range(width)).difference(positions))):
        blank = _blank_rows(_split(body, separator, width, others), blank)
    if not len(blank):
        return arrays, lines
    kept = np.delete(np.arange(count), blank)
    return [array.take(kept) for array in arrays], lines[kept]


def _any_rows(rows: Iterable[Row], header: Row, positions: list[int]) -> _Cells:
    """The careful way: write the rows again as regular CSV, which takes far less memory than lists of strings."""
    named = max(at for at, name in enumerate(header.cells) if name) + 1
    width = len(header.cells)
    regular, lines = io.StringIO(), []
    writer = csv.writer(regular, lineterminator="\n")
    first = None
    for row in rows:
        number, cells = row
        first = first or row
        if len(cells) < named or any(cells[width:]):
            raise _ragged(row, header, named)
        # Spare separators are harmless on every row; on some rows only, they may mean shifted cells.
        if max(len(cells), width) != max(len(first.cells), width):
            raise _ragged(max(row, first, key=lambda row: len(row.cells)), header, named)
        writer.writerow([cells[at] if at < len(cells) else "" for at in positions])
        lines.append(number)
    if not lines:
        raise InputError(f"It has no rows of data under the column names on line {header.number}.")
    body = pa.py_buffer(regular.getvalue().encode())
    arrays = _split(body, ",", len(positions), range(len(positions)), multiline=True)
    return arrays, np.array(lines, dtype=np.int64)


def _ragged(row: Row, header: Row, named: int) -> InputError:
    return InputError(
        f"Line {row.number} has {len(row.cells)} cell{'s' * (len(row.cells) > 1)} ({listed(row.cells, 4)}), "
        f"but the column names on line {header.number} call for {named}. Quote any cell that holds the separator, "
        "add any cell left out, or delete the line if it is a note."
    )


def _split(
    body: pa.Buffer, separator: str, width: int, positions: Iterable[int], *, multiline: bool = False
) -> list[pa.Array]:
    wanted = [str(at) for at in positions]
    table = arrow_csv.read_csv(
        pa.BufferReader(body),
        arrow_csv.ReadOptions(column_names=[str(at) for at in range(width)], block_size=_BLOCK_BYTES),
        arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=multiline),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted, check_utf8=False
        ),
    )
    return [column.combine_chunks() for column in table.columns]


def _empty(cells: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), ""))


def _blank_rows(arrays: list[pa.Array], rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Those of `rows` that are empty in every array."""
    for array in arrays:
        rows = rows[_empty(array.take(rows))]
    return rows


def _question_code_page(grid: Grid, guessed: str, request: Request) -> None:
    for column, cells in grid.cells.items():
        affected = pc.match_substring_regex(pc.utf8_trim_whitespace(cells), f"[{guessed}]")
        if pc.any(affected).as_py():
            example = grid.first(column, affected)
        elif request.columns is None and not set(guessed).isdisjoint(column.name):
            example = f"One column is named {column.name!r}"
        else:
            continue
        request.warnings.append(
            f"The file is not UTF-8 and was read as Western European. {example}. If that is right, "
            f"{option('encoding', 'cp1252')} says so; if not, {_NAME_THE_CODE_PAGE}."
        )
        return
