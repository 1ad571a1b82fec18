"""The rows of data of a text file or a sheet, before their columns have types."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastmatch.data.tables import numerals
from fastmatch.files.names import ChosenColumn
from fastmatch.files.words import mask_words


@dataclass
class Grid:
    """The cells of the chosen columns as text, with what is needed to read them and to point at one in a message."""

    cells: dict[ChosenColumn, pa.Array]
    row_numbers: NDArray[np.int64]  # of each row, as an editor or a spreadsheet shows it
    row_noun: str  # what messages call a row: "line" or "row"
    # The first rows, with unused columns too: they may show which decimal mark the file uses.
    sample: Sequence[Sequence[str]]
    separator: str | None = None  # None for a sheet
    # The cells that a workbook holds as numbers, to which no decimal mark applies. Its other cells are null here.
    stored_numbers: dict[ChosenColumn, pa.Array] = field(default_factory=dict)

    @cached_property
    def proven_marks(self) -> set[str]:
        """Each decimal mark that is the only reading of some column of the sample, as the comma is of 1,5."""
        proven = set()
        for column in zip_longest(*self.sample, fillvalue=""):
            cells = mask_words(pa.array(column, pa.string()), ["", *numerals.MISSING_LIKE], any_case=True)
            marks = numerals.possible_marks(cells)
            if len(marks) == 1:
                proven.add(marks[0])
        return proven

    def take(self, rows: NDArray[np.int64]) -> "Grid":
        """The grid with only the rows at these positions."""
        left_out = set(np.delete(np.arange(len(self.row_numbers)), rows).tolist())
        return replace(
            self,
            cells={column: cells.take(rows) for column, cells in self.cells.items()},
            row_numbers=self.row_numbers[rows],
            sample=[row for position, row in enumerate(self.sample) if position not in left_out],
            stored_numbers={column: numbers.take(rows) for column, numbers in self.stored_numbers.items()},
        )

    def describe_first(self, column: ChosenColumn, mask: pa.Array) -> str:
        """The start of a message about the first cell that a mask marks: "Column 'x' has '1,234' on line 4"."""
        position = pc.index(mask, True).as_py()
        cell = self.cells[column][position].as_py().strip()
        return f"Column {column.name!r} has {cell!r} on {self.row_noun} {self.row_numbers[position]}"
