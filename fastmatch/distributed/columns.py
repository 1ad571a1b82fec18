"""The columns of a large cohort that stay on the workers: the arm, the exact cell and the outcome."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.source import Digest
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.data.vectors import sum_rows
from fastmatch.distributed.array import DistributedArray, held

FEWEST_ROWS = 1_000_000  # fewer come to the caller, which searches them in less time than a shuffle takes
_MOST_KINDS = 5_000_000  # rows of a digest


def _kinds(columns: list[Column], kept: Array | None) -> Array:
    """A code for each row, the same where these columns are, and both rows are kept or both not."""
    code = np.zeros(len(columns[0].values), np.int64) if kept is None else kept.astype(np.int64)
    for column in columns if len(code) else ():
        values = column.values if column.missing is None else np.where(column.missing, 0, column.values)
        own, labels = as_codes(Column("", values))
        own = own if column.missing is None else np.where(column.missing, len(labels), own)
        code = as_codes(Column("", code.astype(np.int64) * (len(labels) + 1) + own))[0]
    return code


def _examples(
    surveyed: tuple[ColumnSummary, list[Column], Any], chosen: list[int]
) -> tuple[Array, list[Column], Array]:
    """Each row's kind, and for each kind its first and its last row: two, so that a lone unit still shows."""
    kept, columns = surveyed[0].kept, [surveyed[1][at] for at in chosen]
    kind = _kinds(columns, kept)
    first, last = np.empty((2, int(kind.max(initial=-1)) + 1), np.intp)
    last[kind], first[kind[::-1]] = np.arange(len(kind)), np.arange(len(kind))[::-1]
    rows = np.concatenate([first, last[last > first]])
    shown = [
        replace(own, values=own.values[rows], missing=None if own.missing is None else own.missing[rows])
        for own in columns
    ]
    return kind if kept is None else kind[kept], shown, np.ones(len(rows), bool) if kept is None else kept[rows]


def _coded(examples: tuple[Array, Any, Any], codes: Array) -> Array:
    return np.asarray(codes[examples[0]])


def digest(
    client: Any, surveyed: list[Any], chosen: list[int], sizes: list[int], join: Callable[[list[Column]], Column]
) -> tuple[list[Column], Digest] | None:
    """Some rows of the chosen columns that stand for all; None if they would be too many."""
    examples = client.map(_examples, surveyed, chosen=chosen, pure=False)
    masks = client.gather(client.map(operator.itemgetter(2), examples))
    if sum(map(len, masks)) > _MOST_KINDS:
        return None
    shown, kept = client.gather(client.map(operator.itemgetter(1), examples)), np.concatenate(masks)

    def expand(codes: Array) -> DistributedArray:
        every = np.zeros(len(kept), np.int32)
        every[kept] = codes
        parts = np.split(every, np.cumsum(list(map(len, masks[:-1]))))
        return held(client, client.map(_coded, examples, parts, pure=False), sizes, (), np.int32)

    return [join(list(own)) for own in zip(*shown, strict=True)], Digest(None if kept.all() else kept, expand)


def _numbers(read: tuple[Column, Any]) -> Array:
    column = read[0]
    values = np.full(len(column.values), np.nan) if column.levels is not None else column.values.astype(np.float64)
    return values if column.missing is None else np.where(column.missing, np.nan, values)


def _undefined(values: Array) -> int:
    return len(values) - int(np.count_nonzero(np.isfinite(values)))


def finite_numbers(client: Any, read: list[Any], sizes: list[int], kept: Array | None) -> DistributedArray | None:
    """A column's kept rows; None if any is text, missing or infinite, which the caller must then look into."""
    values = held(client, client.map(_numbers, read, pure=False), sizes, (), np.float64)
    values = values if kept is None else values[kept]
    return None if sum_rows(_undefined, values) else values
