"""Bundles: sets of tied donor sites that one link can stand for.

Sites can stand on one point and still differ, as those of one covariate pattern do when age has a caliper. Every query
is then tied between a share of all the donors, and a link to each would take quadratic time and memory. So a link may
lead to a *bundle*, whose members are sites or smaller bundles, and it then stands for a link to every site within.

Bundles are numbered on from the last site. Whatever is summed along links is first summed up into the bundles, and
whatever the links give out is afterwards handed down from them. Nothing is ever subtracted, so a donor that serves no
target has a weight of exactly zero.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Ints, OutFloats, OutMatrix, kernel


class Bundles(NamedTuple):
    """`member[i]` belongs to `bundle[i]`. All of a bundle's members are listed before it is listed as a member."""

    first: int  # the number of the first bundle, which is the count of the sites
    size: int  # how many bundles there are
    member: Ints
    bundle: Ints

    def totals(self, by_site: Array) -> Array:
        """The sites' values, followed by each bundle's sum of them."""
        if not self.size:
            return by_site
        totals = np.concatenate([by_site, np.zeros(self.size)])
        _sum_up(self, totals)
        return totals.astype(by_site.dtype, copy=False)

    def handed_down(self, amounts: Array) -> Array:
        """Give each site its own amount plus those of all the bundles that hold it. An amount may be a row."""
        if not self.size:
            return amounts
        table = np.array(amounts.reshape(len(amounts), -1), np.float64)
        _hand_down(self, table)
        return table.reshape(amounts.shape)[: self.first]

    def opened(self, donors: Array) -> tuple[Array, Array]:
        """Replace each bundle among `donors` by its sites. Give the position that each came from, and the sites."""
        members = self.member[np.argsort(self.bundle, kind="stable")]
        # A site is given itself as its only member, so that one step serves sites and bundles alike.
        members = np.concatenate([np.arange(self.first, dtype=np.int32), members])
        counts = np.bincount(self.bundle, minlength=self.first + self.size)
        counts[: self.first] = 1
        starts = np.cumsum(counts) - counts

        positions = np.arange(len(donors))
        while (donors >= self.first).any():
            repeats = counts[donors]
            rank = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            positions = np.repeat(positions, repeats)
            donors = members[np.repeat(starts[donors], repeats) + rank]
        return positions, donors

    def renumbered(self, donors: Array, shift: int) -> Array:
        """The same donors, once `shift` other bundles have been put before these."""
        return np.where(donors >= self.first, donors + np.int32(shift), donors)

    def followed_by(self, later: "Bundles") -> "Bundles":
        """These bundles and others of the same sites, whose numbers then rise by `size`."""
        return Bundles(
            first=later.first,
            size=self.size + later.size,
            member=np.concatenate([self.member, later.renumbered(later.member, self.size)]),
            bundle=np.concatenate([self.bundle, later.renumbered(later.bundle, self.size)]),
        )


NO_BUNDLES = Bundles(first=0, size=0, member=np.empty(0, np.int32), bundle=np.empty(0, np.int32))


@kernel
def _sum_up(bundles: Bundles, totals: OutFloats) -> None:
    for entry in range(len(bundles.member)):
        totals[bundles.bundle[entry]] += totals[bundles.member[entry]]


@kernel
def _hand_down(bundles: Bundles, amounts: OutMatrix) -> None:
    for entry in range(len(bundles.member) - 1, -1, -1):
        for column in range(amounts.shape[1]):
            amounts[bundles.member[entry], column] += amounts[bundles.bundle[entry], column]
