"""Excel and OpenDocument workbooks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastmatch.errors import InputError, listed
from fastmatch.files.cells import Grid, to_frame
from fastmatch.files.header import Row, find_header, first_few, names_found
from fastmatch.files.names import choose, position_of
from fastmatch.files.request import Request, option, optional_reader
from fastmatch.files.summaries import without_summaries

_Values = list[list[Any]]


def read_workbook(path: Path, request: Request) -> pd.DataFrame:
    request.refuse_options("a workbook", "encoding")
    values = _sheet_with_table(_load(path, request), request)
    start = _first_rows(values)
    at, last = find_header(start, request, "row")
    header = start[at]
    numbers = [n for n, row in enumerate(values, 1) if n > start[last].number and any(map(_as_text, row))]
    body = [values[number - 1] for number in numbers]
    sample = [[value.strip() if isinstance(value, str) else "" for value in row] for row in first_few(body, len)]
    grid = Grid({}, np.array(numbers, dtype=np.int64), "row", sample)
    for column in choose(header.cells, request):
        cells = [row[column.position] for row in body]
        words = list(map(_as_text, cells))
        if not (header.cells[column.position] or request.columns or any(words)):
            continue
        grid.cells[column] = pa.array(words, pa.string())
        stored = pa.array([float(cell) if type(cell) in (int, float) else None for cell in cells], pa.float64())
        if stored.null_count < len(stored):
            grid.stored_numbers[column] = stored
    lines = pa.array(["\t".join(value for value in row if isinstance(value, str)) for row in body], pa.large_string())
    return to_frame(without_summaries(grid, lines, "\t", request), request)


def _load(path: Path, request: Request) -> dict[str, _Values]:
    """The sheet asked for, or else every visible one."""
    calamine = optional_reader("python_calamine", "python-calamine", "a workbook")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        if request.sheet is not None:
            names = [names[position_of(request.sheet, names, "sheet")]]
        else:
            names = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible] or names
        return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        raise InputError(
            f"It does not open as a workbook ({error}). If it is damaged or has a password, save it again."
        ) from error


def _sheet_with_table(sheets: dict[str, _Values], request: Request) -> _Values:
    """The only sheet with the columns asked for, or else the only one that is more than a column of notes."""
    starts = {name: rows for name, values in sheets.items() if (rows := _first_rows(values))}
    if not starts:
        raise InputError("It is empty." if request.sheet is None else f"Sheet {request.sheet!r} is empty.")
    merit = {
        name: (max(names_found(rows, request)), sum(len(row.filled) > 1 for row in rows) > 1)
        for name, rows in starts.items()
    }
    best = [name for name in merit if merit[name] == max(merit.values())]
    if len(best) > 1:
        raise InputError(f"The sheets {listed(best)} all hold data. Choose one, as in {option('sheet', best[0])}.")
    return sheets[best[0]]


def _first_rows(values: _Values) -> list[Row]:
    rows: Iterator[Row] = (Row(number, list(map(_as_text, row))) for number, row in enumerate(values, 1))
    return list(first_few((row for row in rows if any(row.cells)), lambda row: len(row.cells)))


def _as_text(value: object) -> str:
    """A cell as a CSV of the sheet would hold it."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).upper() if isinstance(value, bool) else str(value).strip()
