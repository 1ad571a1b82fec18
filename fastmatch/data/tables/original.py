"""The user's own table, which they may edit after a design has taken its snapshot. `data/edits.py` looks for edits."""

import weakref

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.tables.columns import Column


class Original:
    """A reference to the user's table that, where Python allows, does not keep it in memory."""

    def __init__(self, data: object = None) -> None:
        self._weak_reference: weakref.ref[object] | None = None
        self._strong_reference: object = None
        try:
            self._weak_reference = weakref.ref(data)
        except TypeError:  # A dict cannot be referred to weakly, and nor can None.
            self._strong_reference = data

    @property
    def data(self) -> object:
        """The table, or None once the user has let it go."""
        return self._strong_reference if self._weak_reference is None else self._weak_reference()

    def __reduce__(self) -> tuple[type["Original"], tuple[()]]:
        """A pickle leaves the table out, since a copy in another process could not see the user's edits."""
        return Original, ()


def same_values(first: Column, second: Column, in_order: bool = True) -> bool:
    """Whether two columns hold the same values: row for row, or if not `in_order`, in any order."""
    if len(first.values) != len(second.values) or (first.levels is None) != (second.levels is None):
        return False
    if not in_order:
        return np.array_equal(np.sort(_present_values(first)), np.sort(_present_values(second)))
    return _same_rows_are_missing(first, second) and np.array_equal(_present_values(first), _present_values(second))


def _same_rows_are_missing(first: Column, second: Column) -> bool:
    if first.missing is None or second.missing is None:
        return first.missing is second.missing
    return np.array_equal(first.missing, second.missing)


def _present_values(column: Column) -> Array:
    """The values that are not missing. Labels are given as text, since two columns may code them differently."""
    values = column.values if column.missing is None else column.values[~column.missing]
    return values if column.levels is None else np.array(list(map(repr, column.levels)))[values]
