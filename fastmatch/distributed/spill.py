"""Caches each partition's covariate matrix on a worker's disk, for a cohort too large for the workers' memory.

Dask's own spilling would write a matrix again after every pass. Here each matrix is written once: by the partition's
scan if it can, and otherwise by the first pass. A task that needs it is sent to the worker that should have the file,
along with the partition's *graph*: the pickled Dask tasks that read and encode the partition. The task runs the graph
only if its worker has no file. So a lost worker or a full disk costs time, and nothing else.
"""

import collections
import contextlib
import functools
import pickle
import tempfile
import threading
import uuid
import weakref
from collections.abc import Mapping
from typing import IO, NamedTuple

import cloudpickle
import dask
import numpy as np
import pyarrow
from dask.delayed import Delayed
from dask.optimization import cull
from distributed import Client, Future, get_worker

from fastmatch.arrays import Array
from fastmatch.distributed.capacity import Capacity
from fastmatch.distributed.fingerprint import ScanFingerprint
from fastmatch.distributed.layout import Layout
from fastmatch.distributed.pass_tasks import StoredMatrices
from fastmatch.distributed.team_tasks import Reader, calling, given

# The matrices may take this share of a machine's free disk. The rest is left for Dask's shuffles and other programs.
_DISK_SHARE = 0.5

# A larger graph is taken to hold the rows themselves, as that of `from_pandas` does. Keeping it would save no memory.
_LARGEST_GRAPH_BYTES = 4 << 20


class FileName(NamedTuple):
    """How a worker finds a matrix's file again. On the disk it has no name, so that it cannot outlive its worker."""

    cache_id: str
    partition: int
    # That of the scan which wrote it, if one did. A scan that is run again on a changed table thus writes another file.
    fingerprint: ScanFingerprint | None


class _MatrixFile(NamedTuple):
    file: IO[bytes]
    shape: tuple[int, ...]


# In each worker's process: the files that it has written, by the id of their cache.
_files: dict[str, dict[FileName, _MatrixFile]] = {}
# The latest caches to be deleted. A task that was running then, as after Ctrl-C, must not leave a file behind.
_deleted_caches: collections.deque[str] = collections.deque(maxlen=1_000)


class MatrixFiles:
    """The caller's handle on a cache of matrices on the workers' disks. The files are deleted along with it."""

    def __init__(self, client: Client) -> None:
        self.cache_id = uuid.uuid4().hex
        self.fingerprints: dict[int, ScanFingerprint] = {}  # of the scans that wrote their partition's file
        self.room_taken = 0.0  # by how much those files have lowered `room_on_disk`
        self._finalizer = weakref.finalize(self, _delete_files_on_all_workers, client, self.cache_id)
        self._finalizer.atexit = False

    def adopt(self, fingerprints: dict[int, ScanFingerprint], total_bytes: int) -> None:
        """Record which scans have written a file. If none has, the cache is given up, with nothing to delete."""
        self.fingerprints = fingerprints
        self.room_taken = _DISK_SHARE * total_bytes
        if not fingerprints:
            self._finalizer.detach()

    def name(self, partition: int) -> FileName:
        return FileName(self.cache_id, partition, self.fingerprints.get(partition))


def room_on_disk(workers: Mapping[str, Capacity]) -> float:
    """The bytes that a cache may take on all the workers' disks together."""
    machines = {address.rpartition(":")[0] for address in workers}  # A machine's workers share its disk.
    return _DISK_SHARE * len(machines) * min((worker.disk_bytes for worker in workers.values()), default=0)


def spill_to_disk(layout: Layout, encoders: dict[int, Delayed], files: MatrixFiles | None) -> StoredMatrices | None:
    """A cache of the matrices that `encoders` make, or None if they cannot be made one by one.

    `files` has any of those matrices that are on disk already.
    """
    graphs = _separate_graphs(encoders)
    if graphs is None:
        return None
    cache = files or MatrixFiles(layout.client)
    stored_graphs = layout.run(bytes, given(graphs.__getitem__))  # Each is sent once, and not with every pass.

    def reader(partition: int, dependencies: list[Future]) -> Reader:
        read = functools.partial(_read_matrix, cache.name(partition))
        return calling(read, stored_graphs.reader(partition, dependencies))

    return StoredMatrices(layout, reader)


def _separate_graphs(encoders: dict[int, Delayed]) -> dict[int, bytes] | None:
    """Each partition's graph, or None if partitions share tasks or need a result that the cluster stores."""
    joint_graph = dict(dask.delayed(list(encoders.values())).__dask_graph__())
    for task in joint_graph.values():
        dependencies = set(getattr(task, "dependencies", ()))
        if isinstance(task, Future) or not dependencies <= joint_graph.keys():
            return None
    graphs = {}
    task_count = 0
    for partition, encoder in encoders.items():
        tasks, _ = cull(joint_graph, [encoder.key])
        graph = cloudpickle.dumps((tasks, encoder.key))
        task_count += len(tasks)  # It can pass the size of the joint graph only if some task was counted twice.
        if task_count > len(joint_graph) or len(graph) > _LARGEST_GRAPH_BYTES:
            return None
        graphs[partition] = graph
    return graphs


def _delete_files_on_all_workers(client: Client, cache_id: str) -> None:
    def ask_workers() -> None:
        with contextlib.suppress(Exception):  # A cluster that is closing drops the files anyway.
            client.run(_delete_files, cache_id, on_error="ignore")

    # The garbage collector may call this on the client's own thread, which must not wait for itself.
    if client.status == "running":
        threading.Thread(target=ask_workers, daemon=True).start()


# The rest runs on the workers.


def write_matrix(name: FileName, matrix: Array) -> None:
    """If the disk is full nothing is written, and the next pass runs the partition's graph."""
    with contextlib.suppress(OSError):
        file = tempfile.TemporaryFile(dir=get_worker().local_directory)  # noqa: SIM115 (it outlives the task)
        matrix.tofile(file)
        file.flush()
        _files.setdefault(name.cache_id, {})[name] = _MatrixFile(file, matrix.shape)
    if name.cache_id in _deleted_caches:
        _close_files(name.cache_id)


def _read_matrix(name: FileName, graph: bytes) -> Array:
    """A partition's matrix from its file, or else from its graph."""
    if stored := _files.get(name.cache_id, {}).get(name):
        pyarrow.default_memory_pool().release_unused()  # The table has been read, and Arrow would keep its buffers.
        return np.asarray(np.memmap(stored.file, np.float64, "r", shape=stored.shape))
    tasks, key = pickle.loads(graph)
    matrix: Array = np.ascontiguousarray(dask.get(tasks, key))
    write_matrix(name, matrix)
    return matrix


def _delete_files(cache_id: str) -> None:
    _deleted_caches.append(cache_id)
    _close_files(cache_id)


def _close_files(cache_id: str) -> None:
    for stored in _files.pop(cache_id, {}).values():
        stored.file.close()
