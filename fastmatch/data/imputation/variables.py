"""Reads the columns that `impute` is given, and refuses those that cannot be imputed.

Every column becomes *codes*: each row's position among the column's sorted distinct values, or −1 if it is missing.
Codes depend on the values alone, not on the order of the rows or on the table's library.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.imputation.chain import Variable
from fastmatch.data.imputation.tables import column_names
from fastmatch.data.tables.amounts import read_amounts
from fastmatch.data.tables.column_summary import check_identifiers, check_length, check_values, summarise_columns
from fastmatch.data.tables.columns import Column, as_codes, label_order, read_column
from fastmatch.data.tables.spelling import check_labels
from fastmatch.errors import InputError, listed

HOW_TO_LEAVE_OUT = "A column that the analysis does not use can be left out of columns=[...]."

# Each label is a feature of the regressions and an axis of the search for donors, so many labels are slow.
_MOST_LABELS = 100
# This many labels may be categories even if most appear once. Of more, each needs two rows on average.
_FEW_LABELS = 20


class CodedTable(NamedTuple):
    """The treatment and the columns in use."""

    arms: list[Label]
    arm_codes: Array  # each row's position in `arms`
    names: list[Hashable]  # of the columns in use, sorted so that the table's order of columns changes nothing
    variables: list[Variable]  # one for each name


def read_variables(table: Any, treatment: Hashable, columns: Iterable[Hashable] | None) -> CodedTable:
    """Check and code the treatment and `columns`, or all the columns if that is None."""
    names = _names_in_use(column_names(table), treatment, columns)
    treatment_column = _checked_column(table[treatment], treatment, role="treatment")
    _check_treatment(treatment_column)
    arm_codes, arms = _codes_and_values(treatment_column)
    try:
        variables = [
            _as_variable(_checked_column(table[name], name, role="imputed"), treatment_column) for name in names
        ]
    except InputError as error:
        raise InputError(f"{error} {HOW_TO_LEAVE_OUT}") from error.__cause__
    return CodedTable(arms=arms.tolist(), arm_codes=arm_codes, names=names, variables=variables)


def _names_in_use(
    present: Sequence[Hashable], treatment: Hashable, columns: Iterable[Hashable] | None
) -> list[Hashable]:
    """The names of the columns to impute, each of which must stand once among those `present`."""
    if columns is None:
        requested = list(present)
    elif isinstance(columns, Iterable) and not isinstance(columns, str):
        requested = list(columns)
    else:
        requested = [columns]
    for name in (treatment, *requested):
        if not isinstance(name, Hashable):
            raise InputError(f"treatment and columns must be column names, not a {type(name).__name__}.")
        if name not in present:
            raise InputError(f"There is no column {name!r}. The columns are {listed(present)}.")
        if present.count(name) > 1:
            raise InputError(f"More than one column is called {name!r}. Rename them.")
    names = sorted({name for name in present if name in requested} - {treatment}, key=repr)
    if not names:
        raise InputError(f"There is no column to impute besides the treatment {treatment!r}.")
    return names


def _checked_column(values: object, name: Hashable, role: str) -> Column:
    if isinstance(values, Mapping | set):
        raise InputError(f"Column {name!r} must be a list or an array, not a {type(values).__name__}.")
    return read_column(str(name), values, role)


def _check_treatment(treatment: Column) -> None:
    if not len(treatment.values):
        raise InputError("The table has no rows.")
    if treatment.missing is not None:
        raise InputError(
            f"The treatment {treatment.name!r} is missing in {treatment.missing.sum():,} rows, first at position "
            f"{treatment.missing.argmax()}. Imputation is within each arm, so remove those rows first."
        )


def _codes_and_values(column: Column) -> tuple[Array, Array]:
    """The column's codes, and the sorted distinct values that they point to."""
    observed = slice(None) if column.missing is None else ~column.missing
    values = column.values[observed]
    codes = np.full(len(column.values), -1)
    if column.levels is None:
        distinct, observed_codes = np.unique(values, return_inverse=True)
        codes[observed] = observed_codes
        return codes, distinct
    unsorted_codes, labels = as_codes(replace(column, values=values))
    order = sorted(range(len(labels)), key=lambda position: label_order(labels[position]))
    rank_of_label = np.argsort(order)
    codes[observed] = rank_of_label[unsorted_codes]
    return codes, np.array(labels, object)[order]


def _as_variable(column: Column, treatment: Column) -> Variable:
    """The column as numbers or as categories. Infinities, identifiers and stray words among numbers are refused."""
    name = column.name
    check_length(name, len(column.values), treatment.name, len(treatment.values))
    summary = summarise_columns([], [column])
    amounts = summary.amounts_in_text()  # such as "$1,200", which is a number and not a category
    if amounts:
        column = read_amounts(column, amounts[name])
    codes, distinct = _codes_and_values(column)
    has_values = summary.kept is None or summary.kept.any()
    if has_values:  # a column without any is refused later, with the arm that lacks them
        check_values(summary, drop_missing=True)
    check_identifiers(summary)

    if column.levels is None:
        is_boolean = distinct.dtype.kind == "b"
        return Variable(codes, numbers=None if is_boolean else distinct.astype(np.float64))
    if not column.declared:
        check_labels(name, summary.levels[name].counts)
    observed_count = np.count_nonzero(codes >= 0)
    if len(distinct) > min(_MOST_LABELS, max(_FEW_LABELS, observed_count / 2)):
        raise InputError(f"{name!r} has {len(distinct):,} labels, like an identifier: too many to impute. Merge them.")
    return Variable(codes, numbers=None)
