"""Sends arrays from every task to every other, by Dask's shuffle of a table.

Senders and receivers are tasks, known by their numbers. An *item* is anything that a sender addresses to a receiver. A
*parcel* is all the items that one sender has for one receiver, and is one row of the shuffled table: a row for each
unit would cost more in pandas than the search does. A *bundle* is one partition of that table, and holds the parcels of
several senders, or for several receivers.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from dask.delayed import Delayed
from dask.sizeof import sizeof

from fastmatch.arrays import Array
from fastmatch.distributed.scheduling import dask_settings, start_tasks
from fastmatch_kernels.rows.tiles import group_rows

if TYPE_CHECKING:
    from distributed import Client, Future

_Item = TypeVar("_Item")

# The senders, or receivers, that share a bundle. The shuffle's tasks grow as the square of the number of bundles, and
# the memory that each task needs grows with their size.
_TASKS_PER_BUNDLE = 8


class _Parcel(Generic[_Item]):
    """It reports its items' size as its own, so that a worker knows how much memory it holds."""

    def __init__(self, sender: int, items: list[_Item]) -> None:
        self.sender = sender
        self.items = items

    def __sizeof__(self) -> int:
        return int(sizeof(self.items))


def positions_by_receiver(receivers: Array) -> Iterator[tuple[int, Array]]:
    """Each receiver that occurs in a vector of their numbers, and the positions where it does, in ascending order."""
    order, starts = group_rows(receivers, int(receivers.max(initial=0)) + 1)
    for receiver in np.flatnonzero(np.diff(starts)).tolist():
        yield receiver, order[starts[receiver] : starts[receiver + 1]]


def parcels(sender: int, addressed: Iterable[tuple[int, object]]) -> pd.DataFrame:
    """One sender's rows of the table, from pairs of a receiver and an item."""
    items_for: dict[int, list[object]] = {}
    for receiver, item in addressed:
        items_for.setdefault(receiver, []).append(item)
    packed = pd.Series([_Parcel(sender, items) for items in items_for.values()], dtype=object)
    return pd.DataFrame({"receiver": np.array(list(items_for), np.int64), "parcel": packed})


def exchange(
    client: "Client", senders: list[Delayed], receivers: Sequence[Callable[[list[_Item]], object]]
) -> "list[Future]":
    """Deliver the parcels, and give a future of what each receiver makes of its list of items.

    Each of the `senders` is a task whose result comes from `parcels`.
    """
    threads = max(sum(client.nthreads().values()), 1)
    outgoing = _bundle_count(len(senders), threads)
    incoming = _bundle_count(len(receivers), threads)
    bundles = [delayed(_bundle)(*senders[first::outgoing], incoming=incoming) for first in range(outgoing)]
    with dask_settings({"dataframe.convert-string": False}):  # or else Dask would turn the parcels into text
        table = dd.from_delayed(bundles, meta=_bundle(parcels(0, []), incoming=incoming), verify_meta=False)
        arrived = table.set_index("bundle", divisions=list(range(incoming + 1)), shuffle_method="tasks").to_delayed()
    deliveries = [
        delayed(functools.partial(_deliver, receive, receiver))(arrived[receiver % incoming])
        for receiver, receive in enumerate(receivers)
    ]
    return start_tasks(client, deliveries)


def _bundle_count(tasks: int, threads: int) -> int:
    """Enough bundles for these tasks, rounded up so that every thread gets as many, but no more than one a task."""
    return min(tasks, threads * math.ceil(tasks / _TASKS_PER_BUNDLE / threads))


def _bundle(*tables: pd.DataFrame, incoming: int) -> pd.DataFrame:
    """Several senders' parcels, each marked with the one of the `incoming` bundles that it must end in."""
    table = pd.concat(tables, ignore_index=True)
    return table.assign(bundle=table["receiver"] % incoming)


def _deliver(receive: Callable[[list[_Item]], object], receiver: int, bundle: pd.DataFrame) -> object:
    """Hand a receiver its items in the senders' order, so that sums do not depend on which arrived first."""
    is_for_receiver = bundle["receiver"].to_numpy() == receiver
    in_order = sorted(bundle["parcel"].to_numpy()[is_for_receiver], key=lambda parcel: parcel.sender)
    return receive([item for parcel in in_order for item in parcel.items])
