"""Giving a type to each column of a text file or a sheet."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastmatch.data.tables import numerals
from fastmatch.errors import InputError
from fastmatch.files.labels import from_words, trimmed, without
from fastmatch.files.names import Chosen
from fastmatch.files.request import Request, option

_EXACT_INTEGERS = 2.0**53


@dataclass
class Grid:
    """The data rows of a table, as text."""

    cells: dict[Chosen, pa.Array]
    row_numbers: NDArray[np.int64]
    unit: str
    # The first rows, with unused columns too: they may show which decimal mark the file uses.
    sample: Sequence[Sequence[str]]
    separator: str | None = None
    # The cells that a workbook holds as numbers, to which no decimal mark applies.
    stored_numbers: dict[Chosen, pa.Array] = field(default_factory=dict)

    @cached_property
    def proven_marks(self) -> set[str]:
        """Each decimal mark that is the only reading of some column."""
        proven = set()
        for column in zip_longest(*self.sample, fillvalue=""):
            cells = without(pa.array(column, pa.string()), ["", *numerals.MISSING_LIKE], any_case=True)
            if len(marks := numerals.possible_marks(cells)) == 1:
                proven.add(marks[0])
        return proven

    def take(self, rows: NDArray[np.int64]) -> "Grid":
        cells, stored = (
            {column: own.take(rows) for column, own in each.items()} for each in (self.cells, self.stored_numbers)
        )
        left_out = set(np.delete(np.arange(len(self.row_numbers)), rows).tolist())
        sample = [row for at, row in enumerate(self.sample) if at not in left_out]
        return replace(self, cells=cells, row_numbers=self.row_numbers[rows], sample=sample, stored_numbers=stored)

    def first(self, column: Chosen, mask: pa.Array) -> str:
        """The first cell of a mask, for a message."""
        at = pc.index(mask, True).as_py()
        cell = self.cells[column][at].as_py().strip()
        return f"Column {column.name!r} has {cell!r} on {self.unit} {self.row_numbers[at]}"


def to_frame(grid: Grid, request: Request) -> pd.DataFrame:
    return pd.DataFrame({column.name: _typed(grid, column, request) for column in grid.cells}, copy=False)


def narrowed(values: NDArray[np.float64]) -> pd.Series:
    """Integers if every value is whole, since many formats cannot tell 12 from 12.0."""
    whole = (np.abs(values) < _EXACT_INTEGERS).all() and (values == np.trunc(values)).all()
    return pd.Series(values.astype(np.int64) if whole else values, copy=False)


def _typed(grid: Grid, column: Chosen, request: Request) -> pd.Series:
    cells = grid.cells[column]
    # Most columns of most files are plain numbers, which need no tidying.
    floats = None if column.as_text or request.missing_values else numerals.plain_floats(cells)
    if floats is None:
        cells = trimmed(cells, request)
    numbers = None if column.as_text else _numbers(cells, floats, grid, column, request)
    return from_words(cells, column, request) if numbers is None else numbers


def _numbers(
    cells: pa.Array, floats: pa.Array | None, grid: Grid, column: Chosen, request: Request
) -> pd.Series | None:
    """The column as numbers, or None if it is not one of numbers."""
    stored = grid.stored_numbers.get(column)
    written = cells if stored is None else pc.if_else(pc.is_null(stored), cells, pa.scalar(None, cells.type))
    if floats is None:
        written = without(written, list(numerals.MISSING_LIKE), any_case=True)
        if (first := numerals.probe(written)) and not any(map(numerals.is_number, first)):
            return None
        floats = numerals.plain_floats(written)
    point_is_certain = request.decimal == "." or (request.decimal is None and grid.separator == ",")
    if floats is None or (not point_is_certain and pc.any(pc.match_substring(written, ".")).as_py()):
        written = numerals.in_ascii(written)
        mark = _decimal_mark(written, grid, column, request)
        if mark is None:
            return None
        if floats is None or mark == ",":
            written = numerals.made_plain(written, mark)
            floats = pc.cast(written, pa.float64())
    if stored is not None:
        floats = pc.if_else(pc.is_null(cells), pa.scalar(None, pa.float64()), pc.coalesce(stored, floats))
    values = floats.to_numpy(zero_copy_only=False, writable=True)
    values[np.isin(values, request.missing_numbers)] = np.nan
    if stored is None and (np.abs(values) >= _EXACT_INTEGERS).any() and _all_integers(written):
        return _long_integers(written, np.isnan(values))
    _question_leading_zeros(written, column, request)
    return narrowed(values)


def _decimal_mark(cells: pa.Array, grid: Grid, column: Chosen, request: Request) -> str | None:
    """The column's decimal mark, or None if some cell is no number."""
    marks = numerals.possible_marks(cells)
    if not marks:
        _question_stray_word(cells, grid, column, request)
        return None
    if request.decimal is not None:
        if request.decimal not in marks:
            raise InputError(
                f"{grid.first(column, pc.invert(numerals.fits(cells, request.decimal)))}, which is no number with "
                f"{option('decimal', request.decimal)}. Leave that out, or name the column in {option('text')}."
            )
        return request.decimal
    has_comma = pc.match_substring(cells, ",")
    if marks == [","] and "." in grid.proven_marks and pc.any(has_comma).as_py():
        request.warnings.append(
            f"{grid.first(column, has_comma)}, read with a decimal comma though other columns have a decimal "
            f"point. If these are lists or codes, name the column in {option('text')}."
        )
    if len(marks) == 1:
        return marks[0]
    doubtful = pc.or_(has_comma, pc.match_substring(cells, "."))
    if not pc.any(doubtful).as_py():
        return "."
    if mark := _mark_of_file(grid, column_has_comma=pc.any(has_comma).as_py()):
        return mark
    raise InputError(
        f"{grid.first(column, doubtful)}, where the mark could set apart decimals or thousands. "
        f"Give the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    )


def _mark_of_file(grid: Grid, *, column_has_comma: bool) -> str | None:
    """What the rest of the file says about a column of values like 1,234 or 1.234."""
    proven = grid.proven_marks
    if column_has_comma or grid.separator == ";":
        return next(iter(proven)) if len(proven) == 1 else None
    return "." if grid.separator == "," or proven != {","} else None


def _question_stray_word(cells: pa.Array, grid: Grid, column: Chosen, request: Request) -> None:
    """Once it is text, a column of values like 1,5 no longer looks like numbers to whoever uses it."""
    fit = max((numerals.fits(cells, mark) for mark in ".,"), key=lambda mask: pc.sum(mask).as_py())
    if pc.mean(pc.cast(fit, pa.int8())).as_py() >= 0.8 and numerals.plain_floats(cells.filter(fit)) is None:
        request.warnings.append(
            f"{grid.first(column, pc.invert(fit))} among numbers, so it is read as text. "
            f"Correct the cell, or list it in {option('missing_values')}."
        )


def _question_leading_zeros(cells: pa.Array, column: Chosen, request: Request) -> None:
    if not all(map(str.isdigit, numerals.probe(cells))):
        return
    codes = [code for code in pc.unique(cells).drop_null().to_pylist() if code.isdigit()] if _padded(cells) else []
    spellings: dict[str, str] = {}
    for code in codes:
        if (other := spellings.setdefault(code.lstrip("0"), code)) != code:
            request.warnings.append(
                f"Column {column.name!r} has both {other!r} and {code!r}, which are read as the same number. "
                f"If they are different codes, pass {option('text', [column.name])}."
            )
            return


def _padded(cells: pa.Array) -> bool:
    return bool(pc.any(pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))).as_py())


def _all_integers(cells: pa.Array) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, "^-?[0-9]+$")).as_py())


def _long_integers(cells: pa.Array, missing: NDArray[np.bool_]) -> pd.Series | None:
    """Identifiers that floats would merge: exact if 64 bits hold them, and otherwise left as text."""
    try:
        integers = pc.cast(cells, pa.int64()).fill_null(0).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None
    return pd.Series(pd.arrays.IntegerArray(integers, missing) if missing.any() else integers)
