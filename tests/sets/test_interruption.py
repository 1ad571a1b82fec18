"""Long kernels return to Python now and then, which changes no answer, and an interrupted call leaves no thread."""

import signal
import sys
import threading
import time

import numpy as np
import pytest

import fastmatch as fm
from fastmatch_kernels.search import links, tree_build
from fastmatch_kernels.search.block_search import Blocks
from fastmatch_kernels.search.links import Rule, Sites
from fastmatch_kernels.search.tree_search import Tree
from fastmatch_kernels.sets import alignment, greedy
from fastmatch_kernels.sets.caliper_search import CaliperSearch
from fastmatch_kernels.threads import Workers, stop_if_abandoned

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")

HANG_SECONDS = 60


def count_pauses(monkeypatch, module):
    pauses = []
    monkeypatch.setattr(module, "stop_if_abandoned", lambda: pauses.append(None))
    return pauses


def single_sites(points):
    return Sites(points, np.ones(len(points), np.int32), np.zeros(len(points), np.int32), 1)


@pytest.mark.parametrize("order", ["largest", "closest"])
def test_a_greedy_match_pauses_and_goes_on_where_it_was(order, monkeypatch):
    """Each target has a twin among the donors, but in so many dimensions the search for it is long."""
    rng = np.random.default_rng(0)
    targets = rng.standard_normal((2500, 100))
    x = np.vstack([targets, targets + 0.5 * rng.standard_normal(targets.shape)])
    pauses = count_pauses(monkeypatch, greedy)
    design = fm.match(np.repeat([0, 1], 2500), x, method="covariates", reference=0, replace=False, order=order)
    assert 1 < len(pauses) < 50
    units = design.sets()["unit"].to_numpy().reshape(-1, 2)
    np.testing.assert_array_equal(units, np.arange(5000).reshape(2, -1).T)


@pytest.mark.parametrize("searcher", [Tree, Blocks, lambda sites: CaliperSearch(sites, np.empty(0), np.empty(0))])
def test_a_search_pauses_and_goes_on_where_it_was(searcher, monkeypatch):
    donors, queries = np.random.default_rng(0).standard_normal((2, 1000, 8))
    pauses = count_pauses(monkeypatch, links)
    monkeypatch.setattr(links, "_MOST_FIRST_LINKS", 1000)  # so that no pause is for want of room
    group, every_query = np.zeros(1000, np.int32), np.arange(1000, dtype=np.int32)
    neighbours = searcher(single_sites(donors)).search(queries, group, every_query, Rule(200))
    assert 0 < len(pauses) < 20
    nearest = ((queries[:, None] - donors) ** 2).sum(2).argsort(1)[:, :200]
    np.testing.assert_array_equal(neighbours.donor.reshape(1000, 200), nearest)


def test_batches_are_small_when_their_shortlists_are_long(monkeypatch):
    donors, queries = np.random.default_rng(0).standard_normal((2, 1000, 8))
    pauses = count_pauses(monkeypatch, links)
    monkeypatch.setattr(links, "_MOST_FIRST_LINKS", 1000)
    Blocks(single_sites(donors)).search(queries, np.zeros(1000, np.int32), np.arange(150, dtype=np.int32), Rule(900))
    assert len(pauses) == 3


def test_building_a_tree_pauses_and_goes_on_where_it_was(monkeypatch):
    points = np.random.default_rng(0).random((60_000, 100))
    pauses = count_pauses(monkeypatch, tree_build)
    order, columns, nodes = tree_build.partition(single_sites(points))
    assert 1 < len(pauses) < 5
    np.testing.assert_array_equal(columns[:, : len(order)].T, points[order])
    is_leaf = nodes[:, tree_build.CHILD : tree_build.CHILD + 8] == tree_build.LEAF
    leaf_sizes = np.diff(nodes[:, : tree_build.CHILD])[is_leaf]
    assert leaf_sizes.sum() == len(points)
    assert leaf_sizes.max() <= tree_build.LEAF_SIZE


def test_the_alignment_pauses_and_goes_on_where_it_was(monkeypatch):
    size = 6000
    donors = 10 * np.arange(2 * size)
    band = alignment.Band(donors[::2] + 1, donors, np.zeros(size, np.int64), np.full(size, 2 * size))
    pauses = count_pauses(monkeypatch, alignment)
    np.testing.assert_array_equal(alignment.align(band, 10**6), 2 * np.arange(size))
    assert len(pauses) == 2


def work_until_abandoned(_=None):
    deadline = time.monotonic() + HANG_SECONDS
    while time.monotonic() < deadline:
        stop_if_abandoned()
        time.sleep(0.001)
    pytest.fail("The task was never told to stop.")


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal to one thread.")
@pytest.mark.parametrize("caller_is_waiting", [False, True])
def test_ctrl_c_stops_every_thread(caller_is_waiting):
    caller, both_started, endings = threading.get_ident(), threading.Barrier(2), []
    threads_before = threading.active_count()

    def task(_):
        both_started.wait(HANG_SECONDS)
        if threading.get_ident() == caller:
            return None if caller_is_waiting else work_until_abandoned()
        time.sleep(0.05)
        signal.pthread_kill(caller, signal.SIGINT)
        try:
            Workers(2).map(work_until_abandoned, range(2))  # Threads that a task has started must stop too.
        except BaseException as ending:
            endings.append(type(ending).__name__)
            raise

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Workers(2).map(task, range(2))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert endings == ["_Abandoned"]
    assert threading.active_count() == threads_before
    assert Workers(2).map(abs, [-1, -2]) == [1, 2]  # The next call is not abandoned.
