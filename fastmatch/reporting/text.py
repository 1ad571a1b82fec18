"""Tables and summaries, as aligned text for a terminal and as escaped HTML for a notebook or a page.

A *summary* is what a result prints: a title, some labelled lines such as "Estimator: ...", captioned tables, and more
labelled lines. Both forms of a table are made from the same cells, so they show the same digits.
"""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from fastmatch.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

# A table that prints without the import of pandas. Each column is a list of text or an array of floats.
Columns = dict[str, list[str] | Array]

# These HTML classes stop a notebook from reading $...$ in a user's label as mathematics.
NOT_MATHS = "tex2jax_ignore mathjax_ignore"

_PAGE_WIDTH = 100  # characters, at which labelled lines wrap; tables never wrap
_COLUMN_GAP = "  "
_SMALLEST_P_VALUE = 1e-4  # that four decimals can show
# A column whose largest number lies outside this range is written with exponents, which are then the shorter form.
_SMALLEST_PLAIN_NUMBER = 1e-4
_LARGEST_PLAIN_NUMBER = 1e12
# Entries below this share of the largest ask for no more decimals. Rounding errors would otherwise widen the column.
_NEGLIGIBLE_SHARE = 1e-4
_WIDE_RATIO = 100  # from here on, four digits of a column's largest number are under two decimals


class Figures(str):
    """Numbers that are already written as text, and are to be aligned as numbers."""


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Captioned tables between labelled lines, shown as text or, in a notebook, as HTML.

    Users' pickles name this class and its fields, so they keep their names.

    Attributes:
        title: the first line.
        above: the label and the text of each line before the tables.
        below: the same for the lines after them.
    """

    title: str
    above: Sequence[tuple[str, str]]
    _tables: Sequence[tuple[str, Columns | pd.DataFrame]]
    below: Sequence[tuple[str, str]]

    @cached_property
    def tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Each table's caption, and the table as a pandas frame."""
        return [(caption, as_frame(table)) for caption, table in self._tables]

    def __repr__(self) -> str:
        longest_label = max((len(label) for label, _ in (*self.above, *self.below)), default=0)
        indent = longest_label + len(": ")
        head = [printable(self.title), *(_text_line(label, text, indent) for label, text in self.above)]
        tables = [[printable(caption), text_table(table)] for caption, table in self._tables]
        foot = [_text_line(label, text, indent) for label, text in self.below]
        paragraphs = ["\n".join(line for line in lines if line) for lines in (head, *tables, foot)]
        return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)

    def _repr_html_(self) -> str:
        heading = f"<p><strong>{escape(self.title)}</strong></p>"
        tables = "".join(f"<p>{escape(caption)}</p>{html_table(table)}" for caption, table in self.tables)
        return f'<div class="{NOT_MATHS}">{heading}{_html_lines(self.above)}{tables}{_html_lines(self.below)}</div>'


