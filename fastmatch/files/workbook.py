"""Excel and OpenDocument workbooks.

python-calamine gives a sheet's cells. From there on a sheet is read as a text file is, except that the cells which the
workbook stores as numbers keep their exact values.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastmatch.errors import InputError, listed
from fastmatch.files.cells import to_frame
from fastmatch.files.formats import import_reader
from fastmatch.files.grid import Grid
from fastmatch.files.header import Row, count_requested_names, find_header, sample_rows
from fastmatch.files.names import choose_columns, position_of
from fastmatch.files.options import ReadOptions, spell_option
from fastmatch.files.summaries.removal import without_summaries

_Sheet = list[list[object]]  # rows of cells: text, numbers, booleans, dates or durations


class _SheetMerit(NamedTuple):
    """How likely a sheet is to be the one wanted. Merits are compared field by field."""

    requested_names: int  # the most that one row holds
    has_table: bool  # two rows with several cells, which a column of notes lacks


def read_workbook(path: Path, options: ReadOptions) -> pd.DataFrame:
    options.refuse_unused("a workbook", "encoding")
    sheet = _sheet_with_table(_load_sheets(path, options), options)
    first_rows = _first_rows(sheet)
    place = find_header(first_rows, options, "row")
    header_end = first_rows[place.last].number
    row_numbers = [number for number, row in enumerate(sheet, 1) if number > header_end and any(map(_as_text, row))]
    body = [sheet[number - 1] for number in row_numbers]

    grid = _to_grid(first_rows[place.names], body, row_numbers, options)
    row_texts = pa.array(["\t".join(cell for cell in row if isinstance(cell, str)) for row in body], pa.large_string())
    return to_frame(without_summaries(grid, row_texts, "\t", options), options)


def _to_grid(header: Row, body: _Sheet, row_numbers: list[int], options: ReadOptions) -> Grid:
    # Only cells typed as text can show a decimal mark.
    sample = [[cell.strip() if isinstance(cell, str) else "" for cell in row] for row in sample_rows(body, len)]
    grid = Grid(cells={}, row_numbers=np.array(row_numbers, dtype=np.int64), row_noun="row", sample=sample)
    for column in choose_columns(header.cells, options):
        cells = [row[column.position] for row in body]
        texts = list(map(_as_text, cells))
        if not (header.cells[column.position] or options.columns or any(texts)):
            continue  # a margin: no name, no values, and not asked for
        grid.cells[column] = pa.array(texts, pa.string())
        # The exact type is tested, since a bool is also an int.
        floats = [float(cell) if type(cell) is float or type(cell) is int else None for cell in cells]
        numbers = pa.array(floats, pa.float64())
        if numbers.null_count < len(numbers):
            grid.stored_numbers[column] = numbers
    return grid


def _load_sheets(path: Path, options: ReadOptions) -> dict[str, _Sheet]:
    """The sheet asked for, or else every visible one, by name. If all are hidden, all are taken."""
    calamine = import_reader("python_calamine", "python-calamine", "a workbook")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        if options.sheet is not None:
            names = [names[position_of(options.sheet, names, "sheet")]]
        else:
            names = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible] or names
        # Empty rows at the top are kept, so that messages number the rows as the spreadsheet does.
        return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        raise InputError(
            f"It does not open as a workbook ({error}). If it is damaged or has a password, save it again."
        ) from error


def _sheet_with_table(sheets: dict[str, _Sheet], options: ReadOptions) -> _Sheet:
    """The only sheet with the columns asked for, or else the only one that is more than a column of notes.

    A tie is refused. To take the first or the largest sheet would silently analyse one wave or one site of several.
    """
    merits = {}
    for name, sheet in sheets.items():
        rows = _first_rows(sheet)
        if rows:
            merits[name] = _SheetMerit(
                requested_names=max(count_requested_names(rows, options)),
                has_table=sum(len(row.filled) > 1 for row in rows) > 1,
            )
    if not merits:
        raise InputError("It is empty." if options.sheet is None else f"Sheet {options.sheet!r} is empty.")
    best_merit = max(merits.values())
    best = [name for name, merit in merits.items() if merit == best_merit]
    if len(best) > 1:
        raise InputError(
            f"The sheets {listed(best)} all hold data. Choose one, as in {spell_option('sheet', best[0])}."
        )
    return sheets[best[0]]


def _first_rows(sheet: _Sheet) -> list[Row]:
    """A sample of the first rows that are not blank, as text."""
    rows = (Row(number, list(map(_as_text, cells))) for number, cells in enumerate(sheet, 1))
    return list(sample_rows((row for row in rows if any(row.cells)), lambda row: len(row.cells)))


def _as_text(cell: object) -> str:
    """A cell as a CSV of the sheet would hold it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, bool):
        return str(cell).upper()
    return str(cell).strip()
