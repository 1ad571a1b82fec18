"""Leaves the arms, the exact cells and the outcome of a large cohort on the workers.

The caller must still check the labels of the treatment and the exact columns, and give them codes. It does so without
fetching every row. Within a partition, the rows that agree in all those columns share a *pattern*. The workers send an
*example* row or two of each pattern. The caller checks and codes the examples just as it would a whole table, and the
workers then give each unit the code of its pattern.
"""

import functools
import operator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.exact import cell_codes, crossed_codes
from fastmatch.data.scan import LabelColumns
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.data.treatment import read_arms
from fastmatch.data.vectors import sum_rows
from fastmatch.distributed.array import DistributedArray
from fastmatch.distributed.fingerprint import Fingerprint, check_unchanged
from fastmatch.distributed.layout import Layout
from fastmatch.distributed.partitions import PartitionColumn, PartitionScan, concatenate_columns
from fastmatch.distributed.team_tasks import Reader, future_reader, given
from fastmatch.distributed.teams import Team

if TYPE_CHECKING:
    from distributed import Client, Future

    from fastmatch.distributed.worker_scans import WorkerScans

# The vectors of a smaller cohort come to the caller, which searches them in less time than a shuffle takes.
FEWEST_ROWS = 1_000_000

# The examples take the caller's memory. With more than this many, as when most cells are tiny, whole columns are sent.
_MOST_EXAMPLES = 5_000_000


class _Patterns(NamedTuple):
    """The patterns of one partition. The examples start with the first row of each pattern, in order."""

    pattern_by_unit: Array  # for each row that is in use
    examples: list[Column]  # some rows of the treatment, and of each exact column
    example_is_kept: Array  # whether each example is in use


def label_examples(scans: "WorkerScans", label_positions: list[int], sizes: list[int]) -> LabelColumns | None:
    """Example rows of the treatment and the exact columns that stand for all rows, or None if there would be too many.

    These are at `label_positions` among a scan's columns. `sizes` has each partition's number of rows in use.
    """
    patterns = scans.map(functools.partial(_find_patterns, label_positions=label_positions))
    kept_by_partition = list(patterns.map(operator.attrgetter("example_is_kept")).fetch().values())
    example_counts = [len(kept) for kept in kept_by_partition]
    if sum(example_counts) > _MOST_EXAMPLES:
        return None
    kept = np.concatenate(kept_by_partition)
    examples = patterns.map(operator.attrgetter("examples")).fetch().values()
    treatment, *exact = (concatenate_columns(list(pieces), "exact") for pieces in zip(*examples, strict=True))
    layout = Layout.of(scans.client, sizes, scans.teams)

    def codes_by_unit(kept_example_codes: Array) -> Array:
        example_codes = np.zeros(len(kept), np.int32)
        example_codes[kept] = kept_example_codes
        codes_by_partition = np.split(example_codes, np.cumsum(example_counts[:-1]))
        codes = layout.run(_code_units, patterns.reader, given(codes_by_partition.__getitem__))
        return cast(Array, DistributedArray(layout, (), np.int32).fill(codes))

    return LabelColumns(treatment, exact, None if kept.all() else kept, codes_by_unit)


def _find_patterns(scan: PartitionScan, label_positions: list[int]) -> _Patterns:
    """Each pattern's examples are its first and its last row, so that the caller can still tell a lone unit's arm."""
    kept = scan.summary.kept
    columns = [scan.not_covariates[position] for position in label_positions]
    pattern = _pattern_codes(columns, kept)

    # Where an index repeats, the last assignment to it stands.
    rows = np.arange(len(pattern))
    first_row, last_row = np.empty((2, int(pattern.max(initial=-1)) + 1), np.intp)
    first_row[pattern[::-1]] = rows[::-1]
    last_row[pattern] = rows
    example_rows = np.concatenate([first_row, last_row[last_row > first_row]])

    examples = [column.take(example_rows) for column in columns]
    if kept is None:
        return _Patterns(pattern, examples, np.ones(len(example_rows), bool))
    return _Patterns(pattern[kept], examples, kept[example_rows])


def _pattern_codes(columns: list[Column], kept: Array | None) -> Array:
    """A code for each row. Two rows share it if they agree in every column, and are both kept or both dropped."""
    pattern = np.zeros(len(columns[0].values), np.int64) if kept is None else kept.astype(np.int64)
    if not len(pattern):
        return pattern
    for column in columns:
        values = column.values if column.missing is None else np.where(column.missing, 0, column.values)
        codes, labels = as_codes(Column("", values))
        if column.missing is not None:
            codes = np.where(column.missing, len(labels), codes)  # Missing counts as one more label.
        pattern = crossed_codes(pattern, codes, len(labels) + 1)
    return pattern


def _code_units(patterns: _Patterns, example_codes: Array) -> Array:
    return np.asarray(example_codes[patterns.pattern_by_unit])


def scanned_numbers(scans: "WorkerScans", position: int) -> DistributedArray:
    """Every row of the column at this position in the scans, as float64. Text and missing values become NaN."""
    layout = Layout.of(scans.client, [summary.rows for summary in scans.summaries], scans.teams)
    return DistributedArray(layout).fill(scans.map(functools.partial(_scanned_numbers_or_nan, position)))


def later_numbers(client: "Client", pieces: "list[Future]", fingerprints: list[Fingerprint]) -> DistributedArray:
    """The same for a column that was read later. Each of `pieces` gives a `PartitionColumn` with its fingerprint."""
    sizes = [fingerprint.rows for fingerprint in fingerprints]
    layout = Layout.of(client, sizes, [Team(None, [partition]) for partition in range(len(pieces))])

    def piece_reader(partition: int, dependencies: "list[Future]") -> Reader:
        return future_reader(pieces[partition], dependencies)

    numbers = layout.run(_later_numbers_or_nan, piece_reader, given(fingerprints.__getitem__))
    return DistributedArray(layout).fill(numbers)


def are_finite(values: Array) -> bool:
    return not sum_rows(_count_not_finite, values)


def _scanned_numbers_or_nan(position: int, scan: PartitionScan) -> Array:
    return _numbers_or_nan(scan.not_covariates[position])


def _later_numbers_or_nan(piece: PartitionColumn, expected: Fingerprint) -> Array:
    check_unchanged(piece.fingerprint, expected)  # Dask reads the piece again if its worker is lost.
    return _numbers_or_nan(piece.column)


def _numbers_or_nan(column: Column) -> Array:
    if column.levels is not None:
        return np.full(len(column.values), np.nan)
    values = column.values.astype(np.float64, copy=False)
    return values if column.missing is None else np.where(column.missing, np.nan, values)


def _count_not_finite(values: Array) -> int:
    return len(values) - int(np.count_nonzero(np.isfinite(values)))


def on_caller(cohort: Cohort) -> Cohort:
    """The cohort with its arms and cells as NumPy arrays. They are read again, which needs no cluster."""
    names = {str(name): name for name in cohort.table.names}
    treatment = cohort.table.column("treatment", names[cohort.treatment]).subset(cohort.kept)
    exact = [cohort.table.column("exact", names[name]).subset(cohort.kept) for name in cohort.exact]
    arm, _ = read_arms(treatment)
    return replace(cohort, arm=arm, cell=cell_codes(exact))
