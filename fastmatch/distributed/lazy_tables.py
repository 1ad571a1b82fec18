"""The few things that the command does with a Dask table: make one, list a column's values, and fetch its rows.

A Dask table is *lazy*: its partitions are read, or computed, only when something needs them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from fastmatch.arrays import Label

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd

AnyFrame: TypeAlias = "pd.DataFrame | dd.DataFrame"
AnySeries: TypeAlias = "pd.Series | dd.Series"
_Part = TypeVar("_Part")


def lazy_table(read_part: Callable[[_Part], pd.DataFrame], parts: Sequence[_Part], empty: pd.DataFrame) -> dd.DataFrame:
    """A table with a partition for each part. `empty` has the columns and types that `read_part` always gives.

    If `read_part` takes `columns=`, Dask passes it the columns that a step needs, and the others are not read.
    """
    import dask.dataframe as dd

    return dd.from_map(read_part, parts, meta=empty, enforce_metadata=False)


def distinct_values(column: AnySeries) -> list[Label]:
    """The values that occur in a column of pandas or of Dask, without the missing ones."""
    distinct = column.dropna().drop_duplicates()
    if hasattr(distinct, "compute"):
        distinct = distinct.compute()
    return list(distinct.tolist())


def fetch_partitions(table: dd.DataFrame) -> Iterator[pd.DataFrame]:
    """Each partition in turn, so that only one need fit in this process's memory."""
    for partition in table.to_delayed():
        yield partition.compute()
