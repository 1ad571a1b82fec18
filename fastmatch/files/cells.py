"""Giving a type to each column of a text file or a sheet.

A column is numbers only if every cell is a number or marks a missing value. One stray word keeps the whole column as
text, unchanged: to make such cells missing would drop units without the user's knowing.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastmatch.data.tables import numerals
from fastmatch.files import codes
from fastmatch.files.decimal_mark import find_decimal_mark
from fastmatch.files.grid import Grid
from fastmatch.files.names import ChosenColumn
from fastmatch.files.options import ReadOptions
from fastmatch.files.precision import EXACT_INTEGER_LIMIT, with_gaps
from fastmatch.files.typed import as_stored
from fastmatch.files.words import from_words, mask_words, trimmed

_WRITTEN_INTEGER = r"^[+-]?[0-9]+(\.0*)?$"  # a cell such as 1e20 was meant as a float


def to_frame(grid: Grid, options: ReadOptions) -> pd.DataFrame:
    return pd.DataFrame({column.name: _typed_column(grid, column, options) for column in grid.cells}, copy=False)


def integers_if_whole(values: NDArray[np.floating]) -> pd.Series:
    """Integers if every value is whole, since many formats cannot tell 12 from 12.0, and otherwise the floats."""
    all_whole = (np.abs(values) < EXACT_INTEGER_LIMIT).all() and (values == np.trunc(values)).all()
    return pd.Series(values.astype(np.int64) if all_whole else values, copy=False)


def _typed_column(grid: Grid, column: ChosenColumn, options: ReadOptions) -> pd.Series:
    cells = grid.cells[column]
    if column.as_text:
        return from_words(trimmed(cells, options), column, options)
    # Most columns of most files are plain numbers, which need no tidying.
    floats = None if options.missing_values else numerals.plain_floats(cells)
    if floats is None:
        cells = trimmed(cells, options)
    numbers = _as_numbers(cells, floats, grid, column, options)
    if numbers is None:
        return from_words(cells, column, options)
    if options.copy_to is not None:
        return _for_copying(cells, numbers, options)
    if options.is_label(column.name):
        return codes.as_labels(cells, numbers, column, options)
    codes.warn_of_merged_codes(cells, numbers, column, options)
    return numbers


def _for_copying(cells: pa.Array, numbers: pd.Series, options: ReadOptions) -> pd.Series:
    """A column of numbers as a copy of the file should have it.

    Codes keep their spelling. In CSV so do plain numbers, while those with a decimal comma or with their thousands set
    apart are written as programs read them.
    """
    cells = pc.if_else(numbers.isna().to_numpy(), pa.scalar(None, cells.type), cells)
    if options.copy_to == "csv":
        floats = numerals.plain_floats(cells)
        if floats is not None and np.array_equal(floats, numbers.astype(np.float64), equal_nan=True):
            return as_stored(cells)
    if codes.starts_like_a_code(cells) or codes.distinct_codes(cells, numbers):
        return as_stored(cells)
    return numbers


def _as_numbers(
    cells: pa.Array, floats: pa.Array | None, grid: Grid, column: ChosenColumn, options: ReadOptions
) -> pd.Series | None:
    """The column as numbers, or None if it is not one of numbers.

    `floats` is the cells read with a decimal point, if they are already known to be plain numbers.
    """
    # A workbook may store some cells of a column as numbers and others as text. Only the text has to be parsed.
    stored = grid.stored_numbers.get(column)
    text = cells if stored is None else pc.if_else(pc.is_null(stored), cells, pa.scalar(None, cells.type))

    if floats is None:
        text = mask_words(text, list(numerals.MISSING_LIKE), any_case=True)
        first_cells = numerals.first_present(text)
        if first_cells and not any(map(numerals.is_number, first_cells)):
            return None
        floats = numerals.plain_floats(text)

    if floats is None or _has_doubtful_point(text, grid, options):
        text = numerals.in_ascii(text)
        mark = find_decimal_mark(text, grid, column, options)
        if mark is None:
            return None
        if floats is None or mark == ",":
            text = numerals.made_plain(text, mark)
            floats = pc.cast(text, pa.float64())

    if stored is not None:
        floats = pc.if_else(pc.is_null(cells), pa.scalar(None, pa.float64()), pc.coalesce(stored, floats))
    values = floats.to_numpy(zero_copy_only=False, writable=True)
    if (np.abs(values) >= EXACT_INTEGER_LIMIT).any():
        # A sheet's stored numbers join its text, since people may type only the long identifiers as text.
        written = text if stored is None else pc.if_else(pc.is_null(stored), text, cells)
        if pc.all(pc.match_substring_regex(written, _WRITTEN_INTEGER)).as_py():
            return _long_integers(written, options)
    values[np.isin(values, options.missing_numbers)] = np.nan
    return integers_if_whole(values)


def _has_doubtful_point(cells: pa.Array, grid: Grid, options: ReadOptions) -> bool:
    """Whether plain numbers such as 1.234 could have a point that sets apart thousands."""
    point_is_certain = options.decimal == "." or (options.decimal is None and grid.separator == ",")
    return not point_is_certain and bool(pc.any(pc.match_substring(cells, ".")).as_py())


def _long_integers(cells: pa.Array, options: ReadOptions) -> pd.Series | None:
    """Identifiers that floats would merge, as exact integers; or None, to leave them text, if 64 bits are too few."""
    digits = pc.replace_substring_regex(cells, r"^\+|\.0*$", "")
    try:
        integers = pc.cast(mask_words(digits, list(map(str, options.missing_integers))), pa.int64())
    except pa.ArrowInvalid:
        return None
    return with_gaps(integers) if integers.null_count else integers.to_pandas().copy()
