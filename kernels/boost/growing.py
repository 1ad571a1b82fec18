"""Grows trees one after another, each of them root by root and level by level.

For each tree, the training rows' gradients g and curvatures h are computed once. Then, for each level of a root:

1. One pass over the root's training rows sums g and h by node, feature and bin (`histograms.py`).
2. Each node takes the feature and the knot that gain most, and fits its table of values (`splitting.py`).
3. Each row moves to a child (`routing.py`). With f its value in the table, its gradient becomes g − h f, which is exact
   for squared error and right to first order otherwise.

Last, the values of all the levels are added to the predictors of the root's rows, the held-out ones too.

A tree with a multiplier m changes the predictor by m·f. By the chain rule, its rows have the gradients m g and the
curvatures m² h, and nothing else differs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.boost.applying import add_tree
from fastmatch_kernels.boost.binning import BINS, ByteColumns, byte_columns
from fastmatch_kernels.boost.histograms import (
    Histograms,
    clear_histograms,
    empty_histograms,
    fill_histograms,
    histogram_number,
)
from fastmatch_kernels.boost.routing import Root, find_cells, first_node
from fastmatch_kernels.boost.scheduling import FEATURES_PER_TREE, History, choose_by_arm, choose_features
from fastmatch_kernels.boost.splitting import (
    CLEARLY_MORE,
    EVIDENCE,
    Scales,
    Split,
    best_split,
    fill_table,
)
from fastmatch_kernels.boost.trees import (
    BY_ARM,
    DEPTH,
    MOST_DEPTH,
    MULTIPLIER,
    NO_FEATURE,
    PARTNER,
    UNDECIDED,
    TreePlan,
    Trees,
)
from fastmatch_kernels.jit import Floats, Ints, Longs, Matrix, OutFloats, helper, kernel
from fastmatch_kernels.simd import LANES, exp, load, maximum, minimum, splat, store, total

IDENTITY, LOGIT, LOG = range(3)  # the links

# Under the logit and the log, a node's values are cut to this size before the learning rate applies. Where the mean is
# near 0 the curvature is too, and a Newton step can be huge. A lower limit needs more trees for a strong effect.
_LONGEST_STEP = 2.0

_LARGEST_EXPONENT = 700.0  # that `exp` takes

# A tree by arm has its full depth with up to this many arms. With more it is shallower, which bounds its memory.
_MOST_ARMS_AT_FULL_DEPTH = 16

# When the two kinds of tree are compared, each node's gain is charged the bar of evidence for each of its three terms.
# Otherwise a tree by arm would win on noise, by having more nodes.
_CHARGE_PER_NODE = 3 * EVIDENCE


class Training(NamedTuple):
    """One model's rows, in blocks: each arm's training rows, and then each arm's held-out rows.

    The arrays with a value for each row are padded to `padded_length`, so that they can be read in whole vectors.
    """

    bins: ByteColumns  # a column for each feature
    starts: Longs  # of the blocks, and last the number of rows
    outcome: Floats
    weight: Floats  # of the training rows only, and padded with zeros
    predictor: OutFloats  # on the scale of the link; every tree is added to it
    bin_values: Matrix  # features × BINS: each bin's standardised mean
    bin_counts: Ints  # how many bins each feature has
    link: int


class _Scratch(NamedTuple):
    gradients: OutFloats  # as long as the weights
    curvatures: OutFloats
    cells: ByteColumns  # a column for each level
    histograms: Histograms


@helper
def _fill_derivatives(data: Training, multiplier: int, gradients: OutFloats, curvatures: OutFloats) -> None:
    """Compute each training row's gradient and curvature."""
    one = splat(1.0)
    for row in range(0, len(gradients), LANES):
        mean = load(data.predictor, row)
        slope = one
        if data.link != IDENTITY:
            exponent = maximum(splat(-_LARGEST_EXPONENT), minimum(splat(_LARGEST_EXPONENT), mean))
            if data.link == LOGIT:
                mean = one / (one + exp(splat(0.0) - exponent))
                slope = mean * (one - mean)
            else:
                mean = slope = exp(exponent)
        weight = load(data.weight, row)
        store(weight * (load(data.outcome, row) - mean), gradients, row)
        store(weight * slope, curvatures, row)

    if multiplier != NO_FEATURE:
        factors, factor_bins = data.bin_values[multiplier], data.bins.by_row[multiplier]
        for row in range(len(gradients)):
            factor = factors[factor_bins[row]]
            gradients[row] *= factor
            curvatures[row] *= factor * factor


@helper
def _scales(gradients: Floats, curvatures: Floats, training_rows: int) -> Scales:
    sum_gg = sum_h = splat(0.0)
    for row in range(0, len(gradients), LANES):
        gradient = load(gradients, row)
        sum_gg = sum_gg + gradient * gradient
        sum_h = sum_h + load(curvatures, row)
    return Scales(row_curvature=total(sum_h) / training_rows, noise=total(sum_gg) / total(sum_h))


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
        histogram = histograms.sums[histogram_number(node, slot)][: data.bin_counts[feature]]
        split = best_split(histogram, data.bin_values[feature], row_curvature)
        if len(best_gains):
            best_gains[feature] = max(best_gains[feature], split.gain)
        if split.gain > best.gain * CLEARLY_MORE:
            best_slot = slot
            best = split
    return best_slot, best


