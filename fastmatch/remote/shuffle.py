"""Sends arrays from every worker to every other, by Dask's shuffle.

A row of the shuffled table is a parcel: all that one task has for another. Rows for single units would cost more in
pandas than the search does.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from dask.sizeof import sizeof

from fastmatch.arrays import Array
from fastmatch.partitions.passes import configured, start
from fastmatch_kernels.rows.tiles import group_rows


class _Parcel:
    def __init__(self, sender: int, contents: list[Any]) -> None:
        self.sender, self.contents = sender, contents

    def __sizeof__(self) -> int:
        return int(sizeof(self.contents))


def sorted_out(to: Array, *columns: Array) -> Iterator[tuple[int, list[Array]]]:
    """The rows of these columns for each receiver that has any."""
    order, starts = group_rows(to, int(to.max(initial=0)) + 1)
    for at in np.flatnonzero(np.diff(starts)).tolist():
        yield at, [own.take(order[starts[at] : starts[at + 1]], axis=0) for own in columns]


def parcels(sender: int, addressed: Iterable[tuple[int, Any]]) -> Any:
    contents: dict[int, list[Any]] = {}
    for to, item in addressed:
        contents.setdefault(to, []).append(item)
    packed = pd.Series([_Parcel(sender, own) for own in contents.values()], dtype=object)
    return pd.DataFrame({"to": np.array(list(contents), np.int64), "parcel": packed})


def _opened(receive: Callable[[list[Any]], Any], frame: Any) -> Any:
    """In the senders' order, so that sums do not depend on which came first."""
    return receive([item for own in sorted(frame["parcel"], key=lambda own: own.sender) for item in own.contents])


def exchange(client: Any, sent: list[Any], receivers: Sequence[Callable[[list[Any]], Any]]) -> list[Any]:
    """From tasks that give `parcels`, to a future of what each receiver makes of its items."""
    with configured({"dataframe.convert-string": False}):
        table = dd.from_delayed(sent, meta=parcels(0, []), verify_meta=False)
        arrived = table.set_index("to", divisions=list(range(len(receivers) + 1)), shuffle_method="tasks").to_delayed()
    tasks = [delayed(functools.partial(_opened, own))(part) for own, part in zip(receivers, arrived, strict=True)]
    return start(client, tasks)
