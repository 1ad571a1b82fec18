"""Vectors that are stored on a cluster's workers, and how a task reads some rows of them.

Two vectors need not be cut into the same partitions, and one may be arithmetic on others that has not yet been done.
So a task is not handed a vector's rows. It is handed a *reader*: a function that makes those rows from the results of
the task's *dependencies*, which are the futures that it waits for.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import DTypeLike

from fastmatch.arrays import Array
from fastmatch.data.rows import Rows
from fastmatch.data.vectors import PartitionedArray, map_rows
from fastmatch.distributed.scheduling import gather

if TYPE_CHECKING:
    from distributed import Client, Future

# Makes some rows of a vector from the results of a task's dependencies.
Reader: TypeAlias = Callable[[Sequence[Any]], Array]

Vector: TypeAlias = "Array | DistributedArray"

# Gives the arguments that follow the vectors in a call, from the rows of the call's partition.
PartitionArguments: TypeAlias = Callable[[slice], tuple[object, ...]]


class DistributedArray(PartitionedArray, np.lib.mixins.NDArrayOperatorsMixin):
    """A value, or a row of values, for each unit, stored on the workers.

    Arithmetic on it is put off until a task reads the result. NumPy's other functions fetch the whole array to the
    caller, and kernels refuse it.

    `edges` has the first row of each partition and then the number of rows. `row_shape` is () for a vector.
    """

    def __init__(
        self, client: "Client", edges: list[int], row_shape: tuple[int, ...] = (), dtype: DTypeLike = np.float64
    ) -> None:
        self.client = client
        self.edges = edges
        self.shape = (edges[-1], *row_shape)
        self.dtype = np.dtype(dtype)
        self._futures: list[Future] = []
        self._item: int | None = None

    @staticmethod
    def from_futures(
        client: "Client", futures: "list[Future]", sizes: list[int], row_shape: tuple[int, ...], dtype: DTypeLike
    ) -> "DistributedArray":
        """An array whose partitions are these futures' results, with these numbers of rows. Empty ones are left out."""
        edges = np.cumsum([0, *(size for size in sizes if size)]).tolist()
        filled = [future for future, size in zip(futures, sizes, strict=True) if size]
        return DistributedArray(client, edges, row_shape, dtype).fill(filled)

    def fill(self, futures: "list[Future]", item: int | None = None) -> "DistributedArray":
        """Say where the values are. Each future gives one partition's rows, or a tuple with those rows at `item`."""
        self._futures = futures
        self._item = item
        return self

    def __len__(self) -> int:
        return self.edges[-1]

    @property
    def partitions(self) -> list[slice]:
        """The rows of each partition."""
        return [slice(first_row, end_row) for first_row, end_row in pairwise(self.edges)]

    def reader(self, rows: slice, dependencies: "list[Future]") -> Reader:
        """A reader of these rows. The futures that hold them are added to `dependencies`."""
        pieces = []
        first_partition = int(np.searchsorted(self.edges, rows.start, "right")) - 1
        for partition in range(first_partition, len(self._futures)):
            first_row = self.edges[partition]
            if first_row >= rows.stop:
                break
            dependency = _add_dependency(self._futures[partition], dependencies)
            pieces.append(_Piece(dependency, slice(max(rows.start - first_row, 0), rows.stop - first_row)))
        return functools.partial(_read_pieces, pieces, self._item)

    def map_rows(self, function: Callable[..., Array], vectors: Sequence[Array], shared: tuple[object, ...]) -> Array:
        return cast(Array, _MappedArray(self, function, vectors, shared))

    def as_rows(self, values: Array) -> Rows:
        from fastmatch.distributed.passes import DistributedRows  # That module imports this one.

        return DistributedRows(values, self)

    def empty_like(self, columns: tuple[int, ...], dtype: DTypeLike) -> Array:
        return cast(Array, DistributedArray(self.client, self.edges, columns, dtype))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Fetch the array to the caller, one partition at a time so that it is never there twice."""
        fetched = np.empty(self.shape, dtype or self.dtype)
        futures = submit_partition_tasks(self, np.asarray, [self], lambda rows: ())
        for rows in self.partitions:
            fetched[rows] = gather(self.client, [futures.pop(0)])[0]
        return fetched

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: object) -> Any:
        """Arithmetic and comparisons, element by element. Reductions and `out=` are not supported."""
        if method != "__call__" or options:
            return NotImplemented
        scalars = {}
        vectors = []
        for position, operand in enumerate(inputs):
            if isinstance(operand, DistributedArray) or np.ndim(operand):
                vectors.append(cast(Array, operand))
            else:
                scalars[position] = operand
        return map_rows(functools.partial(_call_ufunc, ufunc, scalars), *vectors)

    def __getitem__(self, index: tuple[object, ...] | slice | Array) -> Any:
        """Three kinds of index are supported.

        Columns, as in `[:, 0]`, and a mask of rows give an array on the workers. A sample, `[::step]`, is fetched.
        """
        if isinstance(index, tuple):
            return self.map_rows(np.ndarray.__getitem__, [cast(Array, self)], (index,))
        if isinstance(index, slice):
            step = index.step
            futures = submit_partition_tasks(self, _every_nth_row, [self], lambda rows: (-rows.start % step, step))
            return np.concatenate(gather(self.client, futures))
        futures = submit_partition_tasks(self, np.ndarray.__getitem__, [self], lambda rows: (index[rows],))
        sizes = [int(np.count_nonzero(index[rows])) for rows in self.partitions]
        return DistributedArray.from_futures(self.client, futures, sizes, self.shape[1:], self.dtype)


class _MappedArray(DistributedArray):
    """`function(*vectors, *shared)`. It is not stored, but worked out within each task that reads it."""

    def __init__(
        self,
        like: DistributedArray,
        function: Callable[..., Array],
        vectors: Sequence[Array],
        shared: tuple[object, ...],
    ) -> None:
        # A call on no rows shows the result's shape and type.
        no_rows = [np.empty((0, *vector.shape[1:]), vector.dtype) for vector in vectors]
        empty_result = function(*no_rows, *shared)
        super().__init__(like.client, like.edges, empty_result.shape[1:], empty_result.dtype)
        self._function = function
        self._vectors = vectors
        self._shared = shared

    def reader(self, rows: slice, dependencies: "list[Future]") -> Reader:
        readers = [reader_of(vector, rows, dependencies) for vector in self._vectors]
        return functools.partial(_read_and_call, self._function, readers, self._shared)


class OpaqueTask:
    """A task that hands the results of its dependencies to a function, as one sequence.

    It is an object so that Dask neither hashes nor searches the arrays that the function holds.
    """

    def __init__(self, function: Callable[[Sequence[Any]], object]) -> None:
        self._function = function

    def __call__(self, *results: object) -> Any:
        return self._function(results)


def reader_of(vector: Vector, rows: slice, dependencies: "list[Future]") -> Reader:
    """A reader of some rows of any vector. Those of a NumPy array travel inside the reader."""
    if isinstance(vector, DistributedArray):
        return vector.reader(rows, dependencies)
    return functools.partial(_read_enclosed, vector[rows])


def read_for_kernels(reader: Reader, results: Sequence[object]) -> Array:
    """A reader's rows, contiguous and aligned as kernels require. Arrays that come over the network may be neither."""
    values = reader(results)
    # Sparse weights are no NumPy array, and see to their own layout.
    return np.require(values, requirements=["C", "A"]) if isinstance(values, np.ndarray) else values


