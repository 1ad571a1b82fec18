"""Reading the columns of one partition, and joining those of many.

Each partition is a pandas table with its own types. A column may be numbers in one and text in the next, and each codes
its labels in its own order. The functions here make the result what it would be for the same table in memory.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from dask.sizeof import sizeof

from fastmatch.arrays import Array, Label, extremes
from fastmatch.data.tables.amounts import Amounts, read_amounts
from fastmatch.data.tables.column_summary import ColumnSummary, summarise_columns, summarise_keeping_gaps
from fastmatch.data.tables.columns import Column, as_codes, read_column
from fastmatch.data.tables.long_numbers import LABEL_ROLES, LONG_NUMBER
from fastmatch.data.tables.names import ColumnName
from fastmatch.distributed.fingerprint import Fingerprint, check_unchanged, fingerprint

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed


class CovariateTypes(NamedTuple):
    """What all the partitions together have shown about the covariates, which one partition alone may not show."""

    text: frozenset[str]  # the covariates that have labels in some partition
    amounts: dict[str, Amounts]  # the covariates whose text is numbers with a unit

    def convert(self, column: Column) -> Column:
        """Some rows of a covariate, with the type that the whole column has."""
        column = read_amounts(column, self.amounts.get(column.name))
        return _as_labels(column) if column.name in self.text else column

    def read(self, partition: pd.DataFrame, covariates: list[ColumnName]) -> list[Column]:
        return [self.convert(read_column(str(name), partition[name])) for name in covariates]


class ColumnRoles(NamedTuple):
    """The columns that a scan reads."""

    not_covariates: list[tuple[str, ColumnName]]  # the role and name of the treatment, other and exact columns
    covariates: list[ColumnName]
    fingerprinted: list[ColumnName]
    keeps_gaps: bool  # whether missing="indicator"
    has_formula: bool


class PartitionScan(NamedTuple):
    """What the first look at one partition has shown."""

    summary: ColumnSummary
    fingerprint: Fingerprint
    not_covariates: list[Column]  # in the order of `ColumnRoles.not_covariates`


class PartitionColumn(NamedTuple):
    """One partition's rows of a column that was read after the scan."""

    column: Column
    fingerprint: Fingerprint


def _size_of_column(column: Column) -> int:
    """This tells a worker how much memory a column takes, so that it knows when to spill."""
    return int(sizeof([column.values, column.missing, column.levels]))


sizeof.register(Column, _size_of_column)


def select_partitions(data: "dd.DataFrame", names: list[ColumnName]) -> "list[Delayed]":
    """The partitions with just these columns. They keep the table's order, since any other would cost a copy."""
    wanted = set(names)
    return list(data[[name for name in data.columns if name in wanted]].to_delayed())


def scan_partition(
    partition: pd.DataFrame, roles: ColumnRoles, types: CovariateTypes
) -> tuple[PartitionScan, list[Column]]:
    """The scan, and the covariates as they were read for it. Those may be views of the partition."""
    not_covariates = [_read_copy(partition, role, name) for role, name in roles.not_covariates]
    covariates = types.read(partition, roles.covariates)
    if roles.keeps_gaps:
        summary = summarise_keeping_gaps([role for role, _ in roles.not_covariates], not_covariates, covariates)
    else:
        summary = summarise_columns(not_covariates, covariates)
    return PartitionScan(summary, fingerprint(partition, roles.fingerprinted), not_covariates), covariates


def has_plain_matrix(summary: ColumnSummary, has_formula: bool) -> bool:
    """Whether the matrix is just the covariates as they stand: numbers, with no gaps to indicate and no formula."""
    return not (has_formula or summary.levels or summary.gaps)


def rows_in_use(summary: ColumnSummary) -> int:
    return summary.rows if summary.kept is None else int(np.count_nonzero(summary.kept))


def take_partition_rows(
    partition: pd.DataFrame, roles: ColumnRoles, types: CovariateTypes, expected: Fingerprint, rows: Array
) -> list[Column]:
    """Some rows of every column that the scan read, with the covariates last."""
    check_unchanged(fingerprint(partition, roles.fingerprinted), expected)
    taken = partition.iloc[rows]
    not_covariates = [read_column(str(name), taken[name], role) for role, name in roles.not_covariates]
    return not_covariates + types.read(taken, roles.covariates)


def read_partition_column(
    partition: pd.DataFrame, role: str, name: ColumnName, fingerprinted: list[ColumnName]
) -> PartitionColumn:
    return PartitionColumn(_read_copy(partition, role, name), fingerprint(partition, fingerprinted))


def _read_copy(partition: pd.DataFrame, role: str, name: ColumnName) -> Column:
    """A column with its own copy of the values. A view would keep the whole partition in memory."""
    column = read_column(str(name), partition[name], role)
    return replace(column, values=column.values.copy())


def concatenate_columns(pieces: list[Column], role: str = "") -> Column:
    """One column from its piece in each partition. If any piece has labels, the numbers of the rest become labels."""
    name = pieces[0].name
    missing = _concatenate_missing(pieces)
    # A piece that has no values has an arbitrary type, which must not count.
    typed = [piece for piece in pieces if len(piece.values) and (piece.missing is None or not piece.missing.all())]
    if all(piece.levels is None for piece in typed) and not (role in LABEL_ROLES and _would_be_rounded(typed)):
        typed = typed or pieces
        dtype = np.result_type(*(piece.values.dtype for piece in typed))
        numbers = np.concatenate([piece.values for piece in pieces], dtype=dtype, casting="unsafe")
        return Column(name, numbers, missing, unit=typed[0].unit)

    first = typed[0]
    code_by_label: dict[Label, int] = {label: code for code, label in enumerate(first.levels or ())}
    codes = []
    for piece in map(_as_labels, pieces):
        new_codes = [code_by_label.setdefault(label, len(code_by_label)) for label in piece.levels or ()]
        codes.append(np.array(new_codes, np.int32)[piece.values])
    return Column(
        name,
        np.concatenate(codes),
        missing,
        levels=tuple(code_by_label),
        declared=all(piece.declared or piece.levels is None for piece in typed),
        ordered=all(piece.ordered and piece.levels == first.levels for piece in typed),
    )


def _would_be_rounded(pieces: list[Column]) -> bool:
    """Whether some piece has long integers, and another has a type with which they could only be joined as floats."""
    if not pieces or np.result_type(*(piece.values.dtype for piece in pieces)).kind != "f":
        return False
    integers = [piece.values for piece in pieces if piece.values.dtype.kind in "iu"]
    return any(abs(extreme) >= LONG_NUMBER for values in integers for extreme in extremes(values))


def _concatenate_missing(pieces: list[Column]) -> Array | None:
    if all(piece.missing is None for piece in pieces):
        return None
    masks = [np.zeros(len(piece.values), bool) if piece.missing is None else piece.missing for piece in pieces]
    return np.concatenate(masks)


def _as_labels(column: Column) -> Column:
    """The column with its numbers taken as labels, because it holds text in some other partition."""
    if column.levels is not None:
        return column
    present = slice(None) if column.missing is None else ~column.missing
    present_codes, labels = as_codes(Column(column.name, column.values[present]))
    codes = np.zeros(len(column.values), np.int32)
    codes[present] = present_codes
    return Column(column.name, codes, column.missing, levels=tuple(labels) or ("",))
