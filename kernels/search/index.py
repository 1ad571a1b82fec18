"""Exact nearest neighbours by whichever algorithm suits the data. All three give the same links."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.jit import Array
from fastmatch_kernels.search.block_search import Blocks
from fastmatch_kernels.search.line_search import Line, ascending
from fastmatch_kernels.search.links import MOST_LINKS, Links, Rule, Sites, TooManyLinks, join
from fastmatch_kernels.search.panels import leading_axes
from fastmatch_kernels.search.tree_build import partition
from fastmatch_kernels.search.tree_search import Tree
from fastmatch_kernels.threads import Workers

_ALWAYS_TREE = 6  # dimensions
_PROBES = 24


class Searcher(Protocol):
    queries_per_task: int

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links: ...


class Index(NamedTuple):
    searcher: Searcher
    order: Array  # the sites, near ones together: a good order in which to use them as queries


class Job(NamedTuple):
    donors: Index
    points: Array
    group: Array
    queries: Array  # rows of `points`
    rule: Rule


def build_index(sites: Sites, wanted: int) -> Index:
    size, dimensions = sites.points.shape
    tree = Line(sites) if dimensions == 1 else Tree(sites)
    if isinstance(tree, Tree) and dimensions > _ALWAYS_TREE:
        # Whether a tree prunes depends on the data's real dimension, so try it on a few of its own points.
        probes = tree.order[:: max(1, size // _PROBES)].copy()
        links, visits = tree.search_counting(sites.points, sites.group, probes, Rule(wanted + 1))
        searched = float(np.bincount(sites.group)[sites.group[probes]].mean())
        # Both prune alike. Blocks do it several times more cheaply, once they have paid to look at every cell.
        if visits / len(probes) > 20 + searched**0.5 / 15:
            steps = sites.points[links.donor[np.cumsum(links.size) - 1]] - sites.points[probes]
            near = float(np.median((steps * steps).sum(1)))
            with one_blas_thread():  # the search follows at once
                return Index(Blocks(sites, leading_axes(sites.points, near, searched), near), tree.order)
    return Index(tree, tree.order)


def query_order(sites: Sites) -> Array:
    """`Index.order`, for sites that are only queries."""
    return ascending(sites.points[:, 0])[0] if sites.points.shape[1] == 1 else partition(sites)[0]


def search_all(jobs: Sequence[Job], workers: Workers) -> list[Links]:
    """Each job's links. The jobs are cut into short tasks that share the threads."""
    if sum(len(job.queries) * job.rule.wanted for job in jobs) > MOST_LINKS:
        raise TooManyLinks
    if sum(len(job.queries) / job.donors.searcher.queries_per_task for job in jobs) <= 1:
        return [job.donors.searcher.search(*job[1:]) for job in jobs]
    tasks, links = [], [0]
    for number, job in enumerate(jobs):
        step = job.donors.searcher.queries_per_task
        tasks += [(number, job.queries[start : start + step]) for start in range(0, max(len(job.queries), 1), step)]

    def run(task: tuple[int, Array]) -> Links:
        job = jobs[task[0]]
        found = job.donors.searcher.search(job.points, job.group, task[1], job.rule)
        links[0] += len(found.donor)
        if links[0] > MOST_LINKS:
            raise TooManyLinks
        return found

    parts: list[list[Links]] = [[] for _ in jobs]
    for (number, _), found in zip(tasks, workers.map(run, tasks), strict=True):
        parts[number].append(found)
    return [join(parts.pop(0)) for _ in jobs]