def partition_tasks(
    like: DistributedArray, function: Callable[..., object], vectors: Sequence[Vector], shared: PartitionArguments
) -> "Iterator[tuple[OpaqueTask, list[Future]]]":
    """For each partition of `like`, a task and its dependencies.

    The task calls `function` with the partition's rows of each vector, followed by `shared(rows)`.
    """
    for rows in like.partitions:
        dependencies: list[Future] = []
        readers = [reader_of(vector, rows, dependencies) for vector in vectors]
        yield OpaqueTask(functools.partial(_read_and_call, function, readers, shared(rows))), dependencies


def submit_partition_tasks(
    like: DistributedArray, function: Callable[..., object], vectors: Sequence[Vector], shared: PartitionArguments
) -> "list[Future]":
    """Set the tasks of `partition_tasks` running, and return a future for each partition of `like`."""
    return [
        like.client.submit(task, *dependencies, pure=False)
        for task, dependencies in partition_tasks(like, function, vectors, shared)
    ]


class _Piece(NamedTuple):
    """Some rows of one stored partition."""

    dependency: int  # the position of its future among the task's dependencies
    rows: slice  # counted from the partition's first row


def _add_dependency(future: "Future", dependencies: "list[Future]") -> int:
    """The future's position among the dependencies, to which it is added unless it is already there."""
    for position, dependency in enumerate(dependencies):
        if dependency is future:
            return position
    dependencies.append(future)
    return len(dependencies) - 1


def _read_enclosed(values: Array, results: Sequence[object]) -> Array:
    return values


def _read_pieces(pieces: list[_Piece], item: int | None, results: Sequence[Any]) -> Array:
    arrays = []
    for piece in pieces:
        result = results[piece.dependency]
        partition = result if item is None else result[item]
        arrays.append(partition[piece.rows])
    return np.asarray(arrays[0] if len(arrays) == 1 else np.concatenate(arrays))


def _read_and_call(
    function: Callable[..., object], readers: list[Reader], shared: tuple[object, ...], results: Sequence[object]
) -> Any:
    with np.errstate(all="ignore"):
        return function(*(read_for_kernels(reader, results) for reader in readers), *shared)


def _every_nth_row(values: Array, first_row: int, step: int) -> Array:
    return values[first_row::step].copy()


def _call_ufunc(ufunc: np.ufunc, scalars: dict[int, object], *vectors: Array) -> Any:
    """Call a ufunc on the vectors, with the scalars put back at their positions among its operands."""
    operands: list[object] = list(vectors)
    for position, scalar in scalars.items():
        operands.insert(position, scalar)
    return ufunc(*operands)
