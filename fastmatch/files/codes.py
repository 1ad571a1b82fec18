"""Codes that look like numbers, in a text file or a sheet.

As amounts, 250.10 and 250.1 are the same, and so are 007 and 7. As diagnoses or sites they differ. Only a column's role
says which is meant. Where the role is known to be a label, such spellings are kept apart. Otherwise the column is read
as numbers, with a warning.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastmatch.data.tables import numerals
from fastmatch.diagnostics import Diagnostic
from fastmatch.files.names import ChosenColumn
from fastmatch.files.options import ReadOptions, spell_option

# A column of unknown role is searched for 250.10 beside 250.1 in this many rows. Codes recur, so they show early; more
# rows would slow the reading of every column of measurements.
_ROWS_SEARCHED = 5_000
_PADDED_DECIMALS = r"\.[0-9]+0$"
_START_OF_A_CODE = r"^(0[0-9]|\+)"  # as in 007 and +44


def merged_spellings(cells: pa.Array, numbers: pd.Series) -> list[str]:
    """Two cells that are spelt differently but were read as one of the `numbers`, or none if there are no such two."""
    is_first_of_spelling = ~pd.Series(cells.dictionary_encode().indices).duplicated()
    spelt_numbers = numbers[is_first_of_spelling].dropna()
    repeated = spelt_numbers[spelt_numbers.duplicated()]
    if repeated.empty:
        return []
    rows = spelt_numbers.index[spelt_numbers == repeated.iloc[0]]
    return list(cells.take(rows[:2].to_numpy()).to_pylist())


def distinct_codes(cells: pa.Array, numbers: pd.Series) -> list[str]:
    """`merged_spellings`, except that in a column of whole numbers 1.0 is the same code as 1.

    Programs write whole numbers in both ways, so a file that was joined from two exports may have both.
    """
    if (numbers.dropna() % 1 == 0).all():
        cells = pc.replace_substring_regex(cells, r"[.,]0$", "")
    return merged_spellings(cells, numbers)


def starts_like_a_code(cells: pa.Array) -> bool:
    """Whether some cell has a leading zero or a plus, which a number would lose."""
    return bool(pc.any(pc.match_substring_regex(cells, _START_OF_A_CODE)).as_py())


def as_labels(cells: pa.Array, numbers: pd.Series, column: ChosenColumn, options: ReadOptions) -> pd.Series:
    """A column of labels as its numbers, or as its text if the numbers would merge two codes."""
    codes = distinct_codes(cells, numbers)
    if not codes:
        _warn_of_merging(merged_spellings(cells, numbers), column, options)
        return numbers
    message = (
        f"Column {column.name!r} has both {codes[0]!r} and {codes[1]!r}, which are kept apart as two labels. "
        f"If they are one, spell them alike. If they are two, {spell_option('text', [column.name])} says so."
    )
    options.warnings.append(Diagnostic("codes-kept-apart", message))
    return cells.to_pandas().mask(numbers.isna())


def warn_of_merged_codes(cells: pa.Array, numbers: pd.Series, column: ChosenColumn, options: ReadOptions) -> None:
    """Warn if two codes become one number. Padding with zeros that merges nothing does no harm."""
    if column.name in options.amounts:
        return
    if all(map(str.isdigit, numerals.first_present(cells))) and _has_leading_zero(cells):
        _warn_of_merging(merged_spellings(cells, numbers), column, options)
    elif options.labels is None and numbers.dtype.kind == "f":  # where the labels are known, the rest are amounts
        first_cells = cells[:_ROWS_SEARCHED]
        spellings = pc.unique(first_cells)
        if len(pc.unique(pc.utf8_rtrim(spellings, "0"))) < len(spellings):  # a quick test, which most columns fail
            is_padded = pc.match_substring_regex(first_cells, _PADDED_DECIMALS)
            first_numbers = numbers.iloc[:_ROWS_SEARCHED]
            padded_numbers = first_numbers[np.asarray(is_padded.fill_null(False))]
            candidates = first_numbers.where(first_numbers.isin(padded_numbers))
            _warn_of_merging(merged_spellings(first_cells, candidates), column, options)


def _warn_of_merging(spellings: list[str], column: ChosenColumn, options: ReadOptions) -> None:
    if spellings:
        message = (
            f"Column {column.name!r} has both {spellings[0]!r} and {spellings[1]!r}, which are read as the same "
            f"number. If they are different codes, pass {spell_option('text', [column.name])}."
        )
        options.warnings.append(Diagnostic("codes-merged-as-numbers", message))


def _has_leading_zero(cells: pa.Array) -> bool:
    is_padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
    return bool(pc.any(is_padded).as_py())
