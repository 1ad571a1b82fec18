"""Dask tables and clusters for the tests."""

import contextlib
import os
import signal
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from distributed.core import Status


def partitioned(frame, partitions=5):
    """The frame as a Dask table. If there are several partitions, the first and one in the middle are empty."""
    edges = np.linspace(0, len(frame), partitions + 1).astype(int)
    if partitions > 1:
        edges[1] = 0
        edges[4] = edges[3]
    return from_parts([frame[start:stop] for start, stop in pairwise(edges)])


def from_parts(parts):
    """A Dask table with these frames as its partitions. Their columns may differ in type."""
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0][:0], verify_meta=False)


@contextlib.contextmanager
def local_client():
    """A client of two worker processes on this machine. It is not made the default client."""
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB", "processes": True}
    # Without a dashboard the scheduler still serves its health page, by default on every interface.
    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(dashboard_address=None, **options, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def kill_worker(cluster, address=None):
    """Kill the worker at this address, or the first one, without notice."""
    nanny = next(nanny for nanny in cluster.workers.values() if address in (None, nanny.worker_address))
    # It stays dead, so the rest must do its work. Closing a cluster that is restarting a worker can hang.
    nanny.status = Status.closing_gracefully
    os.kill(nanny.pid, signal.SIGKILL)
