"""From the bytes of a CSV file, or of another with one separator between its cells, to a frame."""

import re

import pandas as pd
import pyarrow.compute as pc

from fastmatch.data.tables.numerals import is_number
from fastmatch.data.tables.spelling import named_like_identifier
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.files.cells import to_frame
from fastmatch.files.grid import Grid
from fastmatch.files.header import Row, find_header, sample_rows
from fastmatch.files.names import ChosenColumn, choose_columns
from fastmatch.files.options import ReadOptions, spell_option
from fastmatch.files.plain.body import is_empty, row_texts, split_irregular, split_regular
from fastmatch.files.plain.decoding import to_utf8
from fastmatch.files.plain.records import long_cells_allowed, read_records
from fastmatch.files.plain.separator import find_separator
from fastmatch.files.summaries.removal import without_summaries

# How HTML and XML start, and JSON with {" or [{". Any < or [ would be too loose: columns are called <65 and [kg].
_MARKUP = re.compile(rb"\s*(<(!doctype|html|table|\?xml)|\[?\s*\{\s*\")", re.IGNORECASE)
_NAME_THE_CODE_PAGE = f"name its code page with {spell_option('encoding', 'cp1250')}, 'cp1251', 'cp932' or the like"


def read_delimited(data: bytes, options: ReadOptions) -> pd.DataFrame:
    options.refuse_unused("a text file", "sheet")
    data, guessed_characters = to_utf8(data, options.encoding)
    if _MARKUP.match(data):
        raise InputError("It holds HTML, XML or JSON. Save the table as CSV or as an Excel workbook.")
    with long_cells_allowed():
        separator, data = find_separator(data, options)
        grid = _to_grid(data, separator, guessed_characters, options)
    if guessed_characters:
        _warn_of_guessed_code_page(grid, guessed_characters, options)
    return to_frame(without_summaries(grid, row_texts(data, grid.row_numbers), separator, options), options)


def _to_grid(data: bytes, separator: str, guessed_characters: str, options: ReadOptions) -> Grid:
    """Find the header in the first records, and split the body under it into the chosen columns."""
    first_records = list(sample_rows(read_records(data, separator, options), lambda record: len(record.row.cells)))
    first_rows = [record.row for record in first_records]
    place = find_header(first_rows, options, "line")
    first_data_rows = first_rows[place.last + 1 :]
    body_offset = first_records[place.last].end

    header = first_rows[place.names]
    if _has_row_names(header, first_data_rows, options, quoted=data.startswith(b'"', body_offset)):
        header = Row(header.number, ["", *header.cells])
    chosen = _choose_columns(header, guessed_characters, options)
    positions = [column.position for column in chosen]

    body = split_regular(data, body_offset, separator, len(header.cells), positions)
    if body is None:
        header_end = first_rows[place.last].number
        data_rows = (record.row for record in read_records(data, separator, options) if record.row.number > header_end)
        body = split_irregular(data_rows, header, positions)

    # A separator at the end of each line makes a column with no name and no values, which nobody meant.
    cells = {
        column: column_cells
        for column, column_cells in zip(chosen, body.columns, strict=True)
        if header.cells[column.position] or options.columns or not is_empty(column_cells).all()
    }
    return Grid(
        cells=cells,
        row_numbers=body.line_numbers,
        row_noun="line",
        sample=[row.cells for row in first_data_rows],
        separator=separator,
    )


def _has_row_names(header: Row, rows: list[Row], options: ReadOptions, *, quoted: bool) -> bool:
    """Whether the rows start with a cell that the header skips, as R's write.table writes its row names.

    A wrong yes would put every column under its neighbour's name, while a wrong no only gets the file refused. So every
    row must be one cell longer than the header, and the first cells must be distinct words or whole numbers. R quotes
    them by default; if they are not `quoted`, the answer comes with a warning.
    """
    one_cell_longer = {len(row.cells) for row in rows} == {len(header.cells) + 1}
    if not one_cell_longer or not any(row.cells[-1] for row in rows):  # an empty last cell is a spare separator
        return False
    row_names = {row.cells[0] for row in rows}
    if len(rows) < 2 or len(row_names) < len(rows):
        return False
    if any(is_number(name) and not name.isdigit() for name in row_names):
        return False
    if quoted:
        return True
    # Under a first name such as "id", distinct first cells are that column, and it is some later name that is lacking.
    if len(header.cells) < 2 or named_like_identifier(header.cells[0]):
        return False
    message = (
        f"Line {header.number} has one name fewer than the rows have cells, so the first cell of each row is taken "
        "as its row name, as R writes them. If it is another column that lacks a name, add it."
    )
    options.warnings.append(Diagnostic("row-names-assumed", message))
    return True


def _choose_columns(header: Row, guessed_characters: str, options: ReadOptions) -> list[ChosenColumn]:
    """`choose_columns`, whose refusal also points to the encoding if a guess at it may have garbled the names."""
    try:
        return choose_columns(header.cells, options)
    except InputError as error:
        if set(guessed_characters).isdisjoint("".join(header.cells)):
            raise
        raise InputError(f"{error} The file is not UTF-8: if the names are garbled, {_NAME_THE_CODE_PAGE}.") from error


def _warn_of_guessed_code_page(grid: Grid, guessed_characters: str, options: ReadOptions) -> None:
    """Warn once if a guessed character reaches the result. One in a title or an unread column does no harm."""
    any_guessed = f"[{guessed_characters}]"  # none is ASCII, so none needs escaping
    for column, cells in grid.cells.items():
        is_affected = pc.match_substring_regex(pc.utf8_trim_whitespace(cells), any_guessed)
        if pc.any(is_affected).as_py():
            example = grid.describe_first(column, is_affected)
        elif options.columns is None and not set(guessed_characters).isdisjoint(column.name):
            example = f"One column is named {column.name!r}"
        else:
            continue
        message = (
            f"The file is not UTF-8 and was read as Western European. {example}. If that is right, "
            f"{spell_option('encoding', 'cp1252')} says so; if not, {_NAME_THE_CODE_PAGE}."
        )
        options.warnings.append(Diagnostic("encoding-guessed", message))
        return
