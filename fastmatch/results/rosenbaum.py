"""Rosenbaum's bounds for matched pairs, on Wilcoxon's signed ranks, in their normal approximation.

With one donor from each arm, any two arms of the sets form pairs. Rank the pairs by the size of their difference. Under
no effect and a hidden bias of at most Γ, each rank falls on the estimate's side with a chance of at most
π = Γ / (1 + Γ). At that worst case, the share of Σ rank that falls on that side has mean π and variance
π (1 − π) / n, where n = (Σ rank)² / Σ rank². It varies as a proportion among n trials would, so:

- the largest p-value that Γ allows is that of the test that this proportion is π;
- the largest Γ at which the test still rejects is the odds of Wilson's lower bound for the proportion.

A result therefore needs to keep only two sums of ranks for each ordered pair of arms.
"""

import itertools
import numbers
from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError

RankSums = list[list[list[float]]]  # [v][w]: over the pairs where arm v's outcome is higher, Σ rank and Σ rank²

_TIE_TOLERANCE = 1e-14  # of the largest outcome: differences this close are equal but for rounding
_LARGEST_GAMMA = 1e100  # beyond any use, and far from overflow

EXPLANATION = (
    "gamma is the hidden bias that the matched pairs withstand: the odds of an arm could differ this many times within "
    "a pair before the signed-rank test stopped rejecting. It is 1 if the test does not reject as it is. The test sees "
    "the outcomes without a correction, and takes the matches as exact."
)


def rank_sums(outcomes: Array) -> RankSums:
    """The sums of ranks, from outcomes as arms × sets. Zero differences have no rank, and equal ones share theirs."""
    arm_count = len(outcomes)
    sums = np.zeros((arm_count, arm_count, 2))
    tolerance = _TIE_TOLERANCE * float(np.abs(outcomes).max())
    for first, second in itertools.combinations(range(arm_count), 2):
        differences = np.sort(outcomes[first] - outcomes[second])
        # The sizes of the differences on each side, in ascending order.
        first_higher = differences[differences > tolerance]
        second_higher = -differences[differences < -tolerance][::-1]
        sizes = np.sort(np.concatenate([first_higher, second_higher]), kind="stable")
        tie_edges = np.flatnonzero(np.diff(sizes, prepend=-np.inf, append=np.inf) > tolerance)
        midranks = (tie_edges[:-1] + tie_edges[1:] + 1) / 2
        smallest_of_tie = sizes[tie_edges[:-1]]
        sums[first, second] = _sums_on_side(first_higher, smallest_of_tie, midranks)
        sums[second, first] = _sums_on_side(second_higher, smallest_of_tie, midranks)
    return list(sums.tolist())


def _sums_on_side(sizes: Array, smallest_of_tie: Array, midranks: Array) -> tuple[float, float]:
    """Σ rank and Σ rank² over some sorted sizes, by counting how many of them fall in each group of ties."""
    counts = np.diff(np.searchsorted(sizes, smallest_of_tie), append=len(sizes))
    return (counts * midranks).sum(), (counts * midranks**2).sum()


def check_gamma(gamma: float | None, sums: RankSums | None) -> None:
    """Refuse a hidden bias that is not one, or that is asked of a result without pairs."""
    if gamma is None:
        return
    is_number = isinstance(gamma, numbers.Real) and not isinstance(gamma, bool)
    if not (is_number and 1 <= gamma < _LARGEST_GAMMA):
        raise InputError(f"gamma must be a number of at least 1, not {gamma!r}.")
    if sums is None:
        raise InputError(
            "Rosenbaum's bounds need independent pairs: replace=False and matches=1, without clusters, subgroups "
            "or pooling. Leave gamma out."
        )


def bounds(
    sums: RankSums, weights: Array, means: Array, *, level: float, adjusted: bool, gamma: float | None
) -> dict[str, Array]:
    """The column `gamma`, and given a Γ also `p_value_bound`, for weights whose rows are differences of two arms."""
    from scipy.special import ndtr

    table = np.array(sums)
    added_arm = weights.argmax(1)
    subtracted_arm = weights.argmin(1)
    positive = table[added_arm, subtracted_arm]
    negative = table[subtracted_arm, added_arm]
    total_rank, total_squared_rank = (positive + negative).T
    agreeing_rank = np.where(means[added_arm] >= means[subtracted_arm], positive[:, 0], negative[:, 0])
    share = agreeing_rank / np.maximum(total_rank, 1)
    trials = total_rank**2 / np.maximum(total_squared_rank, 1)

    tests = len(weights) if adjusted else 1
    critical = -NormalDist().inv_cdf((1 - level) / 2 / tests)
    chance = _wilson_lower_bound(share, trials, critical)
    columns = {"gamma": np.maximum(chance / (1 - chance), 1.0)}
    if gamma is not None:
        deviate = (share * (1 + gamma) - gamma) * np.sqrt(trials / gamma)  # (share − π) / √(π (1 − π) / n)
        columns["p_value_bound"] = np.minimum(2 * tests * ndtr(-deviate), 1.0)
    return columns


def _wilson_lower_bound(share: Array, trials: Array, z: float) -> Array:
    """The π below the share at which (share − π) / √(π (1 − π) / trials) equals z."""
    margin = z * np.sqrt(trials * share * (1 - share) + z**2 / 4)
    return np.asarray((trials * share + z**2 / 2 - margin) / (trials + z**2))
