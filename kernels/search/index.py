"""Chooses the search that suits some donors, and shares its queries among threads.

The line, the tree and the blocks all give the same neighbours, so every choice here affects only speed.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.jit import Array
from fastmatch_kernels.search.block_search import Blocks
from fastmatch_kernels.search.joining import JoinedLinks
from fastmatch_kernels.search.line_search import Line
from fastmatch_kernels.search.links import MOST_LINKS, Links, Rule, Sites, TooManyLinks
from fastmatch_kernels.search.principal_axes import leading_axes
from fastmatch_kernels.search.sorting import ascending
from fastmatch_kernels.search.tree_build import LEAF_SIZE, partition
from fastmatch_kernels.search.tree_search import Tree
from fastmatch_kernels.threads import Workers

_ALWAYS_TREE = 6  # dimensions: up to here a tree prunes well on any data, and a trial would be wasted
_TRIAL_QUERIES = 24  # more would judge the tree better, but are searched for nothing


class Searcher(Protocol):
    """Some donors, laid out for one kind of search."""

    # Enough queries to repay the start of a task, and few enough that threads finish together and Ctrl-C is prompt.
    queries_per_task: int

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """The links of `queries`, which are rows of `points` and `group`, in that order."""


class Index(NamedTuple):
    """Some donors, ready to be searched."""

    searcher: Searcher
    order: Array  # their sites, near ones together: a good order in which to use them as queries


class Job(NamedTuple):
    """One search to be done."""

    donors: Index
    points: Array  # of the query sites
    group: Array  # of the query sites
    queries: Array  # which of those sites to search, in order
    rule: Rule


def build_index(sites: Sites, wanted: int) -> Index:
    """Index these donors, for queries that will want about `wanted` of them.

    How well a tree prunes depends on the dimension that the points really span, which can be far below the number of
    columns. So with many columns the tree is tried on a few of its own points, and gives way to blocks if it visits too
    much.
    """
    site_count, dimensions = sites.points.shape
    if dimensions == 1:
        line = Line(sites)
        return Index(line, line.order)
    tree = Tree(sites)
    if dimensions <= _ALWAYS_TREE:
        tree.prepare(wanted)
        return Index(tree, tree.order)

    trial_sites = tree.order[:: max(1, site_count // _TRIAL_QUERIES)].copy()
    trial_rule = Rule(wanted + 1)  # each finds itself first
    links, visits = tree.search_counting(sites.points, sites.group, trial_sites, trial_rule)
    group_size = float(np.bincount(sites.group)[sites.group[trial_sites]].mean())
    if visits / len(trial_sites) <= _break_even_visits(group_size):
        tree.prepare(wanted)
        return Index(tree, tree.order)

    last_neighbours = links.donor[np.cumsum(links.size) - 1]
    differences = sites.points[last_neighbours] - sites.points[trial_sites]
    usual_distance = float(np.median((differences * differences).sum(1)))
    with one_blas_thread():  # threads that BLAS woke would still be spinning when the search starts
        axes = leading_axes(sites.points, usual_distance, group_size)
        return Index(Blocks(sites, axes, usual_distance), tree.order)


def _break_even_visits(group_size: float) -> float:
    """The tree's visits for one query that are taken to cost as much as the block search of a group of this size.

    Both prune alike. Blocks do it several times more cheaply, but first every query pays to look at every block's box,
    and the number of blocks in a large group grows as the square root of its size.
    """
    return float(20 + group_size**0.5 / 15)


def query_order(sites: Sites) -> Array:
    """As `Index.order`, for sites that are only queries. Near queries meet the same donors, which stay in cache."""
    if sites.points.shape[1] == 1:
        order, _ = ascending(sites.points[:, 0])
        return order
    return partition(sites).order


class _Task(NamedTuple):
    """A run of one job's queries."""

    job: int
    start: int
    stop: int


def search_all(jobs: Sequence[Job], workers: Workers) -> list[Links]:
    """Each job's links. The jobs are cut into short tasks that share the threads."""
    links_wanted, tasks_filled = 0, 0.0
    for job in jobs:
        links_wanted += job.queries.size * job.rule.wanted
        tasks_filled += job.queries.size / job.donors.searcher.queries_per_task
    if links_wanted > MOST_LINKS:
        raise TooManyLinks
    if tasks_filled <= 1:
        return [job.donors.searcher.search(job.points, job.group, job.queries, job.rule) for job in jobs]

    tasks = [task for number, job in enumerate(jobs) for task in _tasks_of(job, number)]
    joined = [JoinedLinks(job.queries) for job in jobs]
    link_count = 0

    def run(task: _Task) -> None:
        nonlocal link_count
        job = jobs[task.job]
        links = job.donors.searcher.search(job.points, job.group, job.queries[task.start : task.stop], job.rule)
        link_count += len(links.donor)
        if link_count > MOST_LINKS:
            raise TooManyLinks
        joined[task.job].add(task.start, links)

    workers.map(run, tasks)
    return [links_of_job.links() for links_of_job in joined]


def _tasks_of(job: Job, number: int) -> list[_Task]:
    """Tasks of about equal length, since a short remainder would get a slower kind of search.

    Each starts at a whole number of leaves, so that queries in the order of a tree keep their leaves together.
    """
    query_count = len(job.queries)
    count = math.ceil(query_count / job.donors.searcher.queries_per_task)
    starts = {query_count * task // count // LEAF_SIZE * LEAF_SIZE for task in range(count)}
    return [_Task(number, start, stop) for start, stop in itertools.pairwise([*sorted(starts), query_count])]
