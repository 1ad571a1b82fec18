"""Caches each partition's covariate matrix on a worker's disk, for a cohort too large for the workers' memory.

Dask's own spilling would write a matrix again after every pass. Here each matrix is written once. A task that needs it
is sent to the worker that should have the file, along with the partition's *graph*: the pickled Dask tasks that read
and encode the partition. The task runs the graph only if its worker has no file. So a lost worker or a full disk costs
time, and nothing else.
"""

import contextlib
import functools
import pickle
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import IO, NamedTuple

import cloudpickle
import dask
import numpy as np
import pyarrow
from dask.delayed import Delayed
from dask.optimization import cull
from distributed import Client, Future, Worker, get_worker

from fastmatch.arrays import Array
from fastmatch.distributed.array import Reader

# The matrices may take this share of a machine's free disk. The rest is left for Dask's shuffles and other programs.
_DISK_SHARE = 0.5

# A larger graph is taken to hold the rows themselves, as that of `from_pandas` does. Keeping it would save no memory.
_LARGEST_GRAPH_BYTES = 4 << 20


class _MatrixFile(NamedTuple):
    file: IO[bytes]  # It has no name, so it cannot outlive its worker.
    shape: tuple[int, ...]


# In each worker's process: the files that it has written, by the id of their cache and then by partition.
_files: dict[str, dict[int, _MatrixFile]] = {}


class SpilledMatrices:
    """The caller's handle on a cache of matrices on the workers' disks. The files are deleted along with it."""

    def __init__(self, client: Client, graphs: list[bytes], worker_addresses: list[str]) -> None:
        self._client = client
        self._cache_id = uuid.uuid4().hex
        self._worker_addresses = worker_addresses
        # Each graph is sent once, as a future, and not with every pass.
        self.graphs = [self.submit_near(partition, bytes, [graph]) for partition, graph in enumerate(graphs)]
        finalizer = weakref.finalize(self, _delete_files_on_all_workers, client, self._cache_id)
        finalizer.atexit = False

    def reader(self, partition: int) -> Reader:
        """A reader of the partition's matrix, for a task whose first dependency is the partition's graph."""
        return functools.partial(_read_matrix, self._cache_id, partition)

    def submit_near(self, partition: int, task: Callable[..., object], arguments: Sequence[object]) -> Future:
        """Run a task on the worker that keeps this partition's file, or on another if that one is lost or busy."""
        address = self._worker_addresses[partition % len(self._worker_addresses)]
        return self._client.submit(task, *arguments, workers=[address], allow_other_workers=True, pure=False)


def spill_to_disk(client: Client, encoders: list[Delayed], matrix_bytes: int) -> SpilledMatrices | None:
    """A cache of the matrices that `encoders` make, or None if they do not fit or cannot be made one by one."""
    free_bytes_by_worker = client.run(_free_disk_bytes, on_error="ignore")
    if not free_bytes_by_worker:
        return None
    machines = {address.rpartition(":")[0] for address in free_bytes_by_worker}  # A machine's workers share its disk.
    if matrix_bytes / len(machines) > _DISK_SHARE * min(free_bytes_by_worker.values()):
        return None
    graphs = _separate_graphs(encoders)
    return None if graphs is None else SpilledMatrices(client, graphs, sorted(free_bytes_by_worker))


def _free_disk_bytes(dask_worker: Worker) -> int:
    """The space that a worker may use: none if the user has turned spilling off. Dask supplies the argument by name."""
    memory_manager = dask_worker.memory_manager
    if not memory_manager.memory_spill_fraction:
        return 0
    return int(min(shutil.disk_usage(dask_worker.local_directory).free, memory_manager.max_spill or np.inf))


def _separate_graphs(encoders: list[Delayed]) -> list[bytes] | None:
    """Each partition's graph, or None if partitions share tasks or need a result that the cluster stores."""
    joint_graph = dict(dask.delayed(encoders).__dask_graph__())
    for task in joint_graph.values():
        dependencies = set(getattr(task, "dependencies", ()))
        if isinstance(task, Future) or not dependencies <= joint_graph.keys():
            return None
    graphs = []
    task_count = 0
    for encoder in encoders:
        tasks, _ = cull(joint_graph, [encoder.key])
        graph = cloudpickle.dumps((tasks, encoder.key))
        task_count += len(tasks)  # It can pass the size of the joint graph only if some task was counted twice.
        if task_count > len(joint_graph) or len(graph) > _LARGEST_GRAPH_BYTES:
            return None
        graphs.append(graph)
    return graphs


def _read_matrix(cache_id: str, partition: int, results: Sequence[bytes]) -> Array:
    """On a worker: the partition's matrix from its file, or else from its graph, which is the first of `results`."""
    if stored := _files.get(cache_id, {}).get(partition):
        pyarrow.default_memory_pool().release_unused()  # The table has been read, and Arrow would keep its buffers.
        return np.asarray(np.memmap(stored.file, np.float64, "r", shape=stored.shape))
    tasks, key = pickle.loads(results[0])
    matrix: Array = np.ascontiguousarray(dask.get(tasks, key))
    with contextlib.suppress(OSError):  # If the disk is full, the next pass runs the graph again.
        file = tempfile.TemporaryFile(dir=get_worker().local_directory)  # noqa: SIM115 (it outlives the task)
        matrix.tofile(file)
        file.flush()
        _files.setdefault(cache_id, {})[partition] = _MatrixFile(file, matrix.shape)
    return matrix


def _delete_files(cache_id: str) -> None:
    for stored in _files.pop(cache_id, {}).values():
        stored.file.close()


def _delete_files_on_all_workers(client: Client, cache_id: str) -> None:
    def ask_workers() -> None:
        with contextlib.suppress(Exception):  # A cluster that is closing drops the files anyway.
            client.run(_delete_files, cache_id, on_error="ignore")

    # The garbage collector may call this on the client's own thread, which must not wait for itself.
    if client.status == "running":
        threading.Thread(target=ask_workers, daemon=True).start()
