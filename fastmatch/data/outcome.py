"""The outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastmatch.arrays import Array, extremes, for_kernels
from fastmatch.data.rows import typical
from fastmatch.data.screening import LARGEST, SMALLEST
from fastmatch.data.tables.amounts import check_mixed, find_amounts, read_amounts
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.data.tables.spelling import is_number, where
from fastmatch.data.vectors import map_rows, sum_rows
from fastmatch.errors import InputError

_ANSWERS = {"no": 0.0, "yes": 1.0, "false": 0.0, "true": 1.0}


@dataclass(frozen=True)
class Outcome:
    name: str
    values: Array
    kind: str
    notes: tuple[str, ...] = ()

    @cached_property
    def level(self) -> float:
        """Sums are taken about this value, so that a large offset costs no precision."""
        return float(typical(self.values))

    @cached_property
    def centered(self) -> Array:
        return self.values - self.level


def as_numbers(column: Column) -> Column:
    """Yes and no count as 1 and 0, and amounts lose their unit; other text is refused with its row."""
    if column.levels is None:
        return column
    used = as_codes(column.subset(None if column.missing is None else ~column.missing))[1]
    if amounts := find_amounts(column.name, used):
        return read_amounts(column, amounts)
    check_mixed(column.name, used, "")
    numbers = np.array(
        [
            _ANSWERS.get(label.strip().casefold(), np.nan) if isinstance(label, str) else label
            for label in column.levels
        ],
        float,
    )
    values = numbers[column.values]
    text = np.isnan(values) if column.missing is None else np.isnan(values) & ~column.missing
    if text.any():
        words = text & ~np.array([is_number(label) for label in column.levels])[column.values]
        row = int((words if words.any() else text).argmax())
        raise InputError(
            f"The outcome {column.name!r} holds the text {column.levels[column.values[row]]!r} in {where(row)}. "
            "It must be numbers, booleans, or yes and no."
        )
    return Column(column.name, values, column.missing)


def _wider(total: tuple[float, float], part: tuple[float, float]) -> tuple[float, float]:
    return min(total[0], part[0]), max(total[1], part[1])


def _not_binary(values: Array) -> int:
    return int(np.count_nonzero((values != 0) & (values != 1)))


def read_outcome(name: str, values: Array, notes: tuple[str, ...] = ()) -> Outcome:
    values = map_rows(for_kernels, values)
    low, high = sum_rows(extremes, values, merge=_wider)
    if not (low == high or SMALLEST < high - low < LARGEST):
        raise InputError(
            f"The outcome {name!r} varies by {high - low:.1e}, which is too extreme to square. Rescale it."
        )
    binary = low in (0, 1) and high in (0, 1) and not sum_rows(_not_binary, values)
    return Outcome(name, values, "binary" if binary else "nonnegative" if low >= 0 else "real", notes)
