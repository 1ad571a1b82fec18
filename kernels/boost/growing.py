"""Grows trees one after another, each of them level by level.

For each tree, the rows' gradients g and curvatures h are computed once. Then, for each level:

1. One pass over the training rows sums g and h by node, feature and bin (`histograms.py`).
2. Each node takes the feature and the knot that gain most, and fits its table of values (`splitting.py`).
3. One pass over all rows adds each row's value f to its predictor, and moves the row to a child. The row's gradient
   becomes g − h f, which is exact for squared error and right to first order otherwise.

A tree with a multiplier m changes the predictor by m·f. By the chain rule, its rows have the gradients m g and the
curvatures m² h, and nothing else differs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.boost.binning import BINS, Bytes
from fastmatch_kernels.boost.histograms import FEATURES_PER_PASS, Histograms, fill_histograms, histogram_span
from fastmatch_kernels.boost.scheduling import FEATURES_PER_TREE, History, choose_by_arm, choose_features
from fastmatch_kernels.boost.splitting import (
    CLEARLY_MORE,
    CURVATURE,
    EVIDENCE,
    GRADIENT,
    Scales,
    Split,
    best_split,
    fill_table,
)
from fastmatch_kernels.boost.trees import BY_ARM, DEPTH, MULTIPLIER, NO_FEATURE, PARTNER, UNDECIDED, TreePlan, Trees
from fastmatch_kernels.jit import Floats, Ints, Matrix, OutFloats, OutInts, OutMatrix, helper, kernel

IDENTITY, LOGIT, LOG = range(3)  # the links

# Under the logit and the log, a node's values are cut to this size before the learning rate applies. Where the mean is
# near 0 the curvature is too, and a Newton step can be huge. A lower limit needs more trees for a strong effect.
_LONGEST_STEP = 2.0

# A tree by arm has its full depth with up to this many arms. With more it is shallower, which bounds its memory.
_MOST_ARMS_AT_FULL_DEPTH = 16

# When the two kinds of tree are compared, each node's gain is charged the bar of evidence for each of its three terms.
# Otherwise a tree by arm would win on noise, by having more nodes.
_CHARGE_PER_NODE = 3 * EVIDENCE


class Training(NamedTuple):
    """One model's rows. The training rows come first, and are as many as `weight` has. The rest are held out."""

    bins: Bytes  # rows × features
    arm: Ints
    outcome: Floats
    weight: Floats
    predictor: OutFloats  # on the scale of the link; every tree is added to it
    bin_values: Matrix  # features × BINS: each bin's standardised mean
    bin_counts: Ints  # how many bins each feature has
    link: int


class _Scratch(NamedTuple):
    derivatives: OutMatrix  # training rows × (GRADIENT, CURVATURE)
    node: OutInts  # that each row has reached, counted within its level
    histograms: Histograms


@helper
def _fill_derivatives(data: Training, multiplier: int, derivatives: OutMatrix) -> Scales:
    """Compute each training row's gradient and curvature, and the scales that follow from them."""
    sum_gg = sum_h = 0.0
    for row in range(len(derivatives)):
        if data.link == LOGIT:
            mean = 1 / (1 + math.exp(-data.predictor[row]))
            slope = mean * (1 - mean)
        elif data.link == LOG:
            mean = slope = math.exp(data.predictor[row])
        else:
            mean = data.predictor[row]
            slope = 1.0
        factor = 1.0 if multiplier == NO_FEATURE else data.bin_values[multiplier, data.bins[row, multiplier]]
        gradient = data.weight[row] * factor * (data.outcome[row] - mean)
        curvature = data.weight[row] * factor * factor * slope
        derivatives[row, GRADIENT] = gradient
        derivatives[row, CURVATURE] = curvature
        sum_gg += gradient * gradient
        sum_h += curvature
    return Scales(row_curvature=sum_h / len(derivatives), noise=sum_gg / sum_h)


@helper
def _best_feature(
    data: Training, histograms: Histograms, node: int, row_curvature: float, best_gains: OutFloats
) -> tuple[int, Split]:
    """Give the slot of the feature that gains most in this node, and its split.

    If none gains, the split has a gain of 0 and sends every row to the lower child. `best_gains` keeps each feature's
    greatest gain so far, unless it is empty.
    """
    best_slot = 0
    best = Split(gain=0.0, knot=BINS, is_bend=False)
    for slot in range(min(len(histograms.features), len(data.bin_counts))):
        feature = histograms.features[slot]
        start, stop = histogram_span(histograms, node, slot)
        split = best_split(histograms.sums[start:stop], data.bin_values[feature], row_curvature)
        if len(best_gains):
            best_gains[feature] = max(best_gains[feature], split.gain)
        if split.gain > best.gain * CLEARLY_MORE:
            best_slot = slot
            best = split
    return best_slot, best


