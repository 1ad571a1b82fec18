"""Each unit's weight in its arm's mean, for the targets of each subgroup: K of a match, or ω of a weighting."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, cast

import numpy as np

from fastmatch.arrays import NO_CODES, NO_WEIGHTS, Array
from fastmatch.data.cells import Cells
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.shares import Shares
from fastmatch_kernels.variance.site_shares import SiteShares
from fastmatch_kernels.variance.subgroup_sums import SparseWeights, WeightSums, weight_sums, weight_table

_NO_SHARES = SiteShares(np.zeros(1, np.int64), NO_CODES, NO_WEIGHTS)


@dataclass(frozen=True, eq=False)
class SubgroupWeights:
    """An estimate without subgroups is one with a single subgroup, of all the targets."""

    sparse: SparseWeights
    # Of a match: what each donor arm gets from each other arm's targets.
    shares: dict[int, list[Shares]] = field(default_factory=dict)
    sums: Array | None = None  # of the outcome model's covariates, as the `regressors` of `subgroup_sums`

    @classmethod
    def within(cls, weights: Array, group: Array = NO_CODES, groups: int = 1) -> Self:
        """The weights of units that each serve only their own subgroup."""
        return cls(SparseWeights(groups, group, weights, NO_CODES, NO_WEIGHTS, _NO_SHARES))

    @property
    def group(self) -> Array:
        """Each unit's subgroup as a target. It is empty if there is only one."""
        return self.sparse.group

    @property
    def groups(self) -> int:
        return self.sparse.groups

    @cached_property
    def weights(self) -> Array:
        """The full table, units × subgroups. It is large, and only the units' contributions need it."""
        if not len(self.group) and not len(self.sparse.site):
            return self.sparse.in_own_group[:, None]
        return weight_table(self.sparse, range(self.groups))

    def of_subgroup(self, group: int) -> Array:
        """One column of that table."""
        return weight_table(self.sparse, range(group, group + 1)).ravel()

    def as_input(self) -> Array:
        """The weights as an input of a row pass, whose function gets a `BlockWeights`."""
        return cast(Array, BlockWeights(self.sparse))

    def arm_sums(self, cells: Cells, workers: Workers, factors: Array = NO_WEIGHTS) -> WeightSums:
        """The sums for each arm and subgroup, in which the units count by these factors."""
        inputs = (cells.code, self.as_input(), factors)
        regressors, squares, units = cells.rows.run(workers, _sums_of_block, inputs, shared=(cells.center, cells.count))
        return WeightSums(cells.regressor_sums(regressors), cells.totals(squares), cells.totals(units))


class BlockWeights:
    """Sparse weights that a row pass can cut into blocks, as it does an array with a row for each unit."""

    def __init__(self, sparse: SparseWeights) -> None:
        self.sparse = sparse

    def __getitem__(self, rows: slice) -> "BlockWeights":
        groups, group, in_own_group, site, sampling, shares = self.sparse
        return BlockWeights(SparseWeights(groups, group[rows], in_own_group[rows], site[rows], sampling[rows], shares))

    @property
    def nbytes(self) -> int:
        _, group, in_own_group, site, sampling, shares = self.sparse
        return sum(array.nbytes for array in (group, in_own_group, site, sampling, *shares))

    def __getstate__(self) -> SparseWeights:
        """All blocks have the one table of shares. A block that is sent to a cluster takes only its own sites."""
        sites, site = np.unique(self.sparse.site, return_inverse=True)
        return self.sparse._replace(site=site.astype(np.int32), shares=self.sparse.shares.of_sites(sites))

    def __setstate__(self, sparse: SparseWeights) -> None:
        """Arrays that come over the network may not be aligned as kernels require, and a copy is."""
        groups, group, in_own_group, site, sampling, shares = sparse
        shares = SiteShares._make(array.copy() for array in shares)
        self.sparse = SparseWeights(groups, group.copy(), in_own_group.copy(), site.copy(), sampling.copy(), shares)


def _sums_of_block(
    x: Array, cell: Array, weights: BlockWeights, factors: Array, center: Array, cells: int
) -> WeightSums:
    return weight_sums(x, cell, weights.sparse, factors, center, cells)
