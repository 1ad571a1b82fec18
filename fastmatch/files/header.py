"""Finding the *header*, the row of column names, under titles and notes.

The surest sign is a row that holds the names the user asked for. Otherwise the shape of the first rows decides: a title
fills few cells, the header fills about as many as the data do, and the data have numbers.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median_high
from typing import NamedTuple, TypeVar

from fastmatch.data.tables.numerals import MISSING_LIKE, is_number
from fastmatch.data.tables.unicode import folded
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.files.options import ReadOptions, spell_option

# The layout is judged from a sample of the first rows, which are split in Python. A larger sample would see past a
# longer preamble, and slow the reading of every file. Very wide rows end it early, but not before it can hold a header
# and data.
_MOST_SAMPLE_ROWS = 200
_MOST_SAMPLE_CELLS = 200_000
_LEAST_SAMPLE_ROWS = 5

# A column's name in the first row of a Qualtrics export, and its text in the second. V1 is from older exports.
_QUALTRICS_NAMES_AND_TEXTS = {("StartDate", "Start Date"), ("ResponseId", "Response ID"), ("V1", "ResponseID")}
_QUALTRICS_IDENTIFIER = '{"ImportId"'

_AnyRow = TypeVar("_AnyRow")


class Row(NamedTuple):
    """A row that is not blank, with its cells trimmed and its number as an editor shows it."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class HeaderPlace(NamedTuple):
    """Two positions among the sampled rows."""

    names: int  # the row of column names
    last: int  # the last row above the data: the same one, unless the header has several


def sample_rows(rows: Iterable[_AnyRow], count_cells: Callable[[_AnyRow], int]) -> Iterator[_AnyRow]:
    """Enough of the first rows to show the layout: fewer, if they are long."""
    cells_seen = 0
    for rows_seen, row in enumerate(rows, 1):
        yield row
        cells_seen += count_cells(row)
        if rows_seen == _MOST_SAMPLE_ROWS or (rows_seen >= _LEAST_SAMPLE_ROWS and cells_seen > _MOST_SAMPLE_CELLS):
            return


def count_requested_names(rows: Sequence[Row], options: ReadOptions) -> list[int]:
    """For each row, how many of the columns asked for it names."""
    requested = {folded(name) for name in options.columns or ()}
    if not requested:
        return [0] * len(rows)
    return [len(requested.intersection(map(folded, row.cells))) for row in rows]


def find_header(rows: Sequence[Row], options: ReadOptions, row_noun: str) -> HeaderPlace:
    """Where the header is among a table's first rows. `row_noun` is what messages call a row."""
    if not rows:
        raise InputError("It is empty.")
    qualtrics_rows = _count_qualtrics_rows(rows)
    if qualtrics_rows:
        return HeaderPlace(names=0, last=qualtrics_rows - 1)

    position = _header_by_shape(rows)
    name_counts = count_requested_names(rows, options)
    if name_counts[position] < max(name_counts):
        position = name_counts.index(max(name_counts))
    if not name_counts[position]:
        _check_numbers_as_names(rows[position], options, row_noun)
    _warn_of_data_above(rows[position], rows[:position], options, row_noun)
    _warn_of_row_of_units(rows[position + 1 :], options, row_noun)
    return HeaderPlace(names=position, last=position)


def _count_qualtrics_rows(rows: Sequence[Row]) -> int:
    """How many rows the header of a Qualtrics export has, or 0 if this is none.

    Qualtrics puts each question's text under its name, and in text files a row of identifiers under that. These rows
    are skipped in silence, so only Qualtrics' own wording counts as a sign of them.
    """
    for position, row in enumerate(rows[1:3], 1):
        if all(cell.startswith(_QUALTRICS_IDENTIFIER) for cell in row.filled):
            return position + 1
    if len(rows) > 1 and _QUALTRICS_NAMES_AND_TEXTS.intersection(zip(rows[0].cells, rows[1].cells, strict=False)):
        return 2
    return 0


def _is_numeric_value(cell: str) -> bool:
    """Whether a column of numbers could hold this cell."""
    return is_number(cell) or cell.lower() in MISSING_LIKE


