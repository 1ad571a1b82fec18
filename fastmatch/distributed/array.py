"""Vectors that are stored on a cluster's workers, and how a task reads some rows of them.

Two vectors need not be cut into the same partitions, and one may be arithmetic on others that has not yet been done.
A reader (see `team_tasks.py`) hides both from the task.
"""

import bisect
import functools
import operator
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import DTypeLike

from fastmatch.arrays import Array
from fastmatch.data.rows import Rows
from fastmatch.data.vectors import PartitionedArray, map_rows
from fastmatch.distributed.layout import Layout
from fastmatch.distributed.scheduling import gather
from fastmatch.distributed.team_tasks import Reader, Source, TeamResults, calling, constant, given, listing
from fastmatch.distributed.teams import each_alone

if TYPE_CHECKING:
    from distributed import Future

Vector: TypeAlias = "Array | DistributedArray"


class DistributedArray(PartitionedArray, np.lib.mixins.NDArrayOperatorsMixin):
    """A value, or a row of values, for each unit, stored on the workers.

    Arithmetic on it is put off until a task reads the result. NumPy's other functions fetch the whole array to the
    caller, and kernels refuse it. `row_shape` is () for a vector.
    """

    # These are set by `fill`.
    _results: TeamResults
    _item: int | None

    def __init__(self, layout: Layout, row_shape: tuple[int, ...] = (), dtype: DTypeLike = np.float64) -> None:
        self.layout = layout
        self.shape = (layout.edges[-1], *row_shape)
        self.dtype = np.dtype(dtype)

    def fill(self, results: TeamResults, item: int | None = None) -> "DistributedArray":
        """Say where the values are. Each partition's result is its rows, or a tuple with those rows at `item`."""
        self._results = results
        self._item = item
        return self

    def __len__(self) -> int:
        return self.shape[0]

    def reader(self, rows: slice, dependencies: "list[Future]") -> Reader:
        """A reader of these rows. The futures that hold them are added to `dependencies`."""
        edges = self.layout.edges
        pieces = []
        for partition in range(bisect.bisect_right(edges, rows.start) - 1, bisect.bisect_left(edges, rows.stop)):
            first_row = edges[partition]
            if first_row < edges[partition + 1]:
                wanted = slice(max(rows.start - first_row, 0), rows.stop - first_row)
                cut = functools.partial(_cut_piece, self._item, wanted)
                pieces.append(calling(cut, self._results.reader(partition, dependencies)))
        return pieces[0] if len(pieces) == 1 else calling(np.concatenate, listing(*pieces))

    def map_rows(self, function: Callable[..., Array], vectors: Sequence[Array], shared: tuple[object, ...]) -> Array:
        return cast(Array, _MappedArray(self.layout, function, vectors, shared))

    def as_rows(self, values: Array) -> Rows:
        from fastmatch.distributed.passes import DistributedRows  # That module imports this one.

        return DistributedRows(values, self.layout)

    def empty_like(self, columns: tuple[int, ...], dtype: DTypeLike) -> Array:
        return cast(Array, DistributedArray(self.layout, columns, dtype))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Fetch the array to the caller, one partition at a time so that it is never there twice."""
        fetched = np.empty(self.shape, dtype or self.dtype)
        layout = self.layout.with_teams(each_alone(self.layout.teams))
        futures = layout.run(np.asarray, rows_in(layout, self)).futures
        while futures:
            [by_partition] = gather(layout.client, [futures.pop(0)])
            for partition, values in by_partition.items():
                fetched[layout.rows(partition)] = values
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
        layout = self.layout
        if isinstance(index, tuple):
            return self.map_rows(np.ndarray.__getitem__, [cast(Array, self)], (index,))
        if isinstance(index, slice):
            take_sample = functools.partial(_every_nth_row, index.step)
            samples = layout.run(take_sample, rows_in(layout, self), given(layout.first_row))
            return np.concatenate(list(samples.fetch().values()))
        sizes = [int(np.count_nonzero(index[first_row:end_row])) for first_row, end_row in pairwise(layout.edges)]
        kept_layout = Layout.of(layout.client, sizes, layout.teams)
        kept_rows = kept_layout.run(operator.getitem, rows_in(layout, self), rows_in(layout, index))
        return DistributedArray(kept_layout, self.shape[1:], self.dtype).fill(kept_rows)


class _MappedArray(DistributedArray):
    """`function(*vectors, *shared)`. It is not stored, but worked out within each task that reads it."""

    def __init__(
        self, layout: Layout, function: Callable[..., Array], vectors: Sequence[Array], shared: tuple[object, ...]
    ) -> None:
        # A call on no rows shows the result's shape and type.
        no_rows = [np.empty((0, *vector.shape[1:]), vector.dtype) for vector in vectors]
        empty_result = function(*no_rows, *shared)
        super().__init__(layout, empty_result.shape[1:], empty_result.dtype)
        self._function = functools.partial(_call_quietly, function, shared)
        self._vectors = vectors

    def reader(self, rows: slice, dependencies: "list[Future]") -> Reader:
        return calling(self._function, *(reader_of(vector, rows, dependencies) for vector in self._vectors))


def reader_of(vector: Vector, rows: slice, dependencies: "list[Future]") -> Reader:
    """A reader of some rows of any vector, as kernels need them. Those of a NumPy array travel inside the reader."""
    reader = vector.reader(rows, dependencies) if isinstance(vector, DistributedArray) else constant(vector[rows])
    return calling(ready_for_kernels, reader)


def rows_in(layout: Layout, vector: Vector) -> Source:
    """The source of a vector's rows in each partition of the layout."""
    return lambda partition, dependencies: reader_of(vector, layout.rows(partition), dependencies)


def stored_in(layout: Layout, vector: Vector) -> Array:
    """The vector in this layout's partitions and on their workers, with any arithmetic on it done once and for all."""
    stored = layout.run(np.asarray, rows_in(layout, vector))
    return cast(Array, DistributedArray(layout, vector.shape[1:], vector.dtype).fill(stored))


def ready_for_kernels(values: Array) -> Array:
    """The values, contiguous and aligned. An array that came over the network or from disk may be neither."""
    # Sparse weights are no NumPy array, and see to their own layout.
    return np.require(values, requirements=["C", "A"]) if isinstance(values, np.ndarray) else values


def _cut_piece(item: int | None, rows: slice, result: Array | tuple[Array, ...]) -> Array:
    return np.asarray(result if item is None else result[item])[rows]


def _call_quietly(function: Callable[..., Array], shared: tuple[object, ...], *vectors: Array) -> Array:
    with np.errstate(all="ignore"):
        return function(*vectors, *shared)


def _every_nth_row(step: int, values: Array, first_row: int) -> Array:
    """A partition's share of the rows whose position in the whole vector is a multiple of `step`."""
    return values[-first_row % step :: step].copy()


def _call_ufunc(ufunc: np.ufunc, scalars: dict[int, object], *vectors: Array) -> Any:
    """Call a ufunc on the vectors, with the scalars put back at their positions among its operands."""
    operands: list[object] = list(vectors)
    for position, scalar in scalars.items():
        operands.insert(position, scalar)
    return ufunc(*operands)
