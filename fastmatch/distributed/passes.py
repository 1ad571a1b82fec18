"""The two kinds of `Rows` that are in partitions: the covariate matrix, and a narrow matrix such as the scores.

`data/rows.py` explains the row pass, and `pass_tasks.py` runs one on partitions.
"""

import math
import operator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import MemoryRows, Pass, Rows, sample_step
from fastmatch.distributed.array import DistributedArray, Vector
from fastmatch.distributed.pass_tasks import Matrices, PartitionedPass
from fastmatch.distributed.scheduling import compute, current_client
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Worker


# The covariate matrix is cached in the workers' memory if it needs less than this share of it. A larger share would
# spare more cohorts the disk, but leave less room for reading the table and for the search.
_MEMORY_SHARE = 0.35

_BYTES_PER_VALUE = 8


class PartitionRows(Rows):
    """The covariate matrix of a Dask table.

    Each of `encoders` is a Dask task that reads one partition and encodes it as a matrix, with the number of rows in
    `sizes`. Unless the matrices are cached, every pass runs these tasks again.
    """

    def __init__(self, encoders: "list[Delayed]", sizes: list[int], width: int) -> None:
        self._encoders = encoders
        edges = np.cumsum([0, *sizes]).tolist()
        self._partitions = [slice(first_row, end_row) for first_row, end_row in pairwise(edges)]
        self._cache: Matrices | None = None
        self._cache_client_id: str | None = None
        self.size = edges[-1]
        self.width = width

    def cached(self) -> "PartitionRows":
        """Store the matrices in the memory of the current cluster, or else on its disks, if they fit. Returns self."""
        client = current_client()
        if client is None:
            return self
        matrix_bytes = _BYTES_PER_VALUE * self.size * self.width
        cluster_memory = sum(client.run(_memory_limit, on_error="ignore").values())
        if matrix_bytes < _MEMORY_SHARE * cluster_memory:
            self._cache = list(client.persist(self._encoders))
        else:
            from fastmatch.distributed.spill import spill_to_disk  # It needs the package `distributed`.

            self._cache = spill_to_disk(client, self._encoders, matrix_bytes)
        self._cache_client_id = client.id
        return self

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out the cache, which belongs to a running cluster."""
        return {**vars(self), "_cache": None, "_cache_client_id": None}

    def __copy__(self) -> "PartitionRows":
        """A copy shares the cache. By default it would be made through `__getstate__`, and lose it."""
        duplicate = object.__new__(PartitionRows)
        vars(duplicate).update(vars(self))
        return duplicate

    def _matrices(self) -> Matrices:
        """The cache if it can be reached, and otherwise the encoders. One client's cache is of no use to another."""
        client = current_client()
        if self._cache is not None and client is not None and client.id == self._cache_client_id:
            return self._cache
        return self._encoders

    def _run(self, row_pass: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        return PartitionedPass(row_pass, self._partitions, self._matrices(), inputs, outputs).run(workers)

    def subset(self, kept: Array) -> Rows:
        encoders = []
        sizes = []
        for encoder, rows in zip(self._encoders, self._partitions, strict=True):
            if size := int(np.count_nonzero(kept[rows])):
                encoders.append(dask.delayed(operator.getitem)(encoder, kept[rows]))
                sizes.append(size)
        return PartitionRows(encoders, sizes, self.width).cached()

    def sample(self) -> Array:
        """A few rows of the largest partition. A tiny one could hold nothing but outliers."""
        largest = int(np.argmax([rows.stop - rows.start for rows in self._partitions]))
        matrices = self._matrices()
        matrix = matrices[largest] if isinstance(matrices, list) else self._encoders[largest]
        return np.asarray(compute([dask.delayed(_sample_rows)(matrix)], threads=1)[0])


class DistributedRows(Rows):
    """A narrow matrix or a vector, whose passes run in the partitions of `like`."""

    def __init__(self, values: Vector, like: DistributedArray) -> None:
        self._values = values
        self._partitions = like.partitions
        self.size = len(like)
        self.width = math.prod(values.shape[1:]) or 1

    def _run(self, row_pass: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        return PartitionedPass(row_pass, self._partitions, None, (self._values, *inputs), outputs).run(workers)

    def subset(self, kept: Array) -> Rows:
        values: Any = self._values[kept]
        return DistributedRows(values, like=values)

    def sample(self) -> Array:
        return np.asarray(self._values[:: sample_step(self.size)])


def _memory_limit(dask_worker: "Worker") -> int:
    """In bytes. A worker with no limit counts for nothing. Dask supplies the argument by its name."""
    return int(dask_worker.memory_manager.memory_limit or 0)


def _sample_rows(matrix: Array) -> Array:
    return MemoryRows(matrix).sample().copy()
