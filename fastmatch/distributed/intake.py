"""Scans a Dask table: each partition is summarised where it is, and the caller merges the summaries.

The result is a `Scan` like that of a table in memory, so the same checks follow, with the same messages.
"""

import operator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.data.scan import LabelColumns, Scan
from fastmatch.data.spec import CohortSpec
from fastmatch.data.tables.column_summary import ColumnSummary, merge_summaries
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.names import ColumnName, as_names, check_count, is_name
from fastmatch.data.tables.table import Table
from fastmatch.distributed import columns as worker_columns
from fastmatch.distributed.array import DistributedArray
from fastmatch.distributed.encoding import ScannedPartitions
from fastmatch.distributed.fingerprint import TableFingerprints
from fastmatch.distributed.partitions import (
    ColumnRoles,
    CovariateTypes,
    PartitionScan,
    concatenate_columns,
    rows_in_use,
    scan_partition,
    select_partitions,
    take_partition_rows,
)
from fastmatch.distributed.scheduling import compute, current_client
from fastmatch.errors import InputError
from fastmatch.limits import check_rows

if TYPE_CHECKING:
    from dask.delayed import Delayed

    from fastmatch.distributed.worker_scans import WorkerScans

# The fingerprints hash the treatment and this many covariates. More would tell more rows apart, but every later read
# of one column has to read these too.
_FINGERPRINTED_COVARIATES = 2


class DaskScan(NamedTuple):
    scan: Scan
    fingerprints: TableFingerprints
    outcomes: dict[ColumnName, DistributedArray]  # those that were left on the workers, with a value for each input row


class _Columns(NamedTuple):
    """The columns that are not covariates. The scan reads the treatment, the other columns and then the exact ones."""

    labels: LabelColumns
    others: list[Column | ColumnName]
    outcomes: dict[ColumnName, DistributedArray]


class _LocalScans:
    """The scans of all the partitions, made without a cluster."""

    def __init__(self, partitions: "list[Delayed]", roles: ColumnRoles, types: CovariateTypes, threads: int) -> None:
        scan = partial(_scan_without_retaining, roles, types)
        self.scans: list[PartitionScan] = compute([delayed(scan)(partition) for partition in partitions], threads)
        self.summaries = [scan.summary for scan in self.scans]
        self.fingerprints = [scan.fingerprint for scan in self.scans]


def scan_dask_table(table: Table, spec: CohortSpec, threads: int) -> DaskScan:
    roles = _column_roles(table, spec)
    partitions = select_partitions(table.data, [*(name for _, name in roles.not_covariates), *roles.covariates])

    scans = _scan_partitions(partitions, roles, CovariateTypes(text=frozenset(), amounts={}), threads)
    summary = merge_summaries(scans.summaries)
    amounts = summary.amounts_in_text(spec.formula.categories if spec.formula else ())
    types = CovariateTypes(text=frozenset(summary.levels.keys() - amounts.keys()), amounts=amounts)
    # A partition that took some covariate for another type than the whole table shows has a wrong summary.
    if any(partition.rows and partition.levels.keys() != types.text for partition in scans.summaries):
        del scans  # so that the workers never hold the table twice
        scans = _scan_partitions(partitions, roles, types, threads)
        summary = replace(merge_summaries(scans.summaries), amounts=amounts)
    check_rows(summary.rows)

    fingerprints = TableFingerprints(roles.fingerprinted, scans.fingerprints)
    sizes = [rows_in_use(partition) for partition in scans.summaries]
    worker_scans = None if isinstance(scans, _LocalScans) else scans
    other_count = len(spec.other_columns)
    columns = None
    if worker_scans and spec.keep_on_workers and sum(sizes) >= worker_columns.FEWEST_ROWS:
        columns = _leave_columns(worker_scans, roles, other_count, sizes)
    labels, other_columns, outcomes = columns or _fetch_columns(scans, roles, other_count, summary)
    scanned = ScannedPartitions(
        table=table,
        partitions=partitions,
        covariates=roles.covariates,
        types=types,
        summary=summary,
        kept_by_partition=[partition.kept for partition in scans.summaries],
        sizes=sizes,
        fingerprints=fingerprints,
        threads=threads,
        worker_scans=worker_scans,
    )
    scan = Scan(
        labels=labels,
        other_columns=other_columns,
        covariates=[str(name) for name in roles.covariates],
        summary=summary,
        encode=partial(scanned.encode, spec.formula),
        take_rows=partial(_take_rows, partitions, roles, types, fingerprints, threads),
    )
    return DaskScan(scan, fingerprints, outcomes)


