"""Adds columns that were worked out in this process, such as scores or predictions, to covariates held anywhere."""

import functools

import numpy as np

from fastmatch.arrays import Array, for_kernels
from fastmatch.data.rows import Pass, Rows, typical_value
from fastmatch_kernels.rows.products import side_by_side
from fastmatch_kernels.threads import Workers


class RowsWithColumns(Rows):
    """Rows to which a pass appends the matching rows of `columns`, one block at a time."""

    def __init__(self, rows: Rows, columns: Array) -> None:
        self._rows = rows
        self._columns = columns
        self.size = rows.size
        self.width = rows.width + columns.shape[1]

    def _run(self, row_pass: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> object:
        inner_pass = row_pass._replace(function=functools.partial(_call_with_columns, row_pass), transform=None)
        return self._rows._run(inner_pass, (self._columns, *inputs), outputs, workers)

    def subset(self, kept: Array) -> Rows:
        return RowsWithColumns(self._rows.subset(kept), self._columns[kept])

    def sample(self) -> Array:
        """The added columns are given by a typical value, since a sample only serves to centre the columns."""
        sample = self._rows.sample()
        return np.hstack([sample, np.tile(typical_value(self._columns), (len(sample), 1))])


def _call_with_columns(row_pass: Pass, block: Array, columns: Array, *arguments: object) -> object:
    widened = side_by_side(for_kernels(block), for_kernels(columns))
    return row_pass.function(row_pass.transform(widened) if row_pass.transform else widened, *arguments)
