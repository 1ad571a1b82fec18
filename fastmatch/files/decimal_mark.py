"""Deciding whether a column's numbers have a decimal point or a decimal comma.

The wrong choice makes 1,234 a thousand times too large or too small, and nothing later would notice. So the mark is
taken from the first of these that settles it, and the file is refused if none does:

1. the option `decimal`;
2. the column itself, since 1,5 and 1.234,5 are numbers under one mark only;
3. the file's other columns, and its separator.
"""

import pyarrow as pa
import pyarrow.compute as pc

from fastmatch.data.tables import numerals
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.files.grid import Grid
from fastmatch.files.names import ChosenColumn
from fastmatch.files.options import ReadOptions, spell_option

# A text column draws a warning if at least this share of its cells are numbers. A lower share would also warn of codes,
# some of which happen to be digits; a higher one would miss the stray word in a short column.
_LEAST_SHARE_OF_NUMBERS = 0.8


def find_decimal_mark(cells: pa.Array, grid: Grid, column: ChosenColumn, options: ReadOptions) -> str | None:
    """The column's decimal mark, or None if there is no mark under which all its cells are numbers."""
    marks = numerals.possible_marks(cells)
    if not marks:
        _warn_of_stray_word(cells, grid, column, options)
        return None
    if options.decimal is not None:
        if options.decimal not in marks:
            is_unreadable = pc.invert(numerals.are_numbers(cells, options.decimal))
            raise InputError(
                f"{grid.describe_first(column, is_unreadable)}, which is no number with "
                f"{spell_option('decimal', options.decimal)}. "
                f"Leave that out, or name the column in {spell_option('text')}."
            )
        return options.decimal

    has_comma = pc.match_substring(cells, ",")
    if marks == [","] and "." in grid.proven_marks and pc.any(has_comma).as_py():
        # In a file of decimal points, 1,2 is more likely the answers 1 and 2 to a question with several choices.
        message = (
            f"{grid.describe_first(column, has_comma)}, read with a decimal comma though other columns have a decimal "
            f"point. If these are lists or codes, name the column in {spell_option('text')}."
        )
        options.warnings.append(Diagnostic("mixed-decimal-marks", message))
    if len(marks) == 1:
        return marks[0]

    has_mark = pc.or_(has_comma, pc.match_substring(cells, "."))
    if not pc.any(has_mark).as_py():
        return "."  # whole numbers read the same either way
    mark = _mark_of_file(grid, column_has_comma=pc.any(has_comma).as_py())
    if mark is None:
        raise InputError(
            f"{grid.describe_first(column, has_mark)}, where the mark could set apart decimals or thousands. "
            f"Give the decimal mark: {spell_option('decimal', '.')} or {spell_option('decimal', ',')}."
        )
    return mark


def _mark_of_file(grid: Grid, *, column_has_comma: bool) -> str | None:
    """What the rest of the file says about a column of values like 1,234 or 1.234, or None if it leaves them in doubt.

    Programs write 1.234 for a number with three decimals all the time, so to ask for proof of that reading would refuse
    many ordinary files. Proof is needed only where there is a sign of decimal commas. Semicolons are such a sign, since
    spreadsheets separate with them in the countries where the comma is taken.
    """
    proven = grid.proven_marks
    if column_has_comma or grid.separator == ";":
        return next(iter(proven)) if len(proven) == 1 else None
    if grid.separator != "," and proven == {","}:
        return None
    return "."


def _warn_of_stray_word(cells: pa.Array, grid: Grid, column: ChosenColumn, options: ReadOptions) -> None:
    """Warn if one word has turned a column of values like 1,5 into text.

    Plain numbers such as 1.5 need no warning here: the analysis still sees that they are numbers, and names the word.
    """
    readings = (numerals.are_numbers(cells, mark) for mark in ".,")
    is_number = max(readings, key=lambda mask: pc.sum(mask).as_py())
    share_of_numbers = pc.mean(pc.cast(is_number, pa.int8())).as_py()
    if share_of_numbers >= _LEAST_SHARE_OF_NUMBERS and numerals.plain_floats(cells.filter(is_number)) is None:
        message = (
            f"{grid.describe_first(column, pc.invert(is_number))} among numbers, so it is read as text. "
            f"Correct the cell, or list it in {spell_option('missing_values')}."
        )
        options.warnings.append(Diagnostic("word-among-numbers", message))