@helper
def _descend(data: Training, trees: Trees, tree: int, first_node: int, scratch: _Scratch) -> None:
    """Add the values of one level, whose nodes start at `first_node`, and move every row to a child."""
    multiplier = trees.plan[tree, MULTIPLIER]
    features = trees.features[tree]
    knots = trees.knots[tree]
    tables = trees.tables[tree]
    derivatives = scratch.derivatives
    node = scratch.node
    for row in range(len(node)):
        row_node = node[row]
        reached = np.uint32(first_node + row_node)
        row_bin = data.bins[row, np.uint32(features[reached])]
        step = tables[reached, row_bin]
        node[row] = 2 * row_node + (row_bin > knots[reached])
        if row < len(derivatives):
            derivatives[row, GRADIENT] -= derivatives[row, CURVATURE] * step
        if multiplier != NO_FEATURE:
            step *= data.bin_values[np.uint32(multiplier), data.bins[row, np.uint32(multiplier)]]
        data.predictor[row] += step


@helper
def _grow_tree(
    data: Training, trees: Trees, tree: int, roots: int, rate: float, best_gains: OutFloats, scratch: _Scratch
) -> float:
    """Grow one tree on the features that the histograms name, and give what it gained beyond chance."""
    histograms = scratch.histograms
    scales = _fill_derivatives(data, trees.plan[tree, MULTIPLIER], scratch.derivatives)
    by_arm = trees.plan[tree, BY_ARM]
    for row in range(len(scratch.node)):
        scratch.node[row] = data.arm[row] * by_arm

    tree_gain = 0.0
    for level in range(trees.plan[tree, DEPTH]):
        level_size = roots << level
        first_node = level_size - roots
        fill_histograms(data.bins, scratch.derivatives, scratch.node, level_size, histograms)
        for node in range(level_size):
            slot, split = _best_feature(data, histograms, node, scales.row_curvature, best_gains)
            feature = histograms.features[slot]
            trees.features[tree, first_node + node] = feature
            trees.knots[tree, first_node + node] = split.knot
            if split.gain > 0:
                tree_gain += max(split.gain - _CHARGE_PER_NODE * scales.noise, 0.0)
                table = trees.tables[tree, first_node + node]
                start, stop = histogram_span(histograms, node, slot)
                fill_table(histograms.sums[start:stop], data.bin_values[feature], split, scales, table)
                for number in range(data.bin_counts[feature]):
                    if data.link != IDENTITY:
                        table[number] = min(max(table[number], -_LONGEST_STEP), _LONGEST_STEP)
                    table[number] *= rate
        _descend(data, trees, tree, first_node, scratch)
    return tree_gain


@kernel
def _grow(data: Training, history: History, trees: Trees, arms: int, rate: float, scratch: _Scratch) -> None:
    histograms = scratch.histograms
    for tree in range(len(trees.plan)):
        plan = trees.plan[tree]
        if plan[BY_ARM] == UNDECIDED:
            plan[BY_ARM] = choose_by_arm(history, arms)
        roots = arms if plan[BY_ARM] else 1
        while roots * ((1 << plan[DEPTH]) - 1) > trees.features.shape[1]:  # more nodes than there is room for
            plan[DEPTH] -= 1

        choose_features(history, plan[BY_ARM], plan[PARTNER], histograms.features)
        for slot in range(len(histograms.features)):
            histograms.starts[slot + 1] = histograms.starts[slot] + data.bin_counts[histograms.features[slot]]

        # A multiplied tree fits something else than a plain one, so its gains stay out of the history.
        is_plain = plan[MULTIPLIER] == NO_FEATURE
        best_gains = history.feature_gains[plan[BY_ARM]]
        if is_plain:
            for slot in range(min(len(histograms.features), len(data.bin_counts))):
                best_gains[histograms.features[slot]] = 0.0
        else:
            best_gains = best_gains[:0]
        tree_gain = _grow_tree(data, trees, tree, roots, rate, best_gains, scratch)
        if is_plain:
            history.tree_gains[plan[BY_ARM]] = tree_gain


def grow(data: Training, history: History, plans: Sequence[TreePlan], arms: int, rate: float) -> Trees:
    """Grow a tree for each plan, at the learning rate `rate`. Each is added to `data.predictor` before the next."""
    depth = max(plan.depth for plan in plans)
    nodes = max(min(arms, _MOST_ARMS_AT_FULL_DEPTH) * (2**depth - 1), arms)
    trees = Trees(
        plan=np.array(plans, np.int32),
        features=np.zeros((len(plans), nodes), np.int32),
        knots=np.zeros((len(plans), nodes), np.int32),
        tables=np.zeros((len(plans), nodes, BINS)),
    )
    slots = min(math.ceil(len(data.bin_counts) / FEATURES_PER_PASS) * FEATURES_PER_PASS, FEATURES_PER_TREE)
    histograms = Histograms(
        features=np.empty(slots, np.int32),
        starts=np.zeros(slots + 1, np.int32),
        sums=np.empty((nodes * slots * BINS, 2)),
    )
    scratch = _Scratch(
        derivatives=np.empty((len(data.weight), 2)), node=np.empty(len(data.arm), np.int32), histograms=histograms
    )
    _grow(data, history, trees, arms, rate, scratch)
    return trees
