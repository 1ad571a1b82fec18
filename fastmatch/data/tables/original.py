"""The caller's own table, which may be edited after a design has taken its copy."""

import weakref
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.tables.columns import Column


class Original:
    def __init__(self, data: Any = None) -> None:
        try:
            self._weak, self._strong = weakref.ref(data), None
        except TypeError:  # a dict, or None
            self._weak, self._strong = None, data  # type: ignore[assignment]

    @property
    def data(self) -> Any:
        """None once the caller has let it go."""
        return self._strong if self._weak is None else self._weak()

    def __reduce__(self) -> tuple[Any, ...]:
        return Original, ()  # a copy in another process has no caller


def _present(column: Column) -> Array:
    values = column.values if column.missing is None else column.values[~column.missing]
    return values if column.levels is None else np.array(list(map(repr, column.levels)))[values]


def same_values(one: Column, other: Column, in_order: bool = True) -> bool:
    if len(one.values) != len(other.values) or (one.levels is None) != (other.levels is None):
        return False
    if not in_order:
        return np.array_equal(np.sort(_present(one)), np.sort(_present(other)))
    return np.array_equal(one.missing, other.missing) and np.array_equal(_present(one), _present(other))  # type: ignore[arg-type]