def _text_line(label: str, text: str, indent: int) -> str:
    """A labelled line, wrapped so that all its text starts at the column `indent`."""
    return textwrap.fill(
        printable(text),
        _PAGE_WIDTH,
        initial_indent=f"{label}:".ljust(indent),
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _html_lines(lines: Sequence[tuple[str, str]]) -> str:
    content = "<br>".join(f"<strong>{escape(label)}:</strong> {escape(text)}" for label, text in lines)
    return f"<p>{content}</p>" if content else ""


def printable(value: object) -> str:
    """The value as text on one line. Control characters are spelt out, so that a label cannot steer a terminal."""
    return "".join(repr(char)[1:-1] if unicodedata.category(char) == "Cc" else char for char in str(value))


def as_frame(table: Columns | pd.DataFrame) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(table) if isinstance(table, dict) else table


class _TextColumn(NamedTuple):
    """One column of a table, with every cell written out."""

    heading: str
    cells: list[str]
    numeric: bool  # numbers are aligned to the right, and text to the left
    spanner: str = ""  # a second heading above it, which neighbouring columns share


def text_table(table: Columns | pd.DataFrame) -> str:
    """Every row and column of a table, aligned. The index is shown unless it only numbers the rows."""
    columns = _text_columns(table)
    has_spanners = any(column.spanner for column in columns)
    blocks = []  # the lines of each run of columns under one spanner
    for spanner, spanned in groupby(columns, lambda column: column.spanner):
        padded = [_padded([column.heading, *column.cells], align_right=column.numeric) for column in spanned]
        lines = [_COLUMN_GAP.join(row) for row in zip(*padded, strict=True)]
        if has_spanners:
            lines.insert(0, f" {spanner} ".center(_screen_width(lines[0]), "-") if spanner else "")
        blocks.append(_padded(lines, align_right=False))
    return "\n".join(_COLUMN_GAP.join(row).rstrip() for row in zip(*blocks, strict=True))


def html_table(frame: pd.DataFrame) -> str:
    """The same cells as `text_table` shows, escaped, in an HTML table."""
    columns = _text_columns(frame)
    head = _html_row("th", columns, [column.heading for column in columns])
    if any(column.spanner for column in columns):
        head = _html_spanners(columns) + head
    body = "\n".join(_html_row("td", columns, [column.cells[row] for column in columns]) for row in range(len(frame)))
    return f'<table class="{NOT_MATHS}"><thead>{head}</thead><tbody>{body}</tbody></table>'


def _html_row(tag: str, columns: Sequence[_TextColumn], texts: Sequence[str]) -> str:
    cells = []
    for column, text in zip(columns, texts, strict=True):
        side = "right" if column.numeric else "left"
        cells.append(f'<{tag} style="text-align:{side}">{escape(text)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _html_spanners(columns: Sequence[_TextColumn]) -> str:
    cells = [
        f'<th colspan="{len(list(spanned))}" style="text-align:center">{escape(spanner)}</th>'
        for spanner, spanned in groupby(column.spanner for column in columns)
    ]
    return f"<tr>{''.join(cells)}</tr>"


def _padded(cells: Sequence[str], *, align_right: bool) -> list[str]:
    """The cells, each filled with spaces to the width of the widest."""
    widths = [_screen_width(cell) for cell in cells]
    widest = max(widths)
    gaps = [" " * (widest - width) for width in widths]
    return [gap + cell if align_right else cell + gap for cell, gap in zip(cells, gaps, strict=True)]


def _screen_width(text: str) -> int:
    """The places that text takes on a terminal: none for a combining accent, and two for a wide character like 薬."""
    return sum(
        2 if unicodedata.east_asian_width(char) in ("W", "F") else 1 for char in text if not unicodedata.combining(char)
    )


def _text_columns(table: Columns | pd.DataFrame) -> list[_TextColumn]:
    if isinstance(table, dict):
        return [_plain_column(name, values) for name, values in table.items()]
    has_spanners = table.columns.nlevels == 2
    return _index_columns(table) + [_frame_column(label, values, has_spanners) for label, values in table.items()]


def _plain_column(name: str, values: list[str] | Array) -> _TextColumn:
    if isinstance(values, list):
        are_figures = any(isinstance(value, Figures) for value in values)
        return _TextColumn(name, [printable(value) for value in values], numeric=are_figures)
    return _TextColumn(name, _float_cells(name, values.tolist()), numeric=True)


def _index_columns(frame: pd.DataFrame) -> list[_TextColumn]:
    """A column for each level of the index, or none if the index only numbers the rows."""
    import pandas as pd

    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return []
    columns = []
    for level, name in enumerate(frame.index.names):
        labels = [printable(label) for label in frame.index.get_level_values(level)]
        columns.append(_TextColumn("" if name is None else printable(name), labels, numeric=False))
    return columns


def _frame_column(label: Hashable, values: pd.Series, has_spanner: bool) -> _TextColumn:
    """A column of a pandas frame. If it has a spanner, its label is the pair of the spanner and its own heading."""
    spanner, heading = label if has_spanner and isinstance(label, tuple) else ("", label)
    kind = values.dtype.kind
    if kind == "f":
        cells = _float_cells(label, values.to_numpy(dtype=float, na_value=math.nan).tolist())
    elif kind in "iu":
        cells = [f"{value:,}" for value in values]
    else:
        cells = [printable(value) for value in values]
    numeric = kind in "fiu" or any(isinstance(value, Figures) for value in values)
    return _TextColumn(printable(heading), cells, numeric=numeric, spanner=printable(spanner))


def _float_cells(label: Hashable, numbers: list[float]) -> list[str]:
    if label == "p_value":
        return ["<0.0001" if p_value < _SMALLEST_P_VALUE else f"{p_value:.4f}" for p_value in numbers]
    return decimals(numbers)


def decimals(numbers: Sequence[float]) -> list[str]:
    """A column of numbers with the same decimals: enough for three digits of the median and four of the largest."""
    sizes = sorted(abs(number) for number in numbers if number and math.isfinite(number))
    if not sizes:
        return [f"{number + 0.0:g}" for number in numbers]  # adding zero turns −0 into 0
    largest = sizes[-1]
    if not _SMALLEST_PLAIN_NUMBER <= largest < _LARGEST_PLAIN_NUMBER:
        return [f"{number:.3e}" for number in numbers]
    median = sizes[(len(sizes) - 1) // 2]
    typical = max(median, largest * _NEGLIGIBLE_SHARE)
    places = max(decimal_places(largest, digits=4), decimal_places(typical, digits=3))
    if largest >= _WIDE_RATIO and min(numbers) >= 0 and 1 / _WIDE_RATIO < sizes[0] < 10:
        # The limits of ratios can be huge, and those near 1 must still show on which side of it they lie.
        places = max(places, 2)
    return [f"{number:,.{places}f}" for number in numbers]


def decimal_places(size: float, *, digits: int) -> int:
    """The decimals that show this many significant digits of a positive number."""
    return max(0, digits - 1 - math.floor(math.log10(size)))
