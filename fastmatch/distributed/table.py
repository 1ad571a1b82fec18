"""A Dask DataFrame as a `Table`. This is the one module here that `fastmatch.data` imports."""

import operator
from typing import TYPE_CHECKING

from dask import delayed

from fastmatch.arrays import Array
from fastmatch.data.scan import Scan
from fastmatch.data.spec import CohortSpec
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.names import ColumnName, is_name
from fastmatch.data.tables.table import Table
from fastmatch.distributed.array import DistributedArray, stored_in
from fastmatch.distributed.columns import are_finite, later_numbers
from fastmatch.distributed.fingerprint import TableFingerprints
from fastmatch.distributed.intake import scan_dask_table
from fastmatch.distributed.matched_rows import select_partition_rows
from fastmatch.distributed.partitions import concatenate_columns, read_partition_column, select_partitions
from fastmatch.distributed.scheduling import compute, gather, start_tasks
from fastmatch.errors import InputError
from fastmatch.input_types import ColumnLike
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed
    from distributed import Client


class DaskTable(Table):
    """A table that is computed anew each time that it is read.

    It must be scanned first. The scan takes the fingerprints with which every later read is compared.
    """

    takes_only_names = True

    # These are set by `scan`.
    fingerprints: TableFingerprints
    threads: int  # the limit for Dask's local schedulers
    _scanned_outcomes: dict[ColumnName, DistributedArray]  # Only a call that keeps no design has any.

    def __init__(self, data: "dd.DataFrame") -> None:
        if not hasattr(data, "columns") or data.ndim != 2:
            raise InputError(f"data= cannot be a Dask {type(data).__name__}. Pass a Dask DataFrame.")
        super().__init__(data)

    def scan(self, spec: CohortSpec, workers: Workers, copy_matrix: bool) -> Scan:
        """There is no matrix of the user's to copy, since the covariates must be names."""
        self.threads = workers.threads
        scan, self.fingerprints, self._scanned_outcomes = scan_dask_table(self, spec, workers.threads)
        return scan

    def column(self, role: str, argument: ColumnLike, default_name: str = "") -> Column:
        """A named column is fetched whole to the caller."""
        if not is_name(argument):
            return super().column(role, argument, default_name)
        pieces = compute(self._column_tasks(role, argument), self.threads)
        self.fingerprints.check_table(piece.fingerprint for piece in pieces)
        return concatenate_columns([piece.column for piece in pieces], role)

    def numbers_beside(self, vector: Array, role: str, argument: ColumnLike, kept: Array | None) -> Column | None:
        """If `vector` is on the workers, a named column of finite numbers is left there too.

        If any kept value is text, missing or infinite, the caller must fetch the column, to read it or to name the row.
        """
        if not isinstance(vector, DistributedArray) or not is_name(argument):
            return None
        numbers = self._scanned_outcomes.pop(argument, None)
        if numbers is None:
            numbers = self._read_numbers(vector.layout.client, role, argument)
        values = stored_in(vector.layout, numbers if kept is None else numbers[kept])
        return Column(str(argument), values) if are_finite(values) else None

    def _read_numbers(self, client: "Client", role: str, name: ColumnName) -> DistributedArray:
        pieces = start_tasks(client, self._column_tasks(role, name))
        fingerprints = gather(client, client.map(operator.attrgetter("fingerprint"), pieces))
        self.fingerprints.check_table(fingerprints)
        return later_numbers(client, pieces, fingerprints)

    def select_rows(self, kept: Array, new_columns: dict[str, Array], workers: Workers) -> "dd.DataFrame":
        return select_partition_rows(self.data, self.fingerprints, kept, new_columns, workers.threads)

    def detach(self, original: object) -> None:
        """Nothing is copied. If the table's rows change, the fingerprints will show it."""

    def _column_tasks(self, role: str, name: ColumnName) -> "list[Delayed]":
        """Tasks that each give a `PartitionColumn`. With fewer columns to read, Dask may cut other partitions."""
        self.check_has_column(name)
        fingerprinted = self.fingerprints.columns
        partitions = select_partitions(self.data, [name, *fingerprinted])
        return [delayed(read_partition_column)(partition, role, name, fingerprinted) for partition in partitions]