def _column_roles(table: Table, spec: CohortSpec) -> ColumnRoles:
    """The columns to read, once it is certain that each is given by a name that the table has."""
    if spec.has_no_covariates:
        raise InputError("There are no covariates. With a Dask table, name at least one.")
    covariates = list(spec.formula.columns) if spec.formula else as_names(spec.covariates)
    exact = [] if spec.exact is None else as_names(spec.exact)
    single_columns = [("treatment", spec.treatment), *spec.other_columns]
    if covariates is None or exact is None or not all(is_name(column) for _, column in single_columns):
        raise InputError("With a Dask table, give the outcome, treatment, covariates and the rest as column names.")
    check_count("covariates", len(covariates))
    not_covariates = cast(list[tuple[str, ColumnName]], single_columns + [("exact", name) for name in exact])
    for name in [*(name for _, name in not_covariates), *covariates]:
        table.check_has_column(name)
    fingerprinted = [cast(ColumnName, spec.treatment), *covariates[:_FINGERPRINTED_COVARIATES]]
    return ColumnRoles(
        not_covariates=not_covariates,
        covariates=list(covariates),
        fingerprinted=fingerprinted,
        keeps_gaps=spec.missing == "indicator",
        has_formula=spec.formula is not None,
    )


def _scan_partitions(
    partitions: "list[Delayed]", roles: ColumnRoles, types: CovariateTypes, threads: int
) -> "_LocalScans | WorkerScans":
    client = current_client()
    if client is None:
        return _LocalScans(partitions, roles, types, threads)
    from fastmatch.distributed.worker_scans import WorkerScans  # It needs the package `distributed`.

    return WorkerScans(client, partitions, roles, types)


def _scan_without_retaining(roles: ColumnRoles, types: CovariateTypes, partition: pd.DataFrame) -> PartitionScan:
    scan, _ = scan_partition(partition, roles, types)
    return scan


def _take_rows(
    partitions: "list[Delayed]",
    roles: ColumnRoles,
    types: CovariateTypes,
    fingerprints: TableFingerprints,
    threads: int,
    positions: Array,
) -> list[Column]:
    """Fetch the rows at these ascending positions, as `Scan.take_rows` does."""
    edges = np.cumsum([0, *(fingerprint.rows for fingerprint in fingerprints.by_partition)])
    positions_by_partition = np.split(positions, positions.searchsorted(edges[1:-1]))
    tasks = []
    for number, rows in enumerate(positions_by_partition):
        if len(rows):
            expected = fingerprints.by_partition[number]
            take = partial(take_partition_rows, roles=roles, types=types, expected=expected, rows=rows - edges[number])
            tasks.append(delayed(take)(partitions[number]))
    return [concatenate_columns(list(pieces)) for pieces in zip(*compute(tasks, threads), strict=True)]


def _leave_columns(scans: "WorkerScans", roles: ColumnRoles, other_count: int, sizes: list[int]) -> _Columns | None:
    """The workers send only examples of the labels, and the other columns remain names. None if they are too many."""
    exact_positions = range(1 + other_count, len(roles.not_covariates))
    labels = worker_columns.label_examples(scans, [0, *exact_positions], sizes)
    if labels is None:
        return None
    others = roles.not_covariates[1 : 1 + other_count]
    outcomes = {
        name: worker_columns.scanned_numbers(scans, position)
        for position, (role, name) in enumerate(others, 1)
        if role == "outcome"
    }
    return _Columns(labels, [name for _, name in others], outcomes)


def _fetch_columns(
    scans: "_LocalScans | WorkerScans", roles: ColumnRoles, other_count: int, summary: ColumnSummary
) -> _Columns:
    if isinstance(scans, _LocalScans):
        by_partition = [scan.not_covariates for scan in scans.scans]
    else:
        by_partition = list(scans.map(operator.attrgetter("not_covariates")).fetch().values())
    treatment, *columns = (
        concatenate_columns(list(pieces), role)
        for pieces, (role, _) in zip(zip(*by_partition, strict=True), roles.not_covariates, strict=True)
    )
    labels = LabelColumns(treatment, columns[other_count:], summary.kept)
    return _Columns(labels, list(columns[:other_count]), outcomes={})
