"""Each unit's weight in its arm's mean, for the targets of each subgroup."""

from typing import NamedTuple

from fastmatch.arrays import Array
from fastmatch_kernels.variance.shares import Shares


class SubgroupWeights(NamedTuple):
    """An estimate without subgroups is one with a single subgroup, of all the targets."""

    group: Array  # each unit's subgroup as a target; empty if there is only one
    weights: Array  # K of a match or ω of a weighting, units × subgroups
    shares: dict[int, list[Shares]]  # of a match: what each donor arm gets from each other arm's targets
    sums: Array | None = None  # of the outcome model's covariates, as `subgroup_sums` gives them
