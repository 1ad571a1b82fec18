"""Sends arrays from every worker to every other, by Dask's shuffle.

A row of the shuffled table is a parcel: all that one task has for another. Rows for single units would cost more in
pandas than the search does.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from dask.sizeof import sizeof

from fastmatch.arrays import Array
from fastmatch.distributed.passes import configured, start
from fastmatch_kernels.rows.tiles import group_rows

_SACK = 8  # senders or receivers whose parcels travel together; the shuffle's tasks grow as the square of the sacks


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


def _sack(*frames: Any, sacks: int) -> Any:
    frame = pd.concat(frames, ignore_index=True)
    return frame.assign(sack=frame["to"] % sacks)


def _opened(receive: Callable[[list[Any]], Any], to: int, frame: Any) -> Any:
    """In the senders' order, so that sums do not depend on which came first."""
    own = sorted(frame["parcel"].to_numpy()[frame["to"].to_numpy() == to], key=lambda parcel: parcel.sender)
    return receive([item for parcel in own for item in parcel.contents])


def exchange(client: Any, sent: list[Any], receivers: Sequence[Callable[[list[Any]], Any]]) -> list[Any]:
    """From tasks that give `parcels`, to a future of what each receiver makes of its items."""
    threads = max(sum(client.nthreads().values()), 1)
    out, back = (min(tasks, threads * math.ceil(tasks / _SACK / threads)) for tasks in (len(sent), len(receivers)))
    sacks = [delayed(_sack)(*sent[at::out], sacks=back) for at in range(out)]
    with configured({"dataframe.convert-string": False}):
        table = dd.from_delayed(sacks, meta=_sack(parcels(0, []), sacks=back), verify_meta=False)
        arrived = table.set_index("sack", divisions=list(range(back + 1)), shuffle_method="tasks").to_delayed()
    return start(
        client, [delayed(functools.partial(_opened, own, to))(arrived[to % back]) for to, own in enumerate(receivers)]
    )
