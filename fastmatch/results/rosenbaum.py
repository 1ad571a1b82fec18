"""Rosenbaum's bounds for matched pairs, on Wilcoxon's signed ranks, in their normal approximation.

With one donor from each arm, any two arms of the sets form pairs. A result keeps two sums of ranks for each two arms,
which give the bound at any Γ.
"""

import itertools
import numbers
from statistics import NormalDist
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError

RankSums = list[list[list[float]]]  # [v][w]: over the pairs where arm v's outcome is higher, Σ rank and Σ rank²


EXPLANATION = (
    "gamma is the hidden bias that the matched pairs withstand: the odds of an arm could differ this many times within "
    "a pair before the signed-rank test stopped rejecting. It is 1 if the test does not reject as it is. The test sees "
    "the outcomes without a correction, and takes the matches as exact."
)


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


def bounds(
    sums: RankSums | None, contrasts: Array, means: Array, level: float, adjusted: bool, gamma: Any
) -> dict[str, Array]:
    """The columns that join the E-values, for differences of two arms. None do unless there are pairs."""
    from scipy.special import ndtr

    number = isinstance(gamma, numbers.Real) and not isinstance(gamma, bool)
    if gamma is not None and not (number and 1 <= gamma < 1e100):
        raise InputError(f"gamma must be a number of at least 1, not {gamma!r}.")
    if sums is None:
        if gamma is not None:
            raise InputError(
                "Rosenbaum's bounds need independent pairs: replace=False and matches=1, without clusters, subgroups "
                "or pooling. Leave gamma out."
            )
        return {}
    table, plus, minus = np.array(sums), contrasts.argmax(1), contrasts.argmin(1)
    total, squares = (table[plus, minus] + table[minus, plus]).T
    agreeing = np.where(means[plus] >= means[minus], table[plus, minus, 0], table[minus, plus, 0])
    # The share of the ranks on the estimate's side varies as a proportion of `size` equal ranks would.
    share, size = agreeing / np.maximum(total, 1), total**2 / np.maximum(squares, 1)
    tests = len(plus) if adjusted else 1
    z = -NormalDist().inv_cdf((1 - level) / 2 / tests)
    chance = (size * share + z**2 / 2 - z * np.sqrt(size * share * (1 - share) + z**2 / 4)) / (size + z**2)  # Wilson's
    columns = {"gamma": np.maximum(chance / (1 - chance), 1.0)}
    if gamma is not None:
        deviate = (share * (1 + gamma) - gamma) * np.sqrt(size / gamma)
        columns["p_value_bound"] = np.minimum(2 * tests * ndtr(-deviate), 1.0)
    return columns
