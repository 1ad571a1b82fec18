"""Finding the character that separates a text file's cells.

Each usual separator is tried on the first lines. To count characters would not do: a file of semicolons and decimal
commas may well have more commas.
"""

import csv
import io
import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

from fastmatch.data.tables.numerals import is_number
from fastmatch.files.header import Row, count_requested_names, sample_rows
from fastmatch.files.names import check_column_count
from fastmatch.files.options import ReadOptions
from fastmatch.limits import MOST_FILE_COLUMNS

# On a tie the earlier wins: commas also turn up inside numbers and names.
_SEPARATORS = "\t;,|"
# Excel's first line `sep=;`, which may name a tab or any printable ASCII but the quote. Saving the file again may have
# quoted the line, or padded it with separators.
_DECLARATION = re.compile(rb'\s*"?sep=([\t -!#-~])"?[ \t;,]*\n', re.IGNORECASE)
_QUOTED_TEXT = re.compile('"[^"]*"')
_BYTES_PER_CELL = 4  # a guess, to size the sample and bound the work before any line is split


class _Merit(NamedTuple):
    """How well a separator splits the first lines. Merits are compared field by field."""

    requested_names: int  # the most that one row holds
    regularity: int  # the longest run of rows that it splits, plus the most rows that it splits alike; or 0


def find_separator(data: bytes, options: ReadOptions) -> tuple[str, bytes]:
    """The separator, and the text with any `sep=;` line made blank, so that later lines keep their numbers."""
    declaration = _DECLARATION.match(data)
    if declaration:
        blank_lines = b"\n" * declaration[0].count(b"\n")
        return declaration[1].decode(), blank_lines + data[declaration.end() :]

    filled_lines = filter(bytes.strip, io.BytesIO(data))
    lines = [line.decode() for line in sample_rows(filled_lines, lambda line: len(line) // _BYTES_PER_CELL)]
    for line in lines:
        if len(line) > MOST_FILE_COLUMNS:  # refuse too many columns before the cost of splitting them
            unquoted = _QUOTED_TEXT.sub("", line)
            check_column_count(max(unquoted.count(separator) for separator in _SEPARATORS) + 1)
    merits = {separator: _merit(lines, separator, options) for separator in _SEPARATORS}
    best = max(merits, key=lambda separator: merits[separator])
    if _is_split_by_spaces(lines, best, merits[best], options):
        return " ", data
    return best, data


def _merit(lines: list[str], separator: str, options: ReadOptions) -> _Merit:
    rows = [Row(0, cells) for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    requested_names = max(count_requested_names(rows, options), default=0)
    widths = [len(row.cells) for row in rows]
    split_runs = [len(list(run)) for is_split, run in groupby(width > 1 for width in widths) if is_split]
    longest_run = max(split_runs, default=0)
    # A lone line that splits is a label with a comma in it, unless it is the header.
    if longest_run == 0 or (longest_run == 1 and widths[0] <= 1):
        return _Merit(requested_names, regularity=0)
    first_split_row = next(row for row in rows if len(row.cells) > 1)
    if is_number(separator.join(first_split_row.cells)):  # one column of numbers like 1,5
        return _Merit(requested_names, regularity=0)
    rows_alike = max(Counter(width for width in widths if width > 1).values())
    return _Merit(requested_names, regularity=longest_run + rows_alike)


def _is_split_by_spaces(lines: list[str], rival: str, rival_merit: _Merit, options: ReadOptions) -> bool:
    """Whether spaces separate the cells, and not the best of the usual separators.

    Spaces also turn up inside names and labels, so they need more proof. They must split out more of the names asked
    for, or else split every row alike and give quoted names or two columns with numbers. One such column is not enough,
    or "10 mg" under "daily dose" would be two cells.
    """
    if not lines or (rival_merit.regularity and rival in lines[0]):
        return False
    if max(line.count(" ") for line in lines) > _BYTES_PER_CELL * MOST_FILE_COLUMNS:
        return False
    header, *rows = csv.reader((line.strip() for line in lines), delimiter=" ", skipinitialspace=True)
    (requested_names,) = count_requested_names([Row(0, header)], options)
    if requested_names or rival_merit.requested_names:
        return requested_names > rival_merit.requested_names
    widths = {len(row) for row in rows}
    if len(header) <= 1 or widths not in ({len(header)}, {len(header) + 1}):  # the extra cell is R's row name
        return False
    columns_with_numbers = sum(any(map(is_number, column)) for column in zip(*rows, strict=True))
    return columns_with_numbers > 1 or lines[0].startswith('"')
