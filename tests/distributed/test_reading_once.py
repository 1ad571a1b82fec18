"""The workers read each partition once, and check it if they must read it again. They run within this process."""

from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch.design.scores import scored
from fastmatch.distributed import columns as worker_columns
from fastmatch.distributed import passes
from fastmatch.distributed.search import shuffle
from fastmatch.distributed.team_tasks import member_number, run_by_team
from fastmatch.distributed.teams import Team

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")

Y, ARM, X = simulated(600, columns=3)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
    y=Y,
    arm=ARM,
    site=np.where(np.arange(600) < 450, "north", "south"),
    late_gaps=np.where((np.arange(600) > 400) & (np.arange(600) % 9 == 0), np.nan, X[:, 2]),
)
PARTITIONS = {}  # what each partition gives when it is next read
READS = []


def read(number):
    READS.append(number)
    return PARTITIONS[number]


def table(*edges):
    PARTITIONS.clear()
    PARTITIONS.update(enumerate(FRAME[start:stop] for start, stop in pairwise(edges)))
    READS.clear()
    return dd.from_map(read, list(PARTITIONS), meta=FRAME[:0])


def start_client():
    network = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "memory_limit": 1.0}
    # A stolen task may run on both workers, which would add a read.
    with dask.config.set({"distributed.scheduler.work-stealing": False}):
        return Client(dashboard_address=None, set_as_default=False, **workers, **network)


@pytest.fixture(scope="module")
def running_client():
    with start_client() as client:
        yield client


@pytest.fixture
def client(running_client):
    with dask.config.set(scheduler=running_client):
        yield running_client


@pytest.mark.parametrize(
    ("covariates", "options"),
    [(["a", "b"], {}), (["a", "site"], {"trim": 0.2}), ("~ a * b", {"replace": False, "reference": 0})],
)
def test_an_analysis_reads_each_partition_once(client, monkeypatch, covariates, options):
    monkeypatch.setattr(worker_columns, "FEWEST_ROWS", 0)
    options = {"correction": "linear", **options}
    effects = fm.estimate("y", "arm", covariates, data=table(0, 200, 200, 400, 600), **options)
    example_reads = [0, 2, 3] if isinstance(covariates, str) else []  # A formula must be shown some rows.
    assert sorted(READS) == sorted([0, 1, 2, 3, *example_reads])
    assert_same_effects(effects, fm.estimate("y", "arm", covariates, data=FRAME, **options))


def test_a_plain_matrix_is_encoded_again_if_another_partition_has_gaps(client):
    design, expected = (
        fm.weight("arm", ["a", "late_gaps"], data=data, missing="indicator") for data in (table(0, 300, 600), FRAME)
    )
    np.testing.assert_allclose(design.weights, expected.weights)


def test_a_partition_that_exceeds_its_allowance_is_read_again(client, monkeypatch):
    room = 8 * 2 * 700  # for 700 rows, which allows each of the three partitions 233
    for module in ("passes", "worker_scans"):
        monkeypatch.setattr(f"fastmatch.distributed.{module}.room_in_memory", lambda workers: room)
    design = fm.weight("arm", ["a", "b"], data=table(0, 100, 500, 600))
    assert sorted(READS) == [0, 1, 1, 2]
    np.testing.assert_allclose(design.weights, fm.weight("arm", ["a", "b"], data=FRAME).weights)


def test_items_reach_their_receivers_in_order_through_districts(client, monkeypatch):
    monkeypatch.setattr(shuffle, "_MOST_PARTS", 2)
    senders = [Team(None, members) for members in ([3, 0], [2], [1, 4])]
    receivers = [Team(None, members) for members in ([0], [5, 1], [2], [3], [4])]

    def send(sender):
        return [(receiver, (sender, receiver, copy)) for receiver in range(sender + 1) for copy in range(2)]

    items = shuffle.exchange(run_by_team(client, senders, send, member_number), receivers)
    assert run_by_team(client, receivers, list, items).fetch() == {
        receiver: [(sender, receiver, copy) for sender in range(receiver, 5) for copy in range(2)]
        for receiver in range(6)
    }


@pytest.mark.parametrize(
    ("memory_share", "change"),
    [
        (0.35, lambda rows: rows[::-1]),
        (0.35, lambda rows: rows.assign(c=rows.c.mask(rows.c > 1))),  # The fingerprint does not hash c.
        (0, lambda rows: rows[::-1]),
    ],
)
def test_a_table_that_changes_before_a_worker_is_lost_is_refused(monkeypatch, memory_share, change):
    fit_logit = scored.fit_logit

    def change_then_fit(*arguments, **options):
        PARTITIONS.update({number: change(rows) for number, rows in PARTITIONS.items()})
        client.sync(client.cluster.workers[0].close)
        return fit_logit(*arguments, **options)

    monkeypatch.setattr(passes, "_MEMORY_SHARE", memory_share)
    monkeypatch.setattr(worker_columns, "FEWEST_ROWS", 0)
    monkeypatch.setattr(scored, "fit_logit", change_then_fit)
    with (
        start_client() as client,
        dask.config.set(scheduler=client),
        pytest.raises(fm.InputError, match="another order"),
    ):
        fm.match("arm", ["a", "b", "c"], data=table(0, 300, 600), missing="drop")
