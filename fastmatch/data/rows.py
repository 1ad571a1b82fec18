"""A matrix that the statistics only ever see block by block.

Every pass is `function(block, *its rows of each input, *its rows of each output, *shared)`. Blocks depend on the matrix
alone and are merged in order, so the number of threads cannot change an answer.
"""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.threads import Workers

_BLOCK_VALUES = 640_000


def add(total: Any, part: Any) -> Any:
    return tuple(map(np.add, total, part)) if isinstance(total, tuple) else None if total is None else total + part


class Pass(NamedTuple):
    function: Callable[..., Any]
    shared: tuple[Any, ...]
    merge: Callable[[Any, Any], Any]
    transform: Callable[[Array], Array] | None
    block_rows: int

    def over(self, x: Array, per_row: tuple[Array, ...], workers: Workers) -> Any:
        if len(x) <= self.block_rows:
            return self.function(self.transform(x) if self.transform else x, *per_row, *self.shared)
        finished: dict[int, Any] = {}
        lock, total, merged = threading.Lock(), None, 0

        def run(start: int) -> None:
            nonlocal total, merged
            block = slice(start, start + self.block_rows)
            result = self.over(x[block], tuple(values[block] for values in per_row), workers)
            with lock:  # merging early keeps few results alive
                finished[start] = result
                while merged in finished:
                    total = self.merge(total, finished.pop(merged)) if merged else finished.pop(merged)
                    merged += self.block_rows

        workers.map(run, range(0, len(x), self.block_rows))
        return total


class Rows(ABC):
    size: int
    width: int
    _transform: Callable[[Array], Array] | None = None

    def run(
        self,
        workers: Workers,
        function: Callable[..., Any],
        inputs: tuple[Array, ...] = (),
        outputs: tuple[Array, ...] = (),
        shared: tuple[Any, ...] = (),
        merge: Callable[[Any, Any], Any] = add,
    ) -> Any:
        """Fill `outputs`, and return the blocks' results merged."""
        block_rows = min(max(_BLOCK_VALUES // self.width, 2048), 1 << 16)
        return self._run(Pass(function, shared, merge, self._transform, block_rows), inputs, outputs, workers)

    def transformed(self, transform: Callable[[Array], Array], width: int) -> Self:
        """The same rows with other columns, made for each block as it is needed."""
        other = copy.copy(self)
        other._transform, other.width = transform, width
        return other

    @abstractmethod
    def _run(self, work: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any: ...

    @abstractmethod
    def subset(self, kept: Array) -> "Rows": ...

    @abstractmethod
    def sample(self) -> Array:
        """A few rows, untransformed."""


def typical(values: Array) -> Array:
    """The middle of a few rows. It is one of the data's own values, so a constant less it is exactly zero."""
    sample = values[:: max(len(values) // 15, 1)].copy()
    sample.sort(axis=0)
    return np.asarray(sample[len(sample) // 2])


class MemoryRows(Rows):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.size, self.width = matrix.shape

    def _run(self, work: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        return work.over(self.matrix, inputs + outputs, workers)

    def subset(self, kept: Array) -> Rows:
        return MemoryRows(self.matrix[kept])

    def sample(self) -> Array:
        return self.matrix[:: max(self.size // 15, 1)]
