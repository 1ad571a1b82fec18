"""Rows that stay in the partitions of a Dask table. A pass brings each partition its few vectors and gets back sums."""

import contextlib
import functools
import math
import operator
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import MemoryRows, Pass, Rows
from fastmatch.distributed.array import DistributedArray, Reader, reader
from fastmatch_kernels.threads import SERIAL, Workers

if TYPE_CHECKING:
    from fastmatch.distributed.spill import SpilledMatrices

_QUIET = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
_WAVE_BYTES = 64 << 20  # of vectors in flight, which the caller and the scheduler each hold a few times over
_HELD_SHARE = 0.35  # of the workers' memory
_configuring = threading.Lock()


def current_client() -> Any:
    distributed = sys.modules.get("distributed")
    scheduler = dask.base.get_scheduler()
    client = getattr(scheduler, "__self__", None)
    return client if distributed is not None and isinstance(client, distributed.Client) else None


@contextlib.contextmanager
def configured(settings: dict[str, Any]) -> Iterator[None]:
    with _configuring, dask.config.set(settings):
        yield


def start(client: Any, tasks: list[Any]) -> list[Any]:
    # Vectors travel in the graph on purpose: unlike scattered data, they survive the loss of a worker.
    with configured(_QUIET):
        return list(client.compute(tasks))


def compute(tasks: list[Any], threads: int) -> list[Any]:
    """`threads` limits Dask's local schedulers; a cluster has its own sizes."""
    client = current_client()
    return list(dask.compute(*tasks, num_workers=threads) if client is None else client.gather(start(client, tasks)))


class _Task:
    """One pass over one partition. An object, so that Dask neither hashes nor looks inside its arrays."""

    def __init__(self, work: Pass, readers: list[Reader], outputs: list[tuple[Any, Any]]) -> None:
        self._work, self._readers, self._outputs = work, readers, outputs

    def __call__(self, *held: Any) -> tuple[Any, ...]:
        outputs = [np.empty(*layout) for layout in self._outputs]
        # Arrays that arrive over the wire may be unaligned, which the kernels' signatures exclude.
        matrix, *inputs = (np.require(read(held), None, ["C", "A"]) for read in self._readers)
        with np.errstate(all="ignore"):
            return self._work.over(matrix, (*inputs, *outputs), SERIAL), *outputs


def _run_parts(
    work: Pass, parts: list[slice], matrices: "list[Any] | SpilledMatrices | None", inputs: tuple[Any, ...],
    outputs: tuple[Any, ...], workers: Workers,
) -> Any:  # fmt: skip
    """Without `matrices`, the first input stands in their place."""
    client = current_client()

    def call(at: int) -> tuple[Any, ...]:
        rows, needs, readers = parts[at], list[Any](), list[Reader]()
        if isinstance(matrices, list):
            needs, readers = [matrices[at]], [operator.itemgetter(0)]
        elif matrices is not None:
            needs, readers = [matrices.recipes[at]], [matrices.reader(at)]
        readers += [reader(own, rows, needs) for own in inputs]
        return _Task(work, readers, [((rows.stop - rows.start, *own.shape[1:]), own.dtype) for own in outputs]), *needs

    def tasks(chosen: range) -> list[Any]:
        return [dask.delayed(task)(*needs) for task, *needs in map(call, chosen)]

    def futures(chosen: range) -> list[Any]:
        if matrices is None or isinstance(matrices, list):
            return start(client, tasks(chosen))
        with configured(_QUIET):
            return [matrices.submit(at, *call(at)) for at in chosen]

    if outputs and isinstance(outputs[0], DistributedArray):
        started = futures(range(len(parts)))
        for key, output in enumerate(outputs, 1):
            output.edges = [0, *(rows.stop for rows in parts)]
            output.fill(started, key)
        results = client.map(operator.itemgetter(0), started)
        for done, result in enumerate(results, 1):
            result.result()
            workers.report(done, len(parts))
        return functools.reduce(work.merge, client.gather(results))
    moved = sum(own.nbytes for own in inputs + outputs if not isinstance(own, DistributedArray)) / len(parts)
    wave = max(int(_WAVE_BYTES / max(moved, 1)), 2 * sum(client.nthreads().values()) if client else workers.threads)
    total = None
    for first in range(0, len(parts), wave):
        chosen = range(first, min(first + wave, len(parts)))
        found = client.gather(futures(chosen)) if client else compute(tasks(chosen), workers.threads)
        for at, (result, *filled) in zip(chosen, found, strict=True):
            total = work.merge(total, result) if at else result
            for output, values in zip(outputs, filled, strict=True):
                output[parts[at]] = values
        workers.report(chosen.stop, len(parts))
    return total


class DistributedRows(Rows):
    """A narrow matrix or a vector, in the parts of `like`."""

    def __init__(self, values: Any, like: DistributedArray) -> None:
        self._values, self._parts = values, like.parts
        self.size, self.width = len(like), math.prod(values.shape[1:]) or 1

    def _run(self, work: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        return _run_parts(work, self._parts, None, (self._values, *inputs), outputs, workers)

    def subset(self, kept: Array) -> Rows:
        values = self._values[kept]
        return DistributedRows(values, values)

    def sample(self) -> Array:
        return np.asarray(self._values[:: max(self.size // 15, 1)])


def _sample(matrix: Array) -> Array:
    return MemoryRows(matrix).sample().copy()


class PartitionRows(Rows):
    def __init__(self, recipes: list[Any], sizes: list[int], width: int) -> None:
        self._recipes = recipes
        self._matrices: list[Any] | SpilledMatrices = recipes
        self._holder: str | None = None  # the client whose workers hold the matrices
        self._edges = np.cumsum([0, *sizes]).tolist()
        self.size, self.width = self._edges[-1], width

    def held(self) -> "PartitionRows":
        """Keep the matrices in a cluster's memory, or on its disks. Otherwise each pass reads its partition again."""
        client = current_client()
        if client is not None:
            limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit or 0, on_error="ignore")
            if 8 * self.size * self.width < _HELD_SHARE * sum(limits.values()):
                self._matrices, self._holder = list(client.persist(self._recipes)), client.id
            else:
                from fastmatch.distributed.spill import spill_to_disk

                self._matrices = spill_to_disk(client, self._recipes, 8 * self.size * self.width) or self._recipes
                self._holder = client.id
        return self

    def __copy__(self) -> "PartitionRows":
        other = object.__new__(PartitionRows)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_matrices": self._recipes, "_holder": None}

    def _available(self) -> "list[Any] | SpilledMatrices":
        """What one client holds is of no use under another, or under none."""
        client = current_client()
        return self._matrices if client is not None and client.id == self._holder else self._recipes

    def _parts(self) -> list[slice]:
        return list(map(slice, self._edges[:-1], self._edges[1:]))

    def _run(self, work: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        return _run_parts(work, self._parts(), self._available(), inputs, outputs, workers)

    def subset(self, kept: Array) -> Rows:
        masks = [
            (recipe, kept[part]) for recipe, part in zip(self._recipes, self._parts(), strict=True) if kept[part].any()
        ]
        recipes = [dask.delayed(operator.getitem)(recipe, mask) for recipe, mask in masks]
        return PartitionRows(recipes, [int(mask.sum()) for _, mask in masks], self.width).held()

    def sample(self) -> Array:
        # The largest partition: a tiny one could be all outliers.
        matrices = self._available()
        largest = (matrices if isinstance(matrices, list) else self._recipes)[int(np.diff(self._edges).argmax())]
        return np.asarray(compute([dask.delayed(_sample)(largest)], 1)[0])
