"""The units in use, checked and encoded."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.moments import Moments
from fastmatch.data.outcome import Outcome, as_numbers, read_outcome
from fastmatch.data.rows import Rows, typical
from fastmatch.data.tables.column_summary import check_length, check_values, survey
from fastmatch.data.tables.columns import Column, read_column
from fastmatch.data.tables.original import same_values
from fastmatch.data.tables.table import Table, is_name
from fastmatch.data.vectors import PartitionedArray, sum_rows
from fastmatch.errors import InputError, warn
from fastmatch_kernels.threads import Workers


@dataclass(frozen=True)
class Cohort:
    table: Table  # where later outcomes are found
    treatment: str
    covariates: tuple[str, ...]  # as the user named them
    exact: tuple[str, ...]
    arms: tuple[Label, ...]
    arm: Array  # int32 codes. On a cluster, this and the vectors made from it may be a `DistributedArray`.
    rows: Rows
    names: list[str]  # of the columns of `rows`
    moments: Moments
    cell: Array  # int32 codes of the exact-matching cells; empty without them
    input_rows: int
    kept: Array | None  # the input rows in use, unless that is all of them
    dropped: dict[str, int]
    warnings: tuple[str, ...]
    missing: str  # the option
    formula: str | None
    sampling: Array | None = None  # each unit's sampling weight; their mean is one
    sampling_name: str | None = None
    notes: tuple[str, ...] = ()  # how the input was read
    not_covariates: tuple[str, ...] = ()  # the columns with another role, which `.` leaves out

    def with_rows(self, rows: Rows, names: list[str], workers: Workers) -> "Cohort":
        moments = Moments(rows, self.arm, len(self.arms), typical(rows.sample()), workers, self.sampling)
        return replace(self, rows=rows, names=names, moments=moments)

    def subset(self, kept: Array, reason: str, workers: Workers) -> "Cohort":
        """Every arm must keep a unit."""
        rows, sampling = self.rows.subset(kept), None if self.sampling is None else self.sampling[kept]
        return replace(
            self,
            arm=self.arm[kept],
            cell=self.cell[kept] if len(self.cell) else self.cell,
            kept=self.to_input_rows(kept, False),
            dropped={**self.dropped, reason: self.dropped.get(reason, 0) + self.rows.size - rows.size},
            sampling=None if sampling is None else sampling / sampling.mean(),
        ).with_rows(rows, self.names, workers)

    def to_input_rows(self, values: Array, fill: Any) -> Array:
        if self.kept is None:
            return values
        spread = np.full((self.input_rows, *values.shape[1:]), fill, values.dtype)
        spread[self.kept] = values
        return spread

    def column(self, role: str, given: Any) -> Column:
        """The units' values of a column that comes after the design, so that a gap in it can no longer drop a row."""
        if isinstance(given, Column):  # reserved, and so checked with the rest
            return given.subset(self.kept)
        column = self._read(role, given)
        check_length(column.name, len(column.values), self.treatment, self.input_rows)
        if self.kept is not None:
            missing = None if column.missing is None else column.missing & self.kept
            values = np.where(self.kept, column.values, 0).astype(column.values.dtype)
            column = replace(column, values=values, missing=missing if missing is not None and missing.any() else None)
        remedy = 'Leave those rows out before the design, as missing="drop" does for reserved= columns, or impute.'
        check_values(survey([column], []), False, remedy)
        return column.subset(self.kept)

    def _read(self, role: str, given: Any) -> Column:
        column = self.current_table([given]).column(role, given)
        return as_numbers(column) if role == "outcome" else column

    def current_table(self, names: list[Any]) -> Table:
        """Where to read these columns: the caller's table if they were edited or added, and its rows have not moved."""
        kept, original = copy.copy(self.table), self.table.original.data
        if original is None or not all(map(is_name, names)):
            return kept
        now = Table(original)

        def same(name: Any, in_order: bool = True) -> bool:
            if not kept.names[name] == now.names[name] == 1:
                return False
            before, after = (read_column(str(name), own.data[name], "exact") for own in (kept, now))
            return same_values(before, after, in_order)

        edited = [name for name in names if name in now.names and not same(name)]
        if not edited:
            return kept
        design = [name for name in kept.names if str(name) in (self.treatment, *self.covariates, *self.exact)]
        in_place = len(design) > 1 and (kept.index is None or now.index is None or kept.index.equals(now.index))
        if in_place and all(map(same, design)):
            return now
        for name in edited:
            if name in kept.names and not same(name, in_order=False):
                warn(
                    f"{name!r} has changed since the design was made, and so have the table's rows or covariates. "
                    "Its values from then are used. To use the new ones, make the design again."
                )
        return kept

    def outcome(self, given: Any, workers: Workers) -> Outcome:
        table: Any = self.table
        stays = (
            table.on_workers("outcome", given, self.kept)
            if isinstance(self.arm, PartitionedArray) and is_name(given)
            else None
        )
        if stays is not None:
            column = Column(str(given), stays)
        else:
            column = self.column("outcome", as_numbers(given) if isinstance(given, Column) else given)
        if isinstance(given, str) and column.name in (self.treatment, *self.covariates, *self.exact):
            role = "the treatment" if column.name == self.treatment else "a covariate or an exact column"
            raise InputError(f"The outcome {column.name!r} is also {role}. Give it one role.")
        outcome = read_outcome(column.name, column.values, column.notes)
        refuse_copy(self, outcome.values, f"outcome {column.name!r}", workers)
        return outcome


def _total(values: Array) -> float:
    return float(values.sum(dtype=np.float64))


def _differs(x: Array, values: Array, columns: Array) -> Array:
    return np.asarray((x[:, columns] != values[:, None]).sum(0))


def refuse_copy(cohort: Cohort, values: Array, role: str, workers: Workers) -> None:
    """Refuse a covariate that equals these values, whatever its name."""
    weighted = values if cohort.sampling is None else values * cohort.sampling
    moments, level = cohort.moments, sum_rows(_total, weighted) / len(values)
    summaries = zip(moments.mean.tolist(), moments.center.tolist(), moments.spread.tolist(), strict=True)
    alike = [
        at
        for at, (mean, center, spread) in enumerate(summaries)
        if spread and abs(mean + center - level) <= 1e-9 * spread + 1e-12 * abs(center)
    ]
    if alike:
        columns = np.array(alike)
        for at in columns[cohort.rows.run(workers, _differs, (values,), (), (columns,)) == 0]:
            raise InputError(f"The covariate {cohort.names[at]!r} is the {role}. Leave it out of the covariates.")
