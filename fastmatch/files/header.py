"""Finding the row of column names under titles and notes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median_high
from typing import NamedTuple, TypeVar

from fastmatch.data.tables.numerals import MISSING_LIKE, is_number
from fastmatch.errors import InputError, listed
from fastmatch.files.names import folded
from fastmatch.files.request import Request, option

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000
_Item = TypeVar("_Item")


class Row(NamedTuple):
    """A row that is not blank, with its cells trimmed and its number as an editor shows it."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def names_found(rows: Sequence[Row], request: Request) -> list[int]:
    """How many of the columns asked for each row names."""
    asked = {folded(name) for name in request.columns or ()}
    return [len(asked.intersection(map(folded, row.cells))) if asked else 0 for row in rows]


def first_few(rows: Iterable[_Item], size: Callable[[_Item], int]) -> Iterator[_Item]:
    """Enough rows to show the layout: fewer, if they are long. `size` counts cells."""
    seen = 0
    for count, row in enumerate(rows, 1):
        yield row
        seen += size(row)
        if count == _SAMPLE_ROWS or (count >= 5 and seen > _SAMPLE_CELLS):
            return


def find_header(rows: Sequence[Row], request: Request, unit: str) -> tuple[int, int]:
    """Which of the first rows holds the column names, and which is the last above the data.

    `unit` is what messages call a row.
    """
    if not rows:
        raise InputError("It is empty.")
    if qualtrics := _qualtrics_rows(rows):
        return 0, qualtrics - 1
    at = _by_shape(rows)
    found = names_found(rows, request)
    if found[at] < max(found):
        at = found.index(max(found))
    if not found[at]:
        _question_numbers_as_names(rows[at], request, unit)
    header = rows[at]
    for row in rows[:at]:
        if len(row.filled) > max(1, len(header.filled) / 2) and any(map(is_number, row.cells)):
            request.warnings.append(
                f"The column names are on {unit} {header.number}, so {unit} {row.number} "
                f"({listed(row.filled, 4)}) was left out with all else above them. If it is data, move it below."
            )
            break
    _question_units(rows[at + 1 :], request, unit)
    return at, at


def _qualtrics_rows(rows: Sequence[Row]) -> int:
    """Qualtrics puts each question's text under its name, and in text files a row of identifiers under that."""
    for at, row in enumerate(rows[1:3], 1):
        if all(cell.startswith('{"ImportId"') for cell in row.filled):
            return at + 1
    labelled = set(zip(rows[0].cells, rows[1].cells, strict=False)) if len(rows) > 1 else set()
    return 2 if labelled & {("StartDate", "Start Date"), ("ResponseId", "Response ID"), ("V1", "ResponseID")} else 0


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in MISSING_LIKE


def _by_shape(rows: Sequence[Row]) -> int:
    """The fullest row above the first full row of data; in a table without numbers, the first wide row."""
    sizes = [len(row.filled) for row in rows]
    usual = median_high(sizes)
    # R and pandas leave the first name empty, above their row labels.
    wide = [at for at, row in enumerate(rows) if 2 * sizes[at] + (not row.cells[0]) > usual]
    data = next((at for at in wide if sizes[at] >= usual and any(map(_is_value, rows[at].cells))), None)
    above = [at for at in wide if data is not None and at < data]
    if not above:
        return wide[0]
    fullest = max(above, key=sizes.__getitem__)
    # A row of data, not of names, shares a label with the rows below it.
    repeats = any(
        a and a == b for row in rows[fullest + 1 :] for a, b in zip(rows[fullest].cells, row.cells, strict=False)
    )
    return above[0] if repeats else fullest


def _question_numbers_as_names(row: Row, request: Request, unit: str) -> None:
    numbers = [cell for cell in row.cells if is_number(cell)]
    if not numbers:
        return
    message = (
        f"The column names should be on {unit} {row.number}, but it holds numbers: {listed(row.filled, 4)}. "
        f"If it is data, add a row of names above it; if these are names, ask for them with {option('columns')}."
    )
    if len(numbers) == len(row.filled) or not all(map(str.isdigit, numbers)):
        raise InputError(message)
    request.warnings.append(message)


def _question_units(rows: Sequence[Row], request: Request, unit: str) -> None:
    if len(rows) < 3:
        return
    columns = zip(*(row.cells for row in rows), strict=False)
    tops = [top for top, *rest in columns if any(map(is_number, rest)) and all(_is_value(c) for c in rest if c)]
    words = [top for top in tops if top]
    if len(words) > 1 and not any(map(_is_value, words)):
        request.warnings.append(
            f"The first {unit} of data, {unit} {rows[0].number}, has words above columns of numbers "
            f"({listed(words, 4)}), so these are read as text. If it gives units or descriptions, delete it."
        )
