"""Rows that stay in the partitions of a Dask table. A pass sends each partition its few vectors and gets back sums."""

import operator
import sys
import threading
from typing import Any

import dask
import numpy as np

from fastmatch.arrays import Array
from fastmatch.cohort.rows import MemoryRows, Pass, Rows
from fastmatch_kernels.threads import SERIAL, Workers

_WAVE_BYTES = 64 << 20  # of vectors in flight, which the caller and the scheduler each hold a few times over
_HELD_SHARE = 0.35  # of the workers' memory
_configuring = threading.Lock()


def _client() -> Any:
    distributed = sys.modules.get("distributed")
    scheduler = dask.base.get_scheduler()
    client = getattr(scheduler, "__self__", None)
    return client if distributed is not None and isinstance(client, distributed.Client) else None


def compute(tasks: list[Any], threads: int) -> list[Any]:
    """`threads` limits Dask's local schedulers; a cluster has its own sizes."""
    client = _client()
    if client is None:
        return list(dask.compute(*tasks, num_workers=threads))
    # The vectors travel in the graph on purpose: unlike scattered data, they survive the loss of a worker.
    with _configuring, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        futures = client.compute(tasks)
    return list(client.gather(futures))


class _Task:
    """One pass over one partition. An object, so that Dask neither hashes nor looks inside its arrays."""

    def __init__(self, work: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...]) -> None:
        self._work, self._inputs = work, inputs
        self._outputs = [(output.shape, output.dtype) for output in outputs]

    def __call__(self, matrix: Array) -> tuple[Any, list[Array]]:
        outputs = [np.empty(*layout) for layout in self._outputs]
        # Arrays that arrive over the wire may be unaligned, which the kernels' signatures exclude.
        matrix, *inputs = (np.require(values, None, ["C", "A"]) for values in (matrix, *self._inputs))
        with np.errstate(all="ignore"):
            return self._work.over(matrix, (*inputs, *outputs), SERIAL), outputs


def _sample(matrix: Array) -> Array:
    return MemoryRows(matrix).sample().copy()


class PartitionRows(Rows):
    def __init__(self, recipes: list[Any], sizes: list[int], width: int) -> None:
        self._recipes = self._matrices = recipes
        self._holder: str | None = None  # the client whose workers hold the matrices
        self._edges = np.cumsum([0, *sizes]).tolist()
        self.size, self.width = self._edges[-1], width

    def held(self) -> "PartitionRows":
        """Keep the matrices on a cluster that has room for them. Otherwise each pass reads its partition again."""
        client = _client()
        if client is not None:
            limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit or 0, on_error="ignore")
            if 8 * self.size * self.width < _HELD_SHARE * sum(limits.values()):
                self._matrices, self._holder = list(client.persist(self._recipes)), client.id
        return self

    def __copy__(self) -> "PartitionRows":
        other = object.__new__(PartitionRows)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_matrices": self._recipes, "_holder": None}

    def _available(self) -> list[Any]:
        """What one client holds is of no use under another, or under none."""
        client = _client()
        return self._matrices if client is not None and client.id == self._holder else self._recipes

    def _parts(self) -> list[slice]:
        return list(map(slice, self._edges[:-1], self._edges[1:]))

    def _run(self, work: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        parts, client = self._parts(), _client()
        matrices = self._available()
        moved = sum(values.nbytes for values in inputs + outputs) / len(parts)
        wave = max(int(_WAVE_BYTES / max(moved, 1)), 2 * sum(client.nthreads().values()) if client else workers.threads)
        total = None
        for start in range(0, len(parts), wave):
            chosen = parts[start : start + wave]
            tasks = [
                dask.delayed(_Task(work, tuple(own[part] for own in inputs), tuple(own[part] for own in outputs)))(
                    matrix
                )
                for part, matrix in zip(chosen, matrices[start : start + wave], strict=True)
            ]
            for part, (result, filled) in zip(chosen, compute(tasks, workers.threads), strict=True):
                total = work.merge(total, result) if part.start else result
                for output, values in zip(outputs, filled, strict=True):
                    output[part] = values
            workers.report(start + len(chosen), len(parts))
        return total

    def subset(self, kept: Array) -> Rows:
        masks = [
            (recipe, kept[part]) for recipe, part in zip(self._recipes, self._parts(), strict=True) if kept[part].any()
        ]
        recipes = [dask.delayed(operator.getitem)(recipe, mask) for recipe, mask in masks]
        return PartitionRows(recipes, [int(mask.sum()) for _, mask in masks], self.width).held()

    def sample(self) -> Array:
        # The largest partition: a tiny one could be all outliers.
        largest = self._available()[int(np.diff(self._edges).argmax())]
        return np.asarray(compute([dask.delayed(_sample)(largest)], 1)[0])
