"""Several columns in one role. `clusters=["stratum", "psu"]` and `by=["sex", "site"]` mean their combinations."""

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.exact import crossed_codes
from fastmatch.data.tables.columns import Column, native
from fastmatch.data.tables.names import as_names
from fastmatch.data.tables.table import Table, is_dask
from fastmatch.errors import InputError
from fastmatch.input_types import ColumnLike
from fastmatch.labels import SEPARATOR, label_as_part

GROUPING_ROLES = ("by", "clusters")

# A list could hold the names of columns or one column's values. No cohort has fewer rows than the first of these, so a
# shorter list holds names. One that is longer than the second holds values. In between, the table's names decide.
_FEWEST_ROWS = 4
_MOST_COLUMNS_COMBINED = 10


@dataclass(frozen=True)
class Combination:
    """The columns of one argument, once they have been told apart."""

    parts: tuple[ColumnLike, ...]


def parts_of(role: str, argument: ColumnLike, table: Table) -> list[ColumnLike]:
    """The columns that an argument gives, each as a name or as values. Usually there is just the argument itself.

    Several come as a list of names, a list of series or arrays, a table, or a matrix with a row for each unit.
    """
    if isinstance(argument, Combination):
        return list(argument.parts)
    source = native(argument)
    if isinstance(source, str | Column) or is_dask(source):
        return [argument]
    if isinstance(source, np.ndarray) and source.ndim == 2 and 1 < source.shape[1] <= _MOST_COLUMNS_COMBINED:
        return list(source.T)
    if isinstance(source, dict) or len(getattr(source, "columns", ())) > 1:
        return list(table.columns(role, source, role))
    if not isinstance(source, Sized) or getattr(source, "ndim", 1) != 1 or len(source) > _MOST_COLUMNS_COMBINED:
        return [argument]
    if len(source) == 0:
        raise InputError(f"{role}= is empty. Name a column, or leave it out.")
    if isinstance(source, list | tuple) and any(map(_holds_values, source)):
        return list(source)
    names = as_names(source)
    return list(dict.fromkeys(names)) if names and _are_column_names(names, table) else [argument]


def _holds_values(item: object) -> bool:
    """Whether an item of a list is itself a column. A list of one value is a row of a one-column matrix."""
    return isinstance(item, Sized) and not isinstance(item, str) and len(item) >= _FEWEST_ROWS


def _are_column_names(items: list[object], table: Table) -> bool:
    is_in_table = [table.data is not None and item in table.names for item in items]
    if all(isinstance(item, str) for item in items):
        return len(items) < _FEWEST_ROWS or any(is_in_table)
    return all(is_in_table) and len(set(items)) == len(items)


def combine(coded: list[tuple[Array, list[Label]]]) -> tuple[Array, list[Label]]:
    """From each column's codes and labels to those of the combinations that occur.

    They are in the order of the first column, and within that of the next.
    """
    combination = coded[0][0]
    for codes, labels in coded[1:]:
        combination = crossed_codes(combination, codes, len(labels))
    example_row = np.empty(int(combination.max()) + 1, np.intp)
    example_row[combination] = np.arange(len(combination))
    texts = [_as_parts(labels)[codes[example_row]] for codes, labels in coded]
    return combination, list(map(SEPARATOR.join, zip(*texts, strict=True)))


def _as_parts(labels: list[Label]) -> Array:
    """Each label as it is written in a combination. A categorical may have both 1 and "1", which must stay apart."""
    texts = list(map(label_as_part, labels))
    if len(set(texts)) < len(texts):
        texts = [label_as_part(repr(label)) for label in labels]
    return np.array(texts, object)
