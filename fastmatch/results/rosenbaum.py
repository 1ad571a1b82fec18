"""Rosenbaum's bounds for matched pairs, on Wilcoxon's signed ranks, in their normal approximation.

With one donor from each arm, any two arms of the sets form pairs. A result keeps two sums of ranks for each two arms,
which give the bound at any Γ.
"""

import itertools
from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array

RankSums = list[list[list[float]]]  # [v][w]: over the pairs where arm v's outcome is higher, Σ rank and Σ rank²


def rank_sums(outcomes: Array) -> RankSums:
    """From a table of arms × sets. Equal outcomes have no rank, and equal differences share theirs."""
    sums, noise = np.zeros((len(outcomes), len(outcomes), 2)), 1e-14 * float(np.abs(outcomes).max())
    for one, other in itertools.combinations(range(len(outcomes)), 2):
        differences = np.sort(outcomes[one] - outcomes[other])
        sides = differences[differences > noise], -differences[differences < -noise][::-1]
        sizes = np.sort(np.concatenate(sides), kind="stable")
        edges = np.flatnonzero(np.diff(sizes, prepend=-np.inf, append=np.inf) > noise)
        ranks = (edges[:-1] + edges[1:] + 1) / 2
        for cell, side in zip([(one, other), (other, one)], sides, strict=True):
            counts = np.diff(np.searchsorted(side, sizes[edges[:-1]]), append=len(side))
            sums[cell] = (counts * ranks).sum(), (counts * ranks**2).sum()
    return list(sums.tolist())


def _statistics(sums: RankSums, contrasts: Array, estimates: Array) -> tuple[Array, Array]:
    """The share of the ranks on each estimate's side, and the number of equal ranks that would vary as much."""
    table, plus, minus = np.array(sums), contrasts.argmax(1), contrasts.argmin(1)
    total, squares = (table[plus, minus] + table[minus, plus]).T
    agreeing = np.where(estimates >= 0, table[plus, minus, 0], table[minus, plus, 0])
    return agreeing / np.maximum(total, 1), total**2 / np.maximum(squares, 1)


def largest_gamma(sums: RankSums, contrasts: Array, estimates: Array, alpha: float) -> Array:
    """The Γ at which the two-sided bound on p reaches alpha; 1 if it is above that already."""
    (share, size), z = _statistics(sums, contrasts, estimates), -NormalDist().inv_cdf(alpha / 2)
    # The chance Γ / (1 + Γ) at which share lies z standard errors above it: Wilson's lower limit.
    chance = (size * share + z**2 / 2 - z * np.sqrt(size * share * (1 - share) + z**2 / 4)) / (size + z**2)
    return np.asarray(np.maximum(chance / (1 - chance), 1.0))


def p_bound(sums: RankSums, contrasts: Array, estimates: Array, gamma: float) -> Array:
    """The largest two-sided p-value that a hidden bias of Γ allows."""
    from scipy.special import ndtr

    share, size = _statistics(sums, contrasts, estimates)
    return np.asarray(np.minimum(2 * ndtr((gamma - share * (1 + gamma)) * np.sqrt(size / gamma)), 1.0))
