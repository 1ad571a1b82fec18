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
from fastmatch.diagnostics import Diagnostic
from fastmatch.files.decimal_mark import find_decimal_mark
from fastmatch.files.grid import Grid
from fastmatch.files.names import ChosenColumn
from fastmatch.files.options import ReadOptions, spell_option
from fastmatch.files.words import from_words, mask_words, trimmed

_EXACT_INTEGER_LIMIT = 2.0**53  # from here on, one float stands for several integers


def to_frame(grid: Grid, options: ReadOptions) -> pd.DataFrame:
    return pd.DataFrame({column.name: _typed_column(grid, column, options) for column in grid.cells}, copy=False)


def integers_if_whole(values: NDArray[np.float64]) -> pd.Series:
    """Integers if every value is whole, since many formats cannot tell 12 from 12.0, and otherwise the floats."""
    all_whole = (np.abs(values) < _EXACT_INTEGER_LIMIT).all() and (values == np.trunc(values)).all()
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
    return from_words(cells, column, options) if numbers is None else numbers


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
    values[np.isin(values, options.missing_numbers)] = np.nan
    if stored is None and (np.abs(values) >= _EXACT_INTEGER_LIMIT).any() and _all_written_as_integers(text):
        return _long_integers(text, np.isnan(values))
    _warn_of_merged_codes(text, column, options)
    return integers_if_whole(values)


def _has_doubtful_point(cells: pa.Array, grid: Grid, options: ReadOptions) -> bool:
    """Whether plain numbers such as 1.234 could have a point that sets apart thousands."""
    point_is_certain = options.decimal == "." or (options.decimal is None and grid.separator == ",")
    return not point_is_certain and bool(pc.any(pc.match_substring(cells, ".")).as_py())


def _warn_of_merged_codes(cells: pa.Array, column: ChosenColumn, options: ReadOptions) -> None:
    """Warn if two codes, such as 01 and 1, become one number. Leading zeros that merge nothing do no harm."""
    if not all(map(str.isdigit, numerals.first_present(cells))) or not _has_leading_zero(cells):
        return
    spelling_of_number: dict[str, str] = {}
    for code in filter(str.isdigit, pc.unique(cells).drop_null().to_pylist()):
        earlier_code = spelling_of_number.setdefault(code.lstrip("0"), code)
        if earlier_code != code:
            message = (
                f"Column {column.name!r} has both {earlier_code!r} and {code!r}, which are read as the same number. "
                f"If they are different codes, pass {spell_option('text', [column.name])}."
            )
            options.warnings.append(Diagnostic("codes-merged-as-numbers", message))
            return


def _has_leading_zero(cells: pa.Array) -> bool:
    is_padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
    return bool(pc.any(is_padded).as_py())


def _all_written_as_integers(cells: pa.Array) -> bool:
    """Whether every cell is bare digits, perhaps negative. A cell such as 1e20 was meant as a float."""
    return bool(pc.all(pc.match_substring_regex(cells, "^-?[0-9]+$")).as_py())


def _long_integers(cells: pa.Array, missing: NDArray[np.bool_]) -> pd.Series | None:
    """Identifiers that floats would merge, as exact integers; or None, to leave them text, if 64 bits are too few."""
    try:
        integers = pc.cast(cells, pa.int64()).fill_null(0).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None
    return pd.Series(pd.arrays.IntegerArray(integers, missing) if missing.any() else integers)
