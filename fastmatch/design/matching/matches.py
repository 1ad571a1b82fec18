"""A finished match.

A *donor* is a unit that stands in for a target of another arm. Each target shares a weight of 1 among its donors in
each arm, and in its own arm it is its own donor. Over the targets that a unit serves, K is the sum of its weights and Q
the sum of their squares.

Units that no distance can tell apart form one *site*, and a *link* joins a target site to a donor site. A match is held
as links, so that ties, however many, are never listed pair by pair.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.groups import Groups
from fastmatch.design.interface import alternatives
from fastmatch.design.matching.donor_weights import weights_by_subgroup, weights_with_shares
from fastmatch.design.matching.donors import DonorLinks
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.matching.sites import ArmSites
from fastmatch.design.matching.spaces import Pair, Space
from fastmatch.design.score_based import ScoreBasedDesign
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.labels import SEPARATOR
from fastmatch.running import RunOptions
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.tally import SQUARES


@dataclass(frozen=True, kw_only=True, eq=False)
class MatchedDesign(ScoreBasedDesign):
    """What is true of a match wherever its links are held. Its `weights` are K."""

    kind = "matching"

    options: MatchOptions

    @property
    @abstractmethod
    def retained(self) -> Array:
        """A mask of the units that are targets and found their donors."""

    @property
    @abstractmethod
    def squared_shares(self) -> Array:
        """Each donor arm's Σ Q, before any sampling weights. With one match and no ties it is the number of targets."""

    @abstractmethod
    def with_links(self, running: RunOptions) -> "Matches":
        """The same match, with its links in this process."""

    def retained_in_memory(self, running: RunOptions) -> Array:
        """`retained`, as a plain array in this process."""
        return self.retained

    @property
    def retained_weights(self) -> Array:
        """Each retained target's sampling weight, and 0 for any other unit."""
        return self.retained * (1.0 if self.cohort.sampling is None else self.cohort.sampling)

    @property
    def target_weights(self) -> Array | None:
        has_lost_targets = self.dropped != self.cohort.dropped
        return self.retained_weights if has_lost_targets else None

    @property
    def weights_are_relative(self) -> bool:
        return False

    @property
    def description(self) -> str:
        sets = "" if self.options.replace else f", without replacement ({self.options.order} order)"
        how_chosen = " (auto)" if self.options.chooses_matches else ""
        fewest = f"{self.options.fewest_matches} to " if self.options.has_variable_ratio else ""
        return f"Matching by {self.options.method}, m = {fewest}{self.options.matches}{how_chosen}{sets}"

    @property
    def keywords(self) -> dict[str, object]:
        return {**super().keywords, **self.options.as_json(), "exact": list(self.cohort.exact) or None}

    @property
    def balance_remedy(self) -> str:
        remedies = self._ways_to_match_closer
        if self.options.search == "exact":
            remedies.append("exact= on those that have few levels")
        if self.options.method != "covariates":
            remedies.append("a richer score model")
        return alternatives(remedies)

    def balance_remedy_within(self, by: Groups) -> str:
        if self.options.search == "exact" and not self._keeps_within(by):
            columns = by.name.split(SEPARATOR)
            named = repr(columns if len(columns) > 1 else by.name)
            return f"adding {named} to exact=" if self.cohort.exact else f"exact={named}"
        if self.options.method == "covariates":  # which has no score model to enrich
            return alternatives(self._ways_to_match_closer)
        return super().balance_remedy_within(by)

    def _keeps_within(self, by: Groups) -> bool:
        """Whether each exact cell lies in one subgroup. The units' values decide, whatever the columns are called."""
        cell = np.asarray(self.cohort.cell)
        if not len(cell):
            return False
        subgroup_of_cell = np.zeros(cell.max() + 1, by.code.dtype)
        subgroup_of_cell[cell] = by.code
        return np.array_equal(subgroup_of_cell[cell], by.code)

    @property
    def overlap_remedies(self) -> list[str]:
        if self.options.replace and self.options.caliper is None and not self.options.chooses_matches:
            return ["a caliper", *super().overlap_remedies]
        return super().overlap_remedies

    @property
    def _ways_to_match_closer(self) -> list[str]:
        options = self.options
        if options.chooses_matches:  # which takes no caliper
            return ["matches=1 with a caliper"]
        remedies = ["a caliper" if options.caliper is None else "a narrower caliper"]
        if options.matches > 1:
            remedies.append("fewer matches")
        if not options.replace:
            remedies.append("replace=True")
        return remedies


@dataclass(frozen=True, kw_only=True, eq=False)
class Matches(MatchedDesign):
    """A match whose links are in this process."""

    spaces: dict[Pair, Space]  # where distance is measured, for each arm of targets and arm of donors
    sites: list[ArmSites]  # of each arm
    search: DonorLinks
    targets: list[Array]  # for each arm and site: the number of targets kept
    usage: list[Array]  # for each donor arm and site: K and Q of one unit, before any sampling weights
    set_of: Array | None  # without replacement: each unit's set, or −1

    @property
    def links(self) -> dict[Pair, Links]:
        return self.search.links

    @cached_property
    def retained(self) -> Array:
        retained = np.empty(len(self.weights), bool)
        for sites, targets in zip(self.sites, self.targets, strict=True):
            retained[sites.rows] = (targets > 0)[sites.site]
        return retained

    @property
    def squared_shares(self) -> Array:
        totals = np.zeros(len(self.sites))
        for arm in self.donor_arms:
            totals[arm] = self.usage[arm][:, SQUARES] @ self.sites[arm].units
        return totals

    def with_links(self, running: RunOptions) -> "Matches":
        return self

    def subgroup_weights(self, by: Groups | None, workers: Workers) -> SubgroupWeights:
        """A donor serves the subgroup of each of its targets, whatever its own."""
        if by is not None:
            return weights_by_subgroup(self, by.code, len(by.levels), workers)
        if self.cohort.sampling is not None:  # the variance then needs each target's share of each donor
            return weights_with_shares(self, workers)
        return super().subgroup_weights(None, workers)

    @property
    def set_numbers(self) -> Array | None:
        return self.set_of

    def in_pairs(self, values: Array) -> Array | None:
        if self.set_of is None or self.options.matches > 1:
            return None
        table = np.empty((len(self.sites), self.target_count))
        units = np.flatnonzero(self.set_of >= 0)
        table[self.cohort.arm[units], self.set_of[units]] = values[units]
        return table

    def match_counts(self) -> Array:
        """ψ, units × arms: the number of each arm's targets that a unit serves, itself excluded."""
        counts = np.zeros((len(self.weights), len(self.sites)), np.int64)
        for (target_arm, donor_arm), links in self.links.items():
            donors = self.sites[donor_arm]
            targets_of_link = np.repeat(self.targets[target_arm][links.query], links.size)
            served = np.bincount(links.donor, targets_of_link, len(donors.units) + links.bundles.size)
            counts[donors.rows, target_arm] = links.bundles.handed_down(served)[donors.site]
        return counts
