"""Keeps each partition's matrix on a worker's disk, for a cohort that is too large for the workers' memory.

Dask's own spilling would write a matrix again after every pass. Here a task carries the recipe of its matrix, and
follows it only if the matrix is not on its worker's shelf, so a lost worker or a full disk costs time and no more.
"""

import contextlib
import functools
import pickle
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Sequence
from typing import IO, Any

import cloudpickle
import dask
import numpy as np
import pyarrow
from dask.optimization import cull
from distributed import Future, get_worker

from fastmatch.arrays import Array

_DISK_SHARE = 0.5  # of the free space, on each worker
_LARGEST_RECIPE = 4 << 20  # bytes; a larger one holds the rows themselves
_files: dict[str, dict[int, tuple[IO[bytes], tuple[int, ...]]]] = {}  # they have no names, so they end with the worker


def _fetch(token: str, at: int, held: Sequence[Any]) -> Array:
    if known := _files.get(token, {}).get(at):
        pyarrow.default_memory_pool().release_unused()  # the reading is over, and Arrow would keep its buffers
        return np.asarray(np.memmap(known[0], np.float64, "r", shape=known[1]))
    matrix: Array = np.ascontiguousarray(dask.get(*pickle.loads(held[0])))
    with contextlib.suppress(OSError):
        file = tempfile.TemporaryFile(dir=get_worker().local_directory)  # noqa: SIM115 (it outlives the task)
        matrix.tofile(file)
        file.flush()
        _files.setdefault(token, {})[at] = file, matrix.shape
    return matrix


def _clear(token: str) -> None:
    for file, _ in _files.pop(token, {}).values():
        file.close()


def _clear_everywhere(client: Any, token: str) -> None:
    def clear() -> None:
        with contextlib.suppress(Exception):  # a cluster that is closing drops the files anyway
            client.run(_clear, token, on_error="ignore")

    if client.status == "running":  # on a thread of its own, since a finaliser may interrupt the client's
        threading.Thread(target=clear, daemon=True).start()


def _free_space(dask_worker: Any) -> int:
    """None of it counts where the user has turned spilling off."""
    spills = dask_worker.memory_manager.memory_spill_fraction
    limit = dask_worker.memory_manager.max_spill or np.inf
    return int(min(shutil.disk_usage(dask_worker.local_directory).free, limit)) if spills else 0


def _needs(task: Any) -> set[Any]:
    return set(getattr(task, "dependencies", ()))


def _self_contained(recipes: list[Any]) -> list[bytes] | None:
    """Each recipe's own tasks, if no two share one and none needs a result that the cluster holds."""
    graph, found, tasks = dict(dask.delayed(recipes).__dask_graph__()), [], 0
    if any(isinstance(task, Future) or not _needs(task) <= graph.keys() for task in graph.values()):
        return None
    for recipe in recipes:
        own = cull(graph, [recipe.key])[0]
        found.append(cloudpickle.dumps((own, recipe.key)))
        tasks += len(own)
        if tasks > len(graph) or len(found[-1]) > _LARGEST_RECIPE:
            return None
    return found


class SpilledMatrices:
    def __init__(self, client: Any, recipes: list[bytes], addresses: list[str]) -> None:
        self._client, self._token, self._addresses = client, uuid.uuid4().hex, addresses
        self.recipes = [self.submit(at, bytes, recipe) for at, recipe in enumerate(recipes)]
        weakref.finalize(self, _clear_everywhere, client, self._token).atexit = False

    def reader(self, at: int) -> Any:
        """For a task whose first argument is the recipe."""
        return functools.partial(_fetch, self._token, at)

    def submit(self, at: int, *call: Any) -> Any:
        keeper = self._addresses[at % len(self._addresses)]
        return self._client.submit(*call, workers=[keeper], allow_other_workers=True, pure=False)


def spill_to_disk(client: Any, recipes: list[Any], size: int) -> SpilledMatrices | None:
    """`size` is the matrices' bytes."""
    free = client.run(_free_space, on_error="ignore")
    # Workers on one machine share its disk.
    machines = {address.rpartition(":")[0] for address in free}
    if not free or size / len(machines) > _DISK_SHARE * min(free.values()):
        return None
    own = _self_contained(recipes)
    return None if own is None else SpilledMatrices(client, own, sorted(free))
