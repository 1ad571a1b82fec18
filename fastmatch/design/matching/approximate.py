"""Approximate matching through pynndescent, checked on a sample against the exact search."""

import threading
import warnings
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import DonorLinks, pairs_of, rule_for
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.sites import ArmSites
from fastmatch.design.matching.spaces import Projection
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.errors import InputError
from fastmatch_kernels.search.index import Job, build_index, search_all
from fastmatch_kernels.search.links import Links, Rule, Sites
from fastmatch_kernels.search.shortlist import TIE
from fastmatch_kernels.threads import Workers

_SPARE_CANDIDATES = 9
_FEWEST_SITES = 200  # below this a graph has nothing to skip
_SAMPLE = 200
_one_at_a_time = threading.Lock()  # pynndescent's parallel loops do not allow concurrent callers


def _graph_class() -> Any:
    from fastmatch_kernels.jit import numba_settings_kept

    try:
        with numba_settings_kept():
            from pynndescent import NNDescent
    except ImportError as error:
        raise InputError("search='approximate' needs pynndescent. Install it: pip install pynndescent") from error
    return NNDescent


def _canonical(points: Array) -> Array:
    """An order that ignores the order of the rows, since the graph does not."""
    return np.argsort(np.einsum("ij,ij->i", *[points - points.mean(0)] * 2), kind="stable").astype(np.int32)


def _nearest_candidates(donors: Sites, points: Array, queries: Array, candidates: Array, rule: Rule) -> Links:
    """The exact rule, in float64, applied to each query's candidates."""
    distances = np.column_stack([((donors.points[column] - points[queries]) ** 2).sum(1) for column in candidates.T])
    ranks = distances.argsort(1)
    distances, candidates = np.take_along_axis(distances, ranks, 1), np.take_along_axis(candidates, ranks, 1)
    last = np.minimum((donors.units[candidates].cumsum(1) < rule.wanted).sum(1), candidates.shape[1] - 1)
    limit = np.minimum(distances[np.arange(len(queries)), last] * (1 + TIE) + rule.slack, rule.radius)
    kept = distances <= limit[:, None]
    return Links(queries, kept.sum(1).astype(np.int32), candidates[kept].astype(np.int32))


def _as_pairs(links: Links, wanted: Array) -> set[tuple[int, int]]:
    queries = np.repeat(links.query, links.size)
    chosen = np.isin(queries, wanted)
    return set(zip(queries[chosen].tolist(), links.donor[chosen].tolist(), strict=True))


def search_approximately(
    scored: ScoredCohort, options: MatchOptions, space: Projection, sites: list[ArmSites], workers: Workers
) -> DonorLinks:
    graph_class, found, rule = _graph_class(), DonorLinks(), rule_for(space, options)
    located = [Sites(space.points(own.first), own.units, own.cell, 1) for own in sites]
    orders = [_canonical(own.points) for own in located]
    scale = max(np.sqrt(space.variance), 1e-100)
    hits = wanted = 0
    for donor in scored.donor_arms:
        donors, graph = located[donor], None
        exact = build_index(donors, options.matches)
        if options.method == "covariates":
            found.indexes[donor] = donors.points, exact
        candidates = options.matches + _SPARE_CANDIDATES
        for target in (pair[0] for pair in pairs_of(scored) if pair[1] == donor):
            points, order = located[target].points, orders[target]
            sample = order[:: max(len(order) // _SAMPLE, 1)].copy()
            if len(donors.points) < max(_FEWEST_SITES, 4 * candidates):
                links = search_all([Job(exact, points, sites[target].cell, order, rule)], workers)[0]
            else:
                with _one_at_a_time, warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the measured recall says what they would
                    # One thread, because the graph depends on how many there are.
                    graph = graph or graph_class(donors.points[orders[donor]] / scale, random_state=0, n_jobs=1)
                    near, distances = graph.query(points[order] / scale, candidates, epsilon=0.15)
                # A slot left unfilled can hold a valid index, and shows only in its distance.
                whole = ((near >= 0) & (distances < np.finfo(np.float32).max)).all(1)
                links = _nearest_candidates(donors, points, order[whole], orders[donor][near[whole]], rule)
                rest = search_all([Job(exact, points, sites[target].cell, order[~whole], rule)], workers)[0]
                links = Links(*map(np.concatenate, zip(links, rest, strict=True)))
            truth = _as_pairs(search_all([Job(exact, points, sites[target].cell, sample, rule)], workers)[0], sample)
            hits, wanted = hits + len(truth & _as_pairs(links, sample)), wanted + len(truth)
            found.links[target, donor] = links
    found.recall = hits / wanted if wanted else 1.0
    return found
