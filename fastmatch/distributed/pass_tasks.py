"""Runs one row pass as a task for each partition.

A task gets its partition's matrix, and its rows of each input. It runs the pass on them block by block, as in memory,
and gives back the merged result and its rows of each output. The caller merges the partitions' results in order.
"""

import functools
import operator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import dask
import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import Pass
from fastmatch.distributed.array import DistributedArray, Reader, Vector, read_for_kernels, reader_of
from fastmatch.distributed.scheduling import (
    ALLOW_LARGE_GRAPHS,
    compute,
    current_client,
    dask_settings,
    gather,
    start_tasks,
)
from fastmatch_kernels.threads import SERIAL, Workers

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Future

    from fastmatch.distributed.spill import SpilledMatrices

# Each partition's matrix: as a Dask value, which may be in the workers' memory or not yet computed, or on their disks.
Matrices: TypeAlias = "list[Delayed] | SpilledMatrices"

# Partitions run in batches that send and receive about this many bytes of vectors. The caller and the scheduler each
# hold a few copies of those, so larger batches take more memory. Smaller ones leave the workers idle more often.
_BATCH_BYTES = 64 << 20

# However large its vectors, a batch has this many tasks for each thread of a cluster, so that all are kept busy.
_FEWEST_TASKS_PER_THREAD = 2


class _OutputLayout(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class _PartitionTask:
    """A pass over one partition. It gives a tuple: the pass's result, and then the partition's rows of each output."""

    def __init__(self, row_pass: Pass, readers: list[Reader], output_layouts: list[_OutputLayout]) -> None:
        self._row_pass = row_pass
        self._readers = readers  # of the matrix, and then of each input
        self._output_layouts = output_layouts

    def __call__(self, *results: object) -> tuple[object, ...]:
        outputs = [np.empty(layout.shape, layout.dtype) for layout in self._output_layouts]
        matrix, *inputs = (read_for_kernels(reader, results) for reader in self._readers)
        with np.errstate(all="ignore"):
            return self._row_pass.run_blocks(matrix, (*inputs, *outputs), SERIAL), *outputs


class PartitionedPass:
    """A row pass over partitions with the given rows. If `matrices` is None, the first input serves as the matrix."""

    def __init__(
        self,
        row_pass: Pass,
        partitions: list[slice],
        matrices: "Matrices | None",
        inputs: tuple[Vector, ...],
        outputs: tuple[Vector, ...],
    ) -> None:
        self._row_pass = row_pass
        self._partitions = partitions
        self._matrices = matrices
        self._inputs = inputs
        self._outputs = outputs

    def run(self, workers: Workers) -> Any:
        """Fill the outputs, which are all on the workers or all in the caller, and return the merged result."""
        distributed_outputs = [output for output in self._outputs if isinstance(output, DistributedArray)]
        if distributed_outputs:
            return self._run_leaving_outputs(distributed_outputs, workers)
        return self._run_fetching_outputs([np.asarray(output) for output in self._outputs], workers)

    def _run_leaving_outputs(self, outputs: list[DistributedArray], workers: Workers) -> Any:
        """The outputs stay where the tasks made them, so all the tasks can start at once."""
        futures = self._start_tasks(range(len(self._partitions)))
        for item, output in enumerate(outputs, 1):
            output.edges = [0, *(rows.stop for rows in self._partitions)]
            output.fill(futures, item)
        client = outputs[0].client
        results = client.map(operator.itemgetter(0), futures)
        for finished, result in enumerate(results, 1):
            gather(client, [result])  # Waiting for each in turn lets the progress bar move.
            workers.report(finished, len(self._partitions))
        return functools.reduce(self._row_pass.merge, gather(client, results))

    def _run_fetching_outputs(self, outputs: list[Array], workers: Workers) -> Any:
        """The outputs come back to the caller, a batch of partitions at a time."""
        client = current_client()
        partition_count = len(self._partitions)
        fewest_tasks = _FEWEST_TASKS_PER_THREAD * sum(client.nthreads().values()) if client else workers.threads
        batch_size = max(int(_BATCH_BYTES / max(self._bytes_moved() / partition_count, 1)), fewest_tasks)
        total = None
        for first_partition in range(0, partition_count, batch_size):
            batch = range(first_partition, min(first_partition + batch_size, partition_count))
            if client:
                task_results = gather(client, self._start_tasks(batch))
            else:
                task_results = compute(self._delayed_tasks(batch), workers.threads)
            for partition, (result, *output_rows) in zip(batch, task_results, strict=True):
                total = result if partition == 0 else self._row_pass.merge(total, result)
                for output, values in zip(outputs, output_rows, strict=True):
                    output[self._partitions[partition]] = values
            workers.report(batch.stop, partition_count)
        return total

    def _bytes_moved(self) -> int:
        """The size of the vectors that travel between the caller and the tasks."""
        vectors = self._inputs + self._outputs
        return sum(vector.nbytes for vector in vectors if not isinstance(vector, DistributedArray))

    def _start_tasks(self, batch: range) -> "list[Future]":
        if self._matrices is None or isinstance(self._matrices, list):
            return start_tasks(current_client(), self._delayed_tasks(batch))
        with dask_settings(ALLOW_LARGE_GRAPHS):
            return [self._matrices.submit_near(partition, *self._task(partition)) for partition in batch]

    def _delayed_tasks(self, batch: range) -> "list[Delayed]":
        return [dask.delayed(task)(*dependencies) for task, dependencies in map(self._task, batch)]

    def _task(self, partition: int) -> "tuple[_PartitionTask, list[Delayed | Future]]":
        """One partition's task, and its dependencies."""
        rows = self._partitions[partition]
        dependencies: list[Delayed | Future] = []
        readers: list[Reader] = []
        if isinstance(self._matrices, list):
            dependencies.append(self._matrices[partition])
            readers.append(operator.itemgetter(0))
        elif self._matrices is not None:
            dependencies.append(self._matrices.graphs[partition])
            readers.append(self._matrices.reader(partition))
        readers += [reader_of(vector, rows, dependencies) for vector in self._inputs]
        layouts = [_OutputLayout((rows.stop - rows.start, *output.shape[1:]), output.dtype) for output in self._outputs]
        return _PartitionTask(self._row_pass, readers, layouts), dependencies
