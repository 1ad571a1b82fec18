"""Where the units stand, and which of them may be matched: all that a search needs."""

from typing import NamedTuple

from fastmatch.arrays import Array
from fastmatch.design.matching.calipers import Calipers, read_calipers
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.sites import ArmSites, find_sites, is_large
from fastmatch.design.matching.spaces import Pair, Space, pairs_of, spaces_for
from fastmatch.design.matching.strata import Strata, strata_centers, stratify
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch_kernels.threads import SERIAL, Workers


class Layout(NamedTuple):
    scored: ScoredCohort
    options: MatchOptions
    spaces: dict[Pair, Space]
    calipers: Calipers
    sites: list[ArmSites]
    centers: dict[frozenset[int], Array]  # of the strata of vector matching, for each two arms

    def strata(self, pair: Pair) -> Strata:
        if self.centers:
            return stratify(self.scored.logits, pair, self.centers[frozenset(pair)], self.sites, self.options.matches)
        return Strata(self.sites[pair[0]].cell, self.sites[pair[1]].cell, self.sites[pair[1]].cells)

    def points(self, pair: Pair, rows: Array) -> Array:
        return self.calipers.beside(self.spaces[pair].points(rows), rows)


def lay_out(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> Layout:
    spaces, source = spaces_for(scored, options, workers)
    calipers = read_calipers(scored, options, workers)
    sites = find_sites(scored.cohort, calipers.beside(source, slice(None)), workers)
    stratified = options.method == "vector" and len(sites) > 2
    unordered = list(dict.fromkeys(map(frozenset, pairs_of(scored)))) if stratified else []
    spread_inside = len(sites) > 3  # k-means in several dimensions has threads of its own

    def centers_of(pair: frozenset[int]) -> Array:
        ends = min(pair), max(pair)
        return strata_centers(scored.logits, ends, options.strata, workers if spread_inside else SERIAL)

    centers = workers.map(centers_of, unordered, is_large(scored.cohort) and not spread_inside)
    return Layout(scored, options, spaces, calipers, sites, dict(zip(unordered, centers, strict=True)))
