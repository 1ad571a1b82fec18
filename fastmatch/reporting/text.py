"""Tables as aligned text and as escaped HTML."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

_PAGE_WIDTH = 100
NOT_MATHS = "tex2jax_ignore mathjax_ignore"  # classes that stop a notebook from reading $...$ in a label as maths
Columns = dict[str, Any]  # lists of text and arrays of floats: a table that prints without importing pandas


def as_frame(table: Columns | pd.DataFrame) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(table) if isinstance(table, dict) else table


class Figures(str):
    """Numbers already written as text, to be aligned as numbers."""


class _Column(NamedTuple):
    cells: list[str]  # the heading first
    numeric: bool
    spanner: str = ""  # a heading over several columns


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Captioned tables between labelled lines, shown as text or, in a notebook, as HTML."""

    title: str
    above: Sequence[tuple[str, str]]
    _tables: Sequence[tuple[str, Columns | pd.DataFrame]]
    below: Sequence[tuple[str, str]]

    @cached_property
    def tables(self) -> list[tuple[str, pd.DataFrame]]:
        return [(caption, as_frame(table)) for caption, table in self._tables]

    def __repr__(self) -> str:
        indent = max((len(label) for label, _ in (*self.above, *self.below)), default=0) + 2
        blocks = [
            [printable(self.title), *(_text_line(*line, indent) for line in self.above)],
            *([printable(caption), text_table(table)] for caption, table in self._tables),
            [_text_line(*line, indent) for line in self.below],
        ]
        return "\n\n".join(filter(None, ("\n".join(filter(None, block)) for block in blocks)))

    def _repr_html_(self) -> str:
        heading = f"<p><strong>{escape(self.title)}</strong></p>"
        tables = "".join(f"<p>{escape(caption)}</p>{html_table(table)}" for caption, table in self.tables)
        return f'<div class="{NOT_MATHS}">{heading}{_html_lines(self.above)}{tables}{_html_lines(self.below)}</div>'


def text_table(frame: Columns | pd.DataFrame) -> str:
    """Every row and column, aligned. The index is shown unless it only numbers the rows."""
    columns, groups = _columns(frame), []
    for spanner, members in groupby(columns, lambda column: column.spanner):
        lines = ["  ".join(row) for row in zip(*(_padded(own.cells, own.numeric) for own in members), strict=True)]
        if any(column.spanner for column in columns):
            lines.insert(0, spanner and f" {spanner} ".center(_width(lines[0]), "-"))
        groups.append(_padded(lines, False))
    return "\n".join("  ".join(row).rstrip() for row in zip(*groups, strict=True))


def html_table(frame: pd.DataFrame) -> str:
    """The same cells as `text_table`, escaped."""
    columns = _columns(frame)

    def row(position: int, tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if numeric else "left"}">{escape(cells[position])}</{tag}>'
            for cells, numeric, _ in columns
        )
        return f"<tr>{''.join(cells)}</tr>"

    head, spanners = row(0, "th"), [column.spanner for column in columns]
    if any(spanners):
        spans = (
            f'<th colspan="{len(list(members))}" style="text-align:center">{escape(spanner)}</th>'
            for spanner, members in groupby(spanners)
        )
        head = f"<tr>{''.join(spans)}</tr>{head}"
    body = "\n".join(row(position + 1, "td") for position in range(len(frame)))
    return f'<table class="{NOT_MATHS}"><thead>{head}</thead><tbody>{body}</tbody></table>'


def _padded(cells: Sequence[str], to_the_right: bool) -> list[str]:
    width = max(map(_width, cells))
    gaps = [" " * (width - _width(cell)) for cell in cells]
    return [gap + cell if to_the_right else cell + gap for cell, gap in zip(cells, gaps, strict=True)]


def printable(value: object) -> str:
    """Text on one line, with control characters spelt out."""
    return "".join(repr(char)[1:-1] if unicodedata.category(char) == "Cc" else char for char in str(value))


def _text_line(label: str, text: str, indent: int) -> str:
    return textwrap.fill(
        printable(text),
        _PAGE_WIDTH,
        initial_indent=f"{label}:".ljust(indent),
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _html_lines(lines: Sequence[tuple[str, str]]) -> str:
    shown = "<br>".join(f"<strong>{escape(label)}:</strong> {escape(text)}" for label, text in lines)
    return f"<p>{shown}</p>" if shown else ""


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _columns(frame: Columns | pd.DataFrame) -> list[_Column]:
    if isinstance(frame, dict):
        return [
            _Column([name, *map(printable, values)], False)
            if isinstance(values, list)
            else _Column([name, *_figures(name, values.tolist())], True)
            for name, values in frame.items()
        ]
    import pandas as pd

    columns = []
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        for depth, name in enumerate(frame.index.names):
            labels = ["" if name is None else name, *frame.index.get_level_values(depth)]
            columns.append(_Column([printable(label) for label in labels], numeric=False))
    for heading, values in frame.items():
        spanner, name = heading if frame.columns.nlevels == 2 else ("", heading)
        if values.dtype.kind == "f":
            cells = _figures(heading, values.to_numpy(dtype=float, na_value=math.nan).tolist())
        else:
            cells = [f"{value:,}" if values.dtype.kind in "iu" else printable(value) for value in values]
        numeric = values.dtype.kind in "fiu" or any(isinstance(value, Figures) for value in values)
        columns.append(_Column([printable(name), *cells], numeric, printable(spanner)))
    return columns


def _figures(heading: Any, numbers: list[float]) -> list[str]:
    return list(map(_p_value, numbers)) if heading == "p_value" else decimals(numbers)


def _p_value(number: float) -> str:
    return "<0.0001" if number < 1e-4 else f"{number:.4f}"


def decimals(numbers: Sequence[Any]) -> list[str]:
    """The same decimals down a column: enough for three digits of a typical entry, and for four of the largest."""
    sizes = sorted(abs(number) for number in numbers if number and math.isfinite(number))
    if not sizes:
        return [f"{number + 0.0:g}" for number in numbers]
    largest, typical = sizes[-1], max(sizes[(len(sizes) - 1) // 2], sizes[-1] * 1e-4)
    if not 1e-4 <= largest < 1e12:
        return [f"{number:.3e}" for number in numbers]
    places = max(0, 3 - math.floor(math.log10(largest)), 2 - math.floor(math.log10(typical)))
    return [f"{number:,.{places}f}" for number in numbers]
