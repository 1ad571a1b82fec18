"""A call finishes inside a Dask task, and an interrupted call leaves nothing on the cluster."""

import _thread
import threading
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, Event, worker_client

import fastmatch as fm
from fastmatch.distributed import columns as worker_columns

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=300), "arm": np.arange(300) % 2, "y": RNG.normal(size=300)})
PATIENCE = 60  # seconds, after which a test fails instead of hanging


@pytest.fixture(scope="module")
def client():
    """A cluster of one thread, within this process."""
    network = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None, **network) as client:
        yield client


def means(table):
    return fm.estimate("y", "arm", ["x"], data=table, correction="linear").means


@pytest.mark.parametrize("case", ["plain", "vectors on the workers", "slot already freed"])
def test_a_call_inside_a_task_finishes(client, monkeypatch, case):
    if case == "vectors on the workers":
        monkeypatch.setattr(worker_columns, "FEWEST_ROWS", 0)

    def task():
        if case != "slot already freed":
            return means(dd.from_pandas(FRAME, 2))
        with worker_client():
            return means(dd.from_pandas(FRAME, 2))

    expected = means(FRAME)
    np.testing.assert_allclose(client.submit(task, pure=False).result(PATIENCE), expected)


def held_back(partition):
    Event("started").set()
    Event("released").wait(PATIENCE)
    return partition


def test_ctrl_c_cancels_the_tasks(client):
    def interrupt():
        Event("started", client).wait(PATIENCE)
        time.sleep(0.2)  # until the call is waiting
        _thread.interrupt_main()

    table = dd.from_pandas(FRAME, 10).map_partitions(held_back, meta=FRAME)
    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt) as interruption:  # It keeps the traceback, as a notebook does.
            means(table)
        deadline = time.monotonic() + PATIENCE
        while client.cluster.scheduler.tasks and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not client.cluster.scheduler.tasks
        assert interruption.traceback
    finally:
        Event("released", client).set()
    np.testing.assert_allclose(means(dd.from_pandas(FRAME, 2)), means(FRAME))
