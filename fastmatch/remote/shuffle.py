"""Sends records from every worker to every other, by Dask's peer-to-peer shuffle."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.partitions.passes import start

TO = "to"


def parcels(to: Array, **columns: Array) -> Any:
    return pd.DataFrame({TO: to, **columns}, copy=False)


def exchange(client: Any, sent: list[Any], blank: Any, receivers: Sequence[Callable[[Any], Any]]) -> list[Any]:
    """From tasks that give `parcels`, like `blank`, to a future of what each receiver makes of its own."""
    table = dd.from_delayed(sent, meta=blank, verify_meta=False)
    places = np.arange(len(receivers) + 1).tolist()
    arrived = table.set_index(TO, divisions=places, shuffle_method="p2p").to_delayed()
    return start(client, [delayed(receive)(part) for receive, part in zip(receivers, arrived, strict=True)])