@helper
def _fit_level(
    data: Training,
    trees: Trees,
    tree: int,
    first: int,
    nodes: int,
    scales: Scales,
    rate: float,
    best_gains: OutFloats,
    histograms: Histograms,
) -> float:
    """Fit the nodes whose histograms are filled, from the node `first` on, and give what they gained beyond chance."""
    level_gain = 0.0
    for node in range(nodes):
        slot, split = _best_feature(data, histograms, node, scales.row_curvature, best_gains)
        feature = histograms.features[slot]
        trees.features[tree, first + node] = feature
        trees.knots[tree, first + node] = split.knot
        if split.gain > 0:
            level_gain += max(split.gain - _CHARGE_PER_NODE * scales.noise, 0.0)
            table = trees.tables[tree, first + node]
            histogram = histograms.sums[histogram_number(node, slot)][: data.bin_counts[feature]]
            fill_table(histogram, data.bin_values[feature], split, scales, table)
            for number in range(len(histogram)):
                if data.link != IDENTITY:
                    table[number] = min(max(table[number], -_LONGEST_STEP), _LONGEST_STEP)
                table[number] *= rate
    return level_gain


@helper
def _descend(
    bins: ByteColumns, root: Root, values: Floats, level: int, start: int, stop: int, scratch: _Scratch
) -> None:
    """Take a fitted level's values out of some rows' gradients, and move the rows to the next level.

    That level's features are not chosen yet, so the cells found for it tell only the rows' nodes.
    """
    find_cells(bins, root, level, start, stop, scratch.cells, level)
    cells = scratch.cells.by_row[level, start:]
    level_values = values[first_node(root, level) * BINS :]
    gradients, curvatures = scratch.gradients[start:stop], scratch.curvatures[start:stop]
    for row in range(len(gradients)):
        gradients[row] -= curvatures[row] * level_values[cells[row]]
    find_cells(bins, root, level + 1, start, stop, scratch.cells, level + 1)


@helper
def _grow_tree(
    data: Training, trees: Trees, values: Floats, tree: int, rate: float, best_gains: OutFloats, scratch: _Scratch
) -> float:
    """Grow one tree on the features that the histograms name, and give what it gained beyond chance."""
    plan = trees.plan[tree]
    histograms = scratch.histograms
    arms = len(data.starts) // 2
    roots = arms if plan[BY_ARM] else 1
    arms_per_root = arms // roots
    _fill_derivatives(data, plan[MULTIPLIER], scratch.gradients, scratch.curvatures)
    scales = _scales(scratch.gradients, scratch.curvatures, data.starts[arms])

    tree_gain = 0.0
    for number in range(roots):
        root = Root(number, roots, trees.features[tree], trees.knots[tree])
        start, stop = data.starts[number], data.starts[number + arms_per_root]
        gradients, curvatures = scratch.gradients[start:stop], scratch.curvatures[start:stop]
        for level in range(plan[DEPTH]):
            if level > 0:
                _descend(data.bins, root, values, level - 1, start, stop, scratch)
            nodes = 1 << level
            cells = scratch.cells.by_row[level, start:]
            clear_histograms(histograms, data.bin_counts, nodes)
            fill_histograms(data.bins.by_row, start, level, cells, gradients, curvatures, histograms)
            first = first_node(root, level)
            tree_gain += _fit_level(data, trees, tree, first, nodes, scales, rate, best_gains, histograms)

        for block in (number, arms + number):  # where the root's training rows start, and its held-out rows
            predictor = data.predictor[data.starts[block] : data.starts[block + arms_per_root]]
            add_tree(data.bins, data.bin_values, plan, root, values, scratch.cells, data.starts[block], predictor)
    return tree_gain


@kernel
def _grow(data: Training, history: History, trees: Trees, values: Matrix, rate: float, scratch: _Scratch) -> None:
    histograms = scratch.histograms
    arms = len(data.starts) // 2
    for tree in range(len(trees.plan)):
        plan = trees.plan[tree]
        if plan[BY_ARM] == UNDECIDED:
            plan[BY_ARM] = choose_by_arm(history, arms)
        roots = arms if plan[BY_ARM] else 1
        while roots * ((1 << plan[DEPTH]) - 1) > trees.features.shape[1]:  # more nodes than there is room for
            plan[DEPTH] -= 1

        choose_features(history, plan[BY_ARM], plan[PARTNER], histograms.features)

        # A multiplied tree fits something else than a plain one, so its gains stay out of the history.
        is_plain = plan[MULTIPLIER] == NO_FEATURE
        best_gains = history.feature_gains[plan[BY_ARM]]
        if is_plain:
            for slot in range(min(len(histograms.features), len(data.bin_counts))):
                best_gains[histograms.features[slot]] = 0.0
        else:
            best_gains = best_gains[:0]
        tree_gain = _grow_tree(data, trees, values[tree], tree, rate, best_gains, scratch)
        if is_plain:
            history.tree_gains[plan[BY_ARM]] = tree_gain


def grow(data: Training, history: History, plans: Sequence[TreePlan], rate: float) -> Trees:
    """Grow a tree for each plan, at the learning rate `rate`. Each is added to `data.predictor` before the next."""
    arms = len(data.starts) // 2
    depth = max(plan.depth for plan in plans)
    nodes = max(min(arms, _MOST_ARMS_AT_FULL_DEPTH) * (2**depth - 1), arms)
    trees = Trees(
        plan=np.array(plans, np.int32),
        features=np.zeros((len(plans), nodes), np.int32),
        knots=np.zeros((len(plans), nodes), np.int32),
        tables=np.zeros((len(plans), nodes, BINS)),
    )
    scratch = _Scratch(
        gradients=np.empty(len(data.weight)),
        curvatures=np.empty(len(data.weight)),
        cells=byte_columns(MOST_DEPTH, len(data.outcome)),
        histograms=empty_histograms(min(len(data.bin_counts), FEATURES_PER_TREE)),
    )
    _grow(data, history, trees, trees.tables.reshape(len(plans), -1), rate, scratch)
    return trees
