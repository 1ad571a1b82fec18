"""Vectors that stay on a cluster's workers, and the few things done to a vector wherever it is.

Each function here takes plain arrays too, and then just makes the call.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike

from fastmatch.arrays import Array
from fastmatch.data.rows import Rows
from fastmatch.data.vectors import PartitionedArray, map_rows

Reader = Callable[[Sequence[Any]], Array]  # makes some rows of a vector from the results of the futures that it needs


def _given(values: Array, held: Sequence[Any]) -> Array:
    return values


def _stored(pieces: list[tuple[int, slice]], key: int | None, held: Sequence[Any]) -> Array:
    found = [(held[slot] if key is None else held[slot][key])[rows] for slot, rows in pieces]
    return np.asarray(found[0] if len(found) == 1 else np.concatenate(found))


def _applied(
    function: Callable[..., Array], readers: list[Reader], shared: tuple[Any, ...], held: Sequence[Any]
) -> Any:
    # Arrays that arrive over the wire may be unaligned, which the kernels' signatures exclude.
    with np.errstate(all="ignore"):
        return function(*(np.require(own(held), None, ["C", "A"]) for own in readers), *shared)


def _every(values: Array, first: int, step: int) -> Array:
    return values[first::step].copy()


def reader(values: Any, rows: slice, needs: list[Any]) -> Reader:
    """Adds the futures that it needs to `needs`."""
    return (
        values.reader(rows, needs) if isinstance(values, DistributedArray) else functools.partial(_given, values[rows])
    )


class Call:
    """A task on the results of some futures. An object, so that Dask neither hashes nor looks inside its arrays."""

    def __init__(self, function: Callable[[Sequence[Any]], Any]) -> None:
        self._function = function

    def __call__(self, *held: Any) -> Any:
        return self._function(held)


def calls(
    like: "DistributedArray", function: Callable[..., Any], vectors: Sequence[Any], shared: Callable[[slice], Any]
) -> Iterator[tuple[Call, list[Any]]]:
    """For each part of `like`: `function(*the vectors' rows, *shared(rows))`, and the futures to call that with."""
    for rows in like.parts:
        needs: list[Any] = []
        readers = [reader(own, rows, needs) for own in vectors]
        yield Call(functools.partial(_applied, function, readers, shared(rows))), needs


def submit(
    like: "DistributedArray", function: Callable[..., Any], vectors: Sequence[Any], shared: Callable[[slice], Any]
) -> Any:
    return [like.client.submit(call, *needs, pure=False) for call, needs in calls(like, function, vectors, shared)]


class DistributedArray(PartitionedArray, np.lib.mixins.NDArrayOperatorsMixin):
    """A value, or a row of values, for each unit. Arithmetic waits for the task that reads its result.

    NumPy's other functions fetch the whole of it, and kernels refuse it.
    """

    def __init__(self, client: Any, edges: list[int], tail: tuple[int, ...] = (), dtype: Any = np.float64) -> None:
        self.client, self.edges, self.shape, self.dtype = client, edges, (edges[-1], *tail), np.dtype(dtype)
        self._futures: list[Any] = []
        self._key: int | None = None

    def fill(self, futures: list[Any], key: int | None = None) -> "DistributedArray":
        """Each future gives one part's rows, or a tuple with those at `key`."""
        self._futures, self._key = futures, key
        return self

    def __len__(self) -> int:
        return self.edges[-1]

    @property
    def parts(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.edges)]

    def reader(self, rows: slice, needs: list[Any]) -> Reader:
        pieces = []
        for at in range(int(np.searchsorted(self.edges, rows.start, "right")) - 1, len(self._futures)):
            start, future = self.edges[at], self._futures[at]
            if start >= rows.stop:
                break
            slot = next((slot for slot, known in enumerate(needs) if known is future), len(needs))
            needs[slot : slot + 1] = [future]
            pieces.append((slot, slice(max(rows.start - start, 0), rows.stop - start)))
        return functools.partial(_stored, pieces, self._key)

    def map_rows(self, function: Callable[..., Array], vectors: Sequence[Array], shared: tuple[object, ...]) -> Array:
        return cast(Array, _Mapped(self, function, vectors, shared))

    def as_rows(self, values: Array) -> Rows:
        from fastmatch.distributed.passes import DistributedRows

        return DistributedRows(values, self)

    def empty_like(self, columns: tuple[int, ...], dtype: DTypeLike) -> Array:
        return cast(Array, DistributedArray(self.client, self.edges, columns, dtype))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole, futures = np.empty(self.shape, dtype or self.dtype), submit(self, np.asarray, [self], lambda _: ())
        for rows in self.parts:
            whole[rows] = futures.pop(0).result()
        return whole

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        constants = {
            at: own for at, own in enumerate(inputs) if not isinstance(own, DistributedArray) and not np.ndim(own)
        }
        vectors = [own for at, own in enumerate(inputs) if at not in constants]
        return map_rows(functools.partial(_with_constants, ufunc, constants), *vectors)

    def __getitem__(self, index: Any) -> Any:
        """Columns and marked rows stay on the workers. Every so many rows, a sample, come back."""
        if isinstance(index, tuple):
            return map_rows(np.ndarray.__getitem__, self, shared=(index,))
        if isinstance(index, slice):
            futures = submit(self, _every, [self], lambda rows: (-rows.start % index.step, index.step))
            return np.concatenate(self.client.gather(futures))
        futures = submit(self, np.ndarray.__getitem__, [self], lambda rows: (index[rows],))
        sizes = [int(np.count_nonzero(index[rows])) for rows in self.parts]
        return held(self.client, futures, sizes, self.shape[1:], self.dtype)


def held(client: Any, futures: list[Any], sizes: list[int], tail: tuple[int, ...], dtype: Any) -> DistributedArray:
    edges = np.cumsum([0, *filter(None, sizes)]).tolist()
    return DistributedArray(client, edges, tail, dtype).fill(
        [own for own, size in zip(futures, sizes, strict=True) if size]
    )


def _with_constants(ufunc: Any, constants: dict[int, Any], *vectors: Array) -> Any:
    rest = iter(vectors)
    return ufunc(*(constants[at] if at in constants else next(rest) for at in range(len(constants) + len(vectors))))


class _Mapped(DistributedArray):
    def __init__(
        self, like: DistributedArray, function: Callable[..., Array], vectors: Any, shared: tuple[Any, ...]
    ) -> None:
        blank = function(*(np.empty((0, *own.shape[1:]), own.dtype) for own in vectors), *shared)
        super().__init__(like.client, like.edges, blank.shape[1:], blank.dtype)
        self._function, self._vectors, self._shared = function, vectors, shared

    def reader(self, rows: slice, needs: list[Any]) -> Reader:
        readers = [reader(own, rows, needs) for own in self._vectors]
        return functools.partial(_applied, self._function, readers, self._shared)
