"""Tables as aligned text and as escaped HTML."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

_PAGE_WIDTH = 100


class _Column(NamedTuple):
    cells: list[str]  # the heading first
    numeric: bool


class Summary(NamedTuple):
    """A printed result: one table, between labelled lines."""

    title: str
    above: Sequence[tuple[str, str]]
    caption: str
    table: pd.DataFrame
    below: Sequence[tuple[str, str]]

    def text(self) -> str:
        indent = max((len(label) for label, _ in (*self.above, *self.below)), default=0) + 2
        blocks = [
            [printable(self.title), *(_text_line(*line, indent) for line in self.above)],
            [printable(self.caption), text_table(self.table)],
            [_text_line(*line, indent) for line in self.below],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        heading = f"<p><strong>{escape(self.title)}</strong></p>"
        table = f"<p>{escape(self.caption)}</p>{html_table(self.table)}"
        return f"<div>{heading}{_html_lines(self.above)}{table}{_html_lines(self.below)}</div>"


def text_table(frame: pd.DataFrame) -> str:
    """Every row and column, aligned. The index is shown unless it only numbers the rows."""
    padded = []
    for cells, numeric in _columns(frame):
        width = max(map(_width, cells))
        gaps = [" " * (width - _width(cell)) for cell in cells]
        padded.append([gap + cell if numeric else cell + gap for cell, gap in zip(cells, gaps, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def html_table(frame: pd.DataFrame) -> str:
    """The same cells as `text_table`, escaped."""
    columns = _columns(frame)

    def row(position: int, tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if numeric else "left"}">{escape(cells[position])}</{tag}>'
            for cells, numeric in columns
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(row(position + 1, "td") for position in range(len(frame)))
    # The classes stop a notebook from reading $...$ in a label as maths.
    return f'<table class="tex2jax_ignore mathjax_ignore"><thead>{row(0, "th")}</thead><tbody>{body}</tbody></table>'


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
    return f'<p class="tex2jax_ignore mathjax_ignore">{shown}</p>' if shown else ""


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _columns(frame: pd.DataFrame) -> list[_Column]:
    import pandas as pd

    columns = []
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        for depth, name in enumerate(frame.index.names):
            labels = ["" if name is None else name, *frame.index.get_level_values(depth)]
            columns.append(_Column([printable(label) for label in labels], numeric=False))
    for name, values in frame.items():
        if values.dtype.kind == "f":
            numbers = values.to_numpy(dtype=float, na_value=math.nan).tolist()
            cells = [_p_value(number) for number in numbers] if name == "p_value" else _decimals(numbers)
        else:
            cells = [printable(value) for value in values]
        columns.append(_Column([printable(name), *cells], values.dtype.kind in "fiu"))
    return columns


def _p_value(number: float) -> str:
    return "<0.0001" if number < 1e-4 else f"{number:.4f}"


def _decimals(numbers: Sequence[Any]) -> list[str]:
    """The same decimals down a column: enough for three digits of a typical entry, and for four of the largest."""
    sizes = sorted(abs(number) for number in numbers if number and math.isfinite(number))
    if not sizes:
        return [f"{number + 0.0:g}" for number in numbers]
    largest, typical = sizes[-1], max(sizes[(len(sizes) - 1) // 2], sizes[-1] * 1e-4)
    if not 1e-4 <= largest < 1e12:
        return [f"{number:.3e}" for number in numbers]
    places = max(0, 3 - math.floor(math.log10(largest)), 2 - math.floor(math.log10(typical)))
    return [f"{number:,.{places}f}" for number in numbers]
