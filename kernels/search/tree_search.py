"""Nearest neighbours in few dimensions, from a k-d tree (see `tree_build`).

A few queries walk the tree one by one (`tree_walk`). Thousands walk it sixteen at a time (`packet_search`).
"""

from functools import cached_property

from fastmatch_kernels.jit import Array
from fastmatch_kernels.search.links import Links, Queries, Rule, Sites, collect
from fastmatch_kernels.search.packet_rounding import RoundedTrees, round_trees
from fastmatch_kernels.search.packet_search import empty_packet_scratch, search_packets
from fastmatch_kernels.search.tree_build import LEAF_SIZE, build_trees
from fastmatch_kernels.search.tree_walk import empty_walk, walk_each

_IN_PACKETS_FROM = 4096  # queries; fewer do not repay the compiling of a second kernel
_QUERIES_PER_TASK = 2 * _IN_PACKETS_FROM  # so that a search that is cut into tasks leaves enough in each
_LARGE_TREE = 1 << 15  # sites; such a tree is likely to get many queries, and so to repay longer tasks and preparing
_TINY_GROUP = 2 * LEAF_SIZE  # sites; in groups no larger on average, a lone walk ends before a packet could start
# A packet looks for as many sites as there are units wanted. Where the sites hold more units than this on average, a
# lone walk needs so many fewer that it is quicker.
_MOST_UNITS_PER_SITE = 1.5


class Tree:
    """Donors in k-d trees, ready to be searched."""

    def __init__(self, sites: Sites) -> None:
        self._trees = build_trees(sites)
        self._groups = sites.groups
        self.order = self._trees.site
        self.queries_per_task = _QUERIES_PER_TASK * (2 if len(self.order) >= _LARGE_TREE else 1)

    @cached_property
    def _rounded(self) -> RoundedTrees:
        return round_trees(self._trees, self._groups)

    @cached_property
    def _unit_count(self) -> int:
        units = self._trees.units
        return int(units.sum()) if len(units) else len(self.order)

    def _suits_packets(self, wanted: int) -> bool:
        """Whether packets would beat lone walks in this tree, given enough queries."""
        if len(self.order) <= _TINY_GROUP * self._groups:
            return False
        return wanted == 1 or self._unit_count <= _MOST_UNITS_PER_SITE * len(self.order)

    def prepare(self, wanted: int) -> None:
        """Round a large tree for the packets now. In the first search, the other threads would wait for that."""
        if len(self.order) >= _LARGE_TREE and self._suits_packets(wanted):
            _ = self._rounded

    def search(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """Quickest when `queries` come in the order of a tree of their own."""
        if len(queries) >= _IN_PACKETS_FROM and self._suits_packets(rule.wanted):
            return self.search_in_packets(points, group, queries, rule)
        links, _ = self.search_counting(points, group, queries, rule)
        return links

    def search_in_packets(self, points: Array, group: Array, queries: Array, rule: Rule) -> Links:
        """The links by the packet search. The tree must hold some site."""

        def run(remaining: Array, shortlist_length: int, size: Array, donor: Array) -> tuple[int, int]:
            scratch = empty_packet_scratch(points.shape[1], rule.wanted, shortlist_length)
            return search_packets(
                self._trees, self._rounded, Queries(points, group, remaining), rule, scratch, size, donor
            )

        return collect(queries, rule, run)

    def search_counting(self, points: Array, group: Array, queries: Array, rule: Rule) -> tuple[Links, int]:
        """The links by lone walks, nearest first, and the number of nodes and leaves that were visited to find them."""
        visit_counts = []

        def run(remaining: Array, shortlist_length: int, size: Array, donor: Array) -> tuple[int, int]:
            walk = empty_walk(shortlist_length)
            finished, written, visits = walk_each(self._trees, points, group, remaining, rule, walk, size, donor)
            visit_counts.append(visits)
            return finished, written

        return collect(queries, rule, run), sum(visit_counts)
