"""The two kinds of `Rows` that are in partitions: the covariate matrix, and a narrow matrix such as the scores.

`data/rows.py` explains the row pass, and `pass_tasks.py` runs one on partitions.
"""

import math
import operator
from collections.abc import Collection, Mapping
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import MemoryRows, Pass, Rows, sample_step
from fastmatch.distributed.array import Vector, rows_in
from fastmatch.distributed.capacity import Capacity, capacities
from fastmatch.distributed.layout import Layout
from fastmatch.distributed.pass_tasks import Matrices, PartitionedPass, StoredMatrices
from fastmatch.distributed.scheduling import compute, current_client, start_tasks
from fastmatch.distributed.team_tasks import Reader, Source, calling, constant, future_reader, run_by_team
from fastmatch.distributed.teams import Team, each_alone, form_teams, smaller_teams
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Future

    from fastmatch.distributed.spill import MatrixFiles


# The covariate matrix is cached in the workers' memory if it needs less than this share of it. A larger share would
# spare more cohorts the disk, but leave less room for reading the table and for the search.
_MEMORY_SHARE = 0.35

# Small partitions' matrices are made by one task, up to this size. It holds them twice for a moment.
_BYTES_MADE_TOGETHER = 64 << 20

BYTES_PER_VALUE = 8


class HeadStart(NamedTuple):
    """What the workers hold already, from which matrices can be had without reading the table."""

    teams: list[Team]  # which say where the partitions are
    partitions: Collection[int]  # those that `reader` serves
    reader: Source  # of their matrices
    files: "MatrixFiles | None" = None  # matrices that are on the workers' disks


def room_in_memory(workers: Mapping[str, Capacity]) -> float:
    """The bytes that a cache may take in all the workers' memory together. One with no limit counts for nothing."""
    return _MEMORY_SHARE * sum(worker.memory_bytes for worker in workers.values())


class PartitionRows(Rows):
    """The covariate matrix of a Dask table, whose partitions have the numbers of rows in `sizes`.

    For each partition that has any, `encoders` has a Dask task that reads it and encodes it as a matrix. Unless the
    matrices are cached, every pass runs these tasks again.
    """

    def __init__(self, encoders: "dict[int, Delayed]", sizes: list[int], width: int) -> None:
        self._encoders = encoders
        self._sizes = sizes
        self._edges = list(accumulate(sizes, initial=0))
        self._cache: StoredMatrices | None = None
        self.size = self._edges[-1]
        self.width = width

    def cached(self, head_start: HeadStart | None) -> "PartitionRows":
        """Store the matrices in the memory of the current cluster, or else on its disks, if they fit. Returns self."""
        client = current_client()
        if client is None:
            return self
        from fastmatch.distributed.spill import room_on_disk, spill_to_disk  # They need the package `distributed`.

        workers = capacities(client)
        teams = head_start.teams if head_start else form_teams(dict(enumerate(self._sizes)), {}, workers, self.width)
        layout = Layout.of(client, self._sizes, teams)
        matrix_bytes = BYTES_PER_VALUE * self.size * self.width
        files = head_start.files if head_start else None
        if matrix_bytes < room_in_memory(workers):
            self._cache = self._stored_in_memory(layout, head_start)
        elif matrix_bytes <= room_on_disk(workers) + (files.room_taken if files else 0):
            self._cache = spill_to_disk(layout, self._encoders, files)
        return self

    def _stored_in_memory(self, layout: Layout, head_start: HeadStart | None) -> StoredMatrices:
        """Each matrix ends on its team's worker, wherever Dask chooses to read its partition."""
        at_hand = head_start.partitions if head_start else ()
        encoders = {partition: encoder for partition, encoder in self._encoders.items() if partition not in at_hand}
        read_again = dict(zip(encoders, start_tasks(layout.client, list(encoders.values())), strict=True))

        def reader(partition: int, dependencies: "list[Future]") -> Reader:
            if head_start and partition in at_hand:
                return head_start.reader(partition, dependencies)
            return future_reader(read_again[partition], dependencies)

        most_units = math.ceil(_BYTES_MADE_TOGETHER / BYTES_PER_VALUE / max(self.width, 1))
        teams = smaller_teams(layout.teams, dict(enumerate(self._sizes)), most_units)
        return StoredMatrices(layout, run_by_team(layout.client, teams, np.asarray, reader).reader)

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out the cache, which belongs to a running cluster."""
        return {**vars(self), "_cache": None}

    def __copy__(self) -> "PartitionRows":
        """A copy shares the cache. By default it would be made through `__getstate__`, and lose it."""
        duplicate = object.__new__(PartitionRows)
        vars(duplicate).update(vars(self))
        return duplicate

    def _matrices(self) -> Matrices:
        """The cache if it can be reached, and otherwise the encoders. One client's cache is of no use to another."""
        if self._cache is not None and self._cache.layout.client is current_client():
            return self._cache
        return self._encoders

    def _run(self, row_pass: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        return PartitionedPass(row_pass, self._edges, self._matrices(), inputs, outputs).run(workers)

    def subset(self, kept: Array) -> Rows:
        masks = [kept[first_row:end_row] for first_row, end_row in pairwise(self._edges)]
        sizes = [int(np.count_nonzero(mask)) for mask in masks]
        encoders = {
            partition: dask.delayed(operator.getitem)(encoder, masks[partition])
            for partition, encoder in self._encoders.items()
            if sizes[partition]
        }
        matrices = self._matrices()
        if not isinstance(matrices, StoredMatrices):
            return PartitionRows(encoders, sizes, self.width).cached(None)

        def reader(partition: int, dependencies: "list[Future]") -> Reader:
            return calling(operator.getitem, matrices.reader(partition, dependencies), constant(masks[partition]))

        return PartitionRows(encoders, sizes, self.width).cached(HeadStart(matrices.layout.teams, encoders, reader))

    def sample(self) -> Array:
        """A few rows of the largest partition. A tiny one could hold nothing but outliers."""
        largest = int(np.argmax(self._sizes))
        matrices = self._matrices()
        if not isinstance(matrices, StoredMatrices):
            return np.asarray(compute([dask.delayed(_sample_rows)(matrices[largest])], threads=1)[0])
        teams = [team for team in each_alone(matrices.layout.teams) if team.members == [largest]]
        return np.asarray(run_by_team(matrices.layout.client, teams, _sample_rows, matrices.reader).fetch()[largest])


class DistributedRows(Rows):
    """A narrow matrix or a vector, whose passes run in the partitions of a layout."""

    def __init__(self, values: Vector, layout: Layout) -> None:
        self._values = values
        self._layout = layout
        self.size = layout.edges[-1]
        self.width = math.prod(values.shape[1:]) or 1

    def _run(self, row_pass: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        matrices = StoredMatrices(self._layout, rows_in(self._layout, self._values))
        return PartitionedPass(row_pass, self._layout.edges, matrices, inputs, outputs).run(workers)

    def subset(self, kept: Array) -> Rows:
        values: Any = self._values[kept]
        return DistributedRows(values, values.layout)

    def sample(self) -> Array:
        return np.asarray(self._values[:: sample_step(self.size)])


def _sample_rows(matrix: Array) -> Array:
    return MemoryRows(matrix).sample().copy()
