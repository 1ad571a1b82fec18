"""Chooses the kind of each tree, and the features that it may use, from what earlier trees gained.

Trying everything for every tree would cost most of the time, and a random choice would need a seed. So both choices
mostly repeat what gained most when it was last tried, and give the rest their turns.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.boost.splitting import CLEARLY_MORE
from fastmatch_kernels.boost.trees import NO_FEATURE
from fastmatch_kernels.jit import Floats, Ints, OutFloats, OutInts, OutMatrix, helper

# A tree's time is in proportion to the features that it tries. With fewer, it more often misses the best one.
FEATURES_PER_TREE = 16

# So many of them are those that last gained most, and the rest take turns. More would follow known signals more
# closely, and take longer to notice a feature that has become useful.
_FAVOURED_FEATURES = FEATURES_PER_TREE // 2

# One tree in this many is of the kind that last gained less. That keeps its gain up to date, at the price of a tree
# that is probably weaker.
_TREES_PER_TRIAL = 4


class History(NamedTuple):
    """What one model's trees have gained. Index 0 is for shared trees, and 1 for trees by arm."""

    tree_gains: OutFloats  # of the last tree of each kind
    feature_gains: OutMatrix  # kinds × features: the best gain in any node of the last tree that tried the feature
    next_feature: OutInts  # one number: the feature whose turn is next
    kinds_chosen: OutInts  # one number: how many trees have had their kind chosen


def new_history(features: int) -> History:
    """What has not been tried counts as infinitely promising, so it is tried first."""
    return History(
        tree_gains=np.full(2, np.inf),
        feature_gains=np.full((2, features), np.inf),
        next_feature=np.zeros(1, np.int32),
        kinds_chosen=np.zeros(1, np.int32),
    )


@helper
def choose_by_arm(history: History, arms: int) -> bool:
    """Decide whether the next tree has a root for each arm."""
    by_arm_gained_more = history.tree_gains[1] > history.tree_gains[0] * CLEARLY_MORE
    history.kinds_chosen[0] += 1
    if arms == 1:
        return False
    if history.kinds_chosen[0] % _TREES_PER_TRIAL == 0:
        return not by_arm_gained_more
    return bool(by_arm_gained_more)


@helper
def _is_chosen(feature: int, chosen: Ints, count: int) -> bool:
    is_chosen = False
    for slot in range(count):
        is_chosen |= chosen[slot] == feature
    return is_chosen


@helper
def _most_promising(gains: Floats, chosen: Ints, count: int) -> int:
    """Give the feature with the greatest gain that is not among the first `count` chosen, or NO_FEATURE."""
    best = NO_FEATURE
    for feature in range(len(gains)):
        if _is_chosen(feature, chosen, count):
            continue
        if best == NO_FEATURE or gains[feature] > gains[best] * CLEARLY_MORE:
            best = feature
    return best


@helper
def _next_in_turn(history: History, chosen: Ints, count: int) -> int:
    """Give the next feature in rotation that is not among the first `count` chosen, or NO_FEATURE."""
    features = history.feature_gains.shape[1]
    for step in range(features):
        feature = int((history.next_feature[0] + step) % features)
        if not _is_chosen(feature, chosen, count):
            history.next_feature[0] = feature + 1
            return feature
    return NO_FEATURE


@helper
def choose_features(history: History, by_arm: int, partner: int, chosen: OutInts) -> None:
    """Fill `chosen` with the features that the next tree tries. Slots left over once all are chosen get feature 0."""
    for slot in range(len(chosen)):
        if slot == 0 and partner != NO_FEATURE:
            feature = partner
        elif slot < _FAVOURED_FEATURES:
            feature = _most_promising(history.feature_gains[by_arm], chosen, slot)
        else:
            feature = _next_in_turn(history, chosen, slot)
        chosen[slot] = 0 if feature == NO_FEATURE else feature
