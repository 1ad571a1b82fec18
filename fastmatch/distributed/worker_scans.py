"""Scans each partition on a worker, which holds on to what it has read so that the table need not be read again.

The matrix's columns are not decided until every partition has been scanned. So a scan *retains* its covariates, for a
later task to encode. If they are all numbers without gaps it encodes them at once, as a *plain matrix*. That is the
partition's matrix as it stands, unless another partition turns out to have text or gaps.

Nor is the size of the table known yet. So each partition is allowed an equal part of the room that the whole matrix may
take: in the workers' memory, or for a plain matrix on their disks. One that needs more is read again later.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import pandas as pd
import pyarrow
from dask import delayed
from dask.delayed import Delayed
from distributed import Client, Future, get_worker

from fastmatch.arrays import Array
from fastmatch.data.encoding import Encoding, encode
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.columns import Column
from fastmatch.distributed.capacity import capacities
from fastmatch.distributed.fingerprint import ScanFingerprint, check_unchanged
from fastmatch.distributed.partitions import (
    ColumnRoles,
    CovariateTypes,
    PartitionScan,
    has_plain_matrix,
    rows_in_use,
    scan_partition,
)
from fastmatch.distributed.passes import BYTES_PER_VALUE, HeadStart, room_in_memory
from fastmatch.distributed.scheduling import gather, start_tasks
from fastmatch.distributed.spill import FileName, MatrixFiles, room_on_disk, write_matrix
from fastmatch.distributed.team_tasks import Reader, TeamResults, calling, future_reader, run_by_team
from fastmatch.distributed.teams import form_teams
from fastmatch_kernels.threads import SERIAL

# The covariates of a partition's rows in use: a plain matrix, or else the columns.
Retained: TypeAlias = Array | list[Column]


class _Allowance(NamedTuple):
    """What one partition's scan may retain."""

    memory_bytes: float
    disk_bytes: float
    cache_id: str  # of the files


class _Report(NamedTuple):
    """What the caller learns of one partition's scan."""

    summary: ColumnSummary
    fingerprint: ScanFingerprint
    worker: str
    is_in_memory: bool
    bytes_on_disk: int


class _HeldScan(NamedTuple):
    """What stays on the worker."""

    scan: PartitionScan
    retained: Retained | None
    report: _Report


class _Handle(NamedTuple):
    """The caller's handle on one `_HeldScan`."""

    future: Future
    report: _Report

    def reader(self, dependencies: list[Future]) -> Reader:
        check = functools.partial(_checked, self.report.fingerprint)
        return calling(check, future_reader(self.future, dependencies))


class WorkerScans:
    """The scans of all the partitions, held by the workers until `hand_over` is called."""

    def __init__(self, client: Client, partitions: list[Delayed], roles: ColumnRoles, types: CovariateTypes) -> None:
        self.client = client
        self._covariates = [str(name) for name in roles.covariates]
        files = MatrixFiles(client)
        workers = capacities(client)
        count = len(partitions)
        allowance = _Allowance(room_in_memory(workers) / count, room_on_disk(workers) / count, files.cache_id)
        scan = delayed(functools.partial(_scan_and_retain, roles, types, allowance))
        futures = start_tasks(client, [scan(number, partition) for number, partition in enumerate(partitions)])
        reports: list[_Report] = gather(client, client.map(operator.attrgetter("report"), futures))

        self._handles = [_Handle(future, report) for future, report in zip(futures, reports, strict=True)]
        self.summaries = [report.summary for report in reports]
        self.fingerprints = [report.fingerprint.all_rows for report in reports]
        self.teams = form_teams(
            sizes=dict(enumerate(map(rows_in_use, self.summaries))),
            homes={partition: report.worker for partition, report in enumerate(reports)},
            workers=capacities(client),  # The cluster may have grown or shrunk.
            width=len(roles.covariates),
        )
        written = {partition: report.fingerprint for partition, report in enumerate(reports) if report.bytes_on_disk}
        files.adopt(written, sum(report.bytes_on_disk for report in reports))
        self._files = files if written else None

    def map(self, function: Callable[[PartitionScan], object]) -> TeamResults:
        """A function of each partition's scan, left on the workers."""

        def scan_reader(partition: int, dependencies: list[Future]) -> Reader:
            return calling(operator.attrgetter("scan"), self._handles[partition].reader(dependencies))

        return run_by_team(self.client, self.teams, function, scan_reader)

    def hand_over(self, encode_columns: Callable[[list[Column]], Array], is_plain: bool) -> HeadStart:
        """What the scans have retained. The workers let go of them once they have made the matrices.

        `encode_columns` makes a partition's matrix, and `is_plain` says whether a plain matrix is that already.
        """
        handles, files = self._handles, self._files
        self._handles, self._files = [], None
        make_matrix = functools.partial(_encode_retained, self._covariates, encode_columns, is_plain)
        return HeadStart(
            teams=self.teams,
            partitions={partition for partition, handle in enumerate(handles) if handle.report.is_in_memory},
            reader=lambda partition, dependencies: calling(make_matrix, handles[partition].reader(dependencies)),
            files=files if is_plain else None,
        )


# The rest runs on the workers.


def _scan_and_retain(
    roles: ColumnRoles, types: CovariateTypes, allowance: _Allowance, number: int, partition: pd.DataFrame
) -> _HeldScan:
    scan, covariates = scan_partition(partition, roles, types)
    summary = scan.summary
    matrix_bytes = BYTES_PER_VALUE * rows_in_use(summary) * len(covariates)
    is_plain = has_plain_matrix(summary, roles.has_formula)
    is_in_memory = matrix_bytes < allowance.memory_bytes
    is_on_disk = is_plain and not is_in_memory and 0 < matrix_bytes <= allowance.disk_bytes
    fingerprint = ScanFingerprint.of(scan.fingerprint, summary.kept)

    retained: Retained | None = None
    if is_on_disk:
        write_matrix(FileName(allowance.cache_id, number, fingerprint), _plain_matrix(covariates, summary.kept))
    elif is_in_memory and is_plain:
        retained = _plain_matrix(covariates, summary.kept)
    elif is_in_memory:
        retained = [_copy_of_rows(column, summary.kept) for column in covariates]
    report = _Report(summary, fingerprint, get_worker().address, is_in_memory, matrix_bytes if is_on_disk else 0)
    return _HeldScan(scan, retained, report)


def _plain_matrix(covariates: list[Column], kept: Array | None) -> Array:
    encoding = Encoding(indicators=[None] * len(covariates), names=[column.name for column in covariates])
    return encode([column.subset(kept) for column in covariates], encoding, SERIAL)


def _copy_of_rows(column: Column, kept: Array | None) -> Column:
    """A view would keep the whole partition in memory, without the worker's knowing."""
    return replace(column, values=column.values.copy()) if kept is None else column.subset(kept)


def _checked(expected: ScanFingerprint, held: _HeldScan) -> _HeldScan:
    """If a worker was lost, Dask has read and scanned the partition again, and the table may have changed."""
    check_unchanged(held.report.fingerprint, expected)
    return held


def _encode_retained(
    covariates: list[str], encode_columns: Callable[[list[Column]], Array], is_plain: bool, held: _HeldScan
) -> Array:
    pyarrow.default_memory_pool().release_unused()  # The table has been read, and Arrow would keep its buffers.
    assert held.retained is not None  # A scan of the same rows retains the same.
    if isinstance(held.retained, list):
        return encode_columns(held.retained)
    if is_plain:
        return held.retained
    return encode_columns([Column(name, values) for name, values in zip(covariates, held.retained.T, strict=True)])
