"""Approximate matching through pynndescent, checked on a sample against the exact search.

pynndescent walks a graph of near neighbours in single precision, and may miss some. It only proposes *candidates*. The
exact rule for distances, ties and calipers then chooses among them in double precision. The *recall* is the share of
the exact links that this finds, in a sample of the targets.
"""

import threading
import warnings
from typing import Protocol

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import DonorLinks, rule_for
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.sites import ArmSites
from fastmatch.design.matching.spaces import Projection, pairs_of
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.errors import InputError
from fastmatch_kernels.search.index import Job, build_index, search_all
from fastmatch_kernels.search.links import Links, Rule, Sites, join
from fastmatch_kernels.search.shortlist import TIE
from fastmatch_kernels.threads import Workers

# A query asks for this many candidates beyond its matches, and walks on to points that are up to this share farther
# than its worst candidate. More of either raises the recall, and the time.
_SPARE_CANDIDATES = 9
_EPSILON = 0.15

# With fewer donor sites than either of these, a graph has next to nothing to skip, so the search is exact.
_FEWEST_SITES = 200
_FEWEST_SITES_PER_CANDIDATE = 4

# The recall is measured on about this many targets for each pair of arms. More would measure it more closely, and each
# costs an exact search.
_RECALL_SAMPLE = 200

_LEAST_SCALE = 1e-100  # in place of the spread of points that are all equal

_one_at_a_time = threading.Lock()  # pynndescent's parallel loops do not allow concurrent callers.


class _Graph(Protocol):
    """What is used of pynndescent's `NNDescent`."""

    def __init__(self, points: Array, /, *, random_state: int, n_jobs: int) -> None: ...
    def query(self, points: Array, k: int, /, *, epsilon: float) -> tuple[Array, Array]: ...


def _graph_class() -> type[_Graph]:
    from fastmatch_kernels.jit import numba_settings_kept

    try:
        with numba_settings_kept():
            from pynndescent import NNDescent
    except ImportError as error:
        raise InputError("search='approximate' needs pynndescent. Install it: pip install pynndescent") from error
    graph_class: type[_Graph] = NNDescent
    return graph_class


def search_approximately(
    scored: ScoredCohort, options: MatchOptions, space: Projection, sites: list[ArmSites], workers: Workers
) -> DonorLinks:
    """Link each target site to its nearest donor sites among the graph's candidates, and measure the recall."""
    graph_class = _graph_class()
    rule = rule_for(space, options)
    placed = [Sites(space.points(arm.first), arm.units, arm.cell, 1) for arm in sites]
    orders = [_order_by_content(arm.points) for arm in placed]
    scale = max(np.sqrt(space.variance), _LEAST_SCALE)

    donor_links = DonorLinks()
    recalled_count = exact_count = 0
    for donor_arm in scored.donor_arms:
        search = _DonorSearch(placed[donor_arm], orders[donor_arm], rule, scale, graph_class, workers)
        if options.method == "covariates":
            donor_links.indexes[donor_arm] = (placed[donor_arm].points, search.exact_index)
        for target_arm in [target for target, donor in pairs_of(scored) if donor == donor_arm]:
            targets, order = placed[target_arm], orders[target_arm]
            links = search.approximately(targets, order)
            donor_links.links[target_arm, donor_arm] = links

            sample = order[:: max(len(order) // _RECALL_SAMPLE, 1)].copy()
            exact_pairs = _pairs_of_sample(search.exactly(targets, sample), sample)
            recalled_count += len(exact_pairs & _pairs_of_sample(links, sample))
            exact_count += len(exact_pairs)
    donor_links.recall = recalled_count / exact_count if exact_count else 1.0
    return donor_links


class _DonorSearch:
    """Both ways to search one donor arm. The graph is built when it is first needed."""

    def __init__(
        self, donors: Sites, order: Array, rule: Rule, scale: float, graph_class: type[_Graph], workers: Workers
    ) -> None:
        """The graph gets the donors in `order`, and all points divided by `scale`, to fit single precision."""
        self.exact_index = build_index(donors, rule.wanted)
        self._donors = donors
        self._order = order
        self._rule = rule
        self._scale = scale
        self._graph_class = graph_class
        self._workers = workers
        self._graph: _Graph | None = None

    def exactly(self, targets: Sites, queries: Array) -> Links:
        return search_all([Job(self.exact_index, targets.points, targets.group, queries, self._rule)], self._workers)[0]

    def approximately(self, targets: Sites, queries: Array) -> Links:
        """Use the graph, and the exact search for any query that the graph leaves short of candidates."""
        count = self._rule.wanted + _SPARE_CANDIDATES
        if len(self._donors.points) < max(_FEWEST_SITES, _FEWEST_SITES_PER_CANDIDATE * count):
            return self.exactly(targets, queries)
        with _one_at_a_time, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The measured recall says what pynndescent's warnings would.
            if self._graph is None:  # It gets one thread, because the graph depends on how many there are.
                points = self._donors.points[self._order] / self._scale
                self._graph = self._graph_class(points, random_state=0, n_jobs=1)
            candidates, distances = self._graph.query(targets.points[queries] / self._scale, count, epsilon=_EPSILON)
        # A slot left unfilled can hold a valid index, and shows only in its distance.
        is_filled = ((candidates >= 0) & (distances < np.finfo(np.float32).max)).all(1)
        links = self._choose_among(targets.points, queries[is_filled], self._order[candidates[is_filled]])
        return join([links, self.exactly(targets, queries[~is_filled])])

    def _choose_among(self, points: Array, queries: Array, candidates: Array) -> Links:
        """Apply the exact rule to each query's row of candidate sites."""
        donors, rule = self._donors, self._rule
        squared = np.column_stack([((donors.points[column] - points[queries]) ** 2).sum(1) for column in candidates.T])
        ranks = squared.argsort(1)
        squared = np.take_along_axis(squared, ranks, 1)
        candidates = np.take_along_axis(candidates, ranks, 1)
        # The candidate that completes the wanted number of units sets the limit, and those tied with it are kept.
        last = np.minimum((donors.units[candidates].cumsum(1) < rule.wanted).sum(1), candidates.shape[1] - 1)
        limit = np.minimum(squared[np.arange(len(queries)), last] * (1 + TIE) + rule.slack, rule.radius)
        is_kept = squared <= limit[:, None]
        return Links(query=queries, size=is_kept.sum(1).astype(np.int32), donor=candidates[is_kept].astype(np.int32))


def _order_by_content(points: Array) -> Array:
    """Order the points by their distance from their mean. The graph depends on their order, so row order must not."""
    centered = points - points.mean(0)
    return np.argsort(np.einsum("ij,ij->i", centered, centered), kind="stable").astype(np.int32)


def _pairs_of_sample(links: Links, sample: Array) -> set[tuple[int, int]]:
    """Give the links of the sample's target sites, as pairs of a target site and a donor site."""
    queries = np.repeat(links.query, links.size)
    in_sample = np.isin(queries, sample)
    return set(zip(queries[in_sample].tolist(), links.donor[in_sample].tolist(), strict=True))
