"""A summary before it is laid out.

Subgroups and Survival each print the summaries of several Effects as one. The parts say what each table and line is
for, so that they can be combined without reading their words.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from fastmatch.reporting.text import Columns, Summary
from fastmatch.results.record import Analysis

if TYPE_CHECKING:
    import pandas as pd

CaptionedTable: TypeAlias = "tuple[str, Columns | pd.DataFrame]"


class Role(Enum):
    """What a line below the tables is for."""

    FINDING = auto()  # a statement about one result, such as a test, or why a table is absent
    LEGEND = auto()  # how to read a table, which holds for any result
    NOTE = auto()
    WARNING = auto()


class Line(NamedTuple):
    """A labelled line below the tables. The text of a note or a warning is its Diagnostic."""

    role: Role
    label: str
    text: str


class SummaryParts(NamedTuple):
    """The parts of one result's summary, in the order in which they print."""

    title: str
    facts: Sequence[tuple[str, str]]
    means: CaptionedTable  # each arm's estimates, under a caption that names the outcome
    contrasts: Sequence[CaptionedTable]
    lines: Sequence[Line]

    def laid_out(self) -> Summary:
        below = [(line.label, line.text) for line in self.lines]
        return Summary(self.title, self.facts, [self.means, *self.contrasts], below)


def diagnostic_lines(analysis: Analysis) -> list[Line]:
    """The notes, and then the warnings."""
    notes = [Line(Role.NOTE, "Note", note) for note in analysis.notes]
    return notes + [Line(Role.WARNING, "Warning", warning) for warning in analysis.warnings]