def _header_by_shape(rows: Sequence[Row]) -> int:
    """The position of the fullest wide row above the first full row of data; without numbers, of the first wide row.

    A row is *wide* if it fills over half as many cells as the median row. To ask for more would pass over a header with
    unnamed columns; to ask for less would take "Exported, 2020-01-01" for one. The fullest is chosen because a row of
    group names, above the real ones, has gaps.
    """
    sizes = [len(row.filled) for row in rows]
    usual_size = median_high(sizes)
    wide = []
    for position, row in enumerate(rows):
        # R and pandas leave the first name empty, above their row labels, so that gap breaks a tie.
        if 2 * sizes[position] > usual_size or (2 * sizes[position] == usual_size and not row.cells[0]):
            wide.append(position)

    for first_data in wide:
        if sizes[first_data] >= usual_size and any(map(_is_numeric_value, rows[first_data].cells)):
            break
    else:
        return wide[0]
    above_data = [position for position in wide if position < first_data]
    if not above_data:
        return wide[0]
    fullest = max(above_data, key=lambda position: sizes[position])
    # The fullest row may be data that happens to have no number. Then its labels turn up again below it.
    return above_data[0] if _shares_a_label(rows[fullest], rows[fullest + 1 :]) else fullest


def _shares_a_label(row: Row, later_rows: Sequence[Row]) -> bool:
    """Whether some cell of `row` is repeated further down its column."""
    return any(
        cell and cell == later_cell
        for later_row in later_rows
        for cell, later_cell in zip(row.cells, later_row.cells, strict=False)
    )


def _check_numbers_as_names(header: Row, options: ReadOptions, row_noun: str) -> None:
    """A header with numbers may be the first unit of a file that has no header, and that unit would be lost.

    Whole numbers beside words are often real names, such as years, so they draw only a warning. A row of nothing but
    numbers, or with a number such as 1.5, is refused.
    """
    numbers = [cell for cell in header.cells if is_number(cell)]
    if all(map(str.isalpha, numbers)):  # none, or only inf, which is also what economists call inflation
        return
    message = (
        f"The column names should be on {row_noun} {header.number}, but it holds numbers: {listed(header.filled, 4)}. "
        f"If it is data, add a row of names above it; if these are names, ask for them with {spell_option('columns')}."
    )
    if len(numbers) == len(header.filled) or not all(map(str.isdigit, numbers)):
        raise InputError(message)
    options.warnings.append(Diagnostic("numbers-as-column-names", message))


def _warn_of_data_above(header: Row, skipped_rows: Sequence[Row], options: ReadOptions, row_noun: str) -> None:
    """Warn of the first skipped row that has a number and fills several cells, over half as many as the header.

    Narrower rows are details of the export, such as "Rows, 450", and to warn of those would be a false alarm.
    """
    for row in skipped_rows:
        if len(row.filled) > max(1, len(header.filled) / 2) and any(map(is_number, row.cells)):
            message = (
                f"The column names are on {row_noun} {header.number}, so {row_noun} {row.number} "
                f"({listed(row.filled, 4)}) was left out with all else above them. If it is data, move it below."
            )
            options.warnings.append(Diagnostic("data-above-column-names", message))
            return


def _warn_of_row_of_units(data_rows: Sequence[Row], options: ReadOptions, row_noun: str) -> None:
    """Warn if the first row of data has words, such as kg and cm, atop all its columns of numbers.

    It takes two such words and two rows below them: a single word is more likely one unit's stray cell. The row is kept
    all the same, since it could be a unit.
    """
    if len(data_rows) < 3:
        return
    words = []
    for top, *below in zip(*(row.cells for row in data_rows), strict=False):
        if top and any(map(is_number, below)) and all(_is_numeric_value(cell) for cell in below if cell):
            words.append(top)
    if len(words) > 1 and not any(map(_is_numeric_value, words)):
        message = (
            f"The first {row_noun} of data, {row_noun} {data_rows[0].number}, has words above columns of numbers "
            f"({listed(words, 4)}), so these are read as text. If it gives units or descriptions, delete it."
        )
        options.warnings.append(Diagnostic("words-above-numbers", message))
