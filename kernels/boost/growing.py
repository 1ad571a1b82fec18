"""Grows trees, level by level. Every node adds its own table of values, and then splits at its knot."""

import math
from typing import Annotated, Any, NamedTuple, get_args

import numpy as np
from numba import types

from fastmatch_kernels.boost.binning import BINS, OutBytes
from fastmatch_kernels.boost.histograms import fill_histograms
from fastmatch_kernels.boost.splitting import DOUBT, best_knot, fill_table
from fastmatch_kernels.jit import Array, OutCube, OutFloats, OutIntMatrix, OutInts, OutMatrix, helper, kernel

IDENTITY, LOGIT, LOG = range(3)  # links
BY_ARM, MULTIPLIER, PARTNER, DEPTH = range(4)  # columns of a plan
UNDECIDED = -1
SCANNED = 16  # features for each tree: half are the most promising, and half take turns
_LONGEST = 2.0  # step, on the scale of a link


class Training(NamedTuple):
    """The rows that are learned from come first, and are as many as `weight` has. The rest are held out."""

    bins: OutBytes
    arm: OutInts
    outcome: OutFloats
    weight: OutFloats
    predictor: OutFloats
    values: OutMatrix  # of each feature's bins
    counts: OutInts  # of each feature's bins
    promise: OutMatrix  # for shared trees and for trees by arm: each feature's last gain, and last the tree's
    turn: OutInts  # the next feature to take a turn, and the trees grown
    link: int


class Trees(NamedTuple):
    """A tree has one root, or one for each arm. Its value is its nodes' sum, times the multiplier's if there is one."""

    plan: OutIntMatrix
    features: OutIntMatrix  # trees × nodes, level by level
    knots: OutIntMatrix
    tables: OutCube  # trees × nodes × bins


class Scratch(NamedTuple):
    pairs: OutMatrix
    node: OutInts
    scanned: OutInts
    starts: OutInts
    sums: OutMatrix


def _record(fields: Any) -> Any:
    kinds = [types.int64 if kind is int else get_args(kind)[1] for kind in fields.__annotations__.values()]
    return types.NamedTuple(kinds, fields)


_Training = Annotated[Training, _record(Training)]
_Trees = Annotated[Trees, _record(Trees)]
_Scratch = Annotated[Scratch, _record(Scratch)]


@helper
def _gradients(data: _Training, multiplier: int, pairs: OutMatrix) -> tuple[float, float]:
    """Fills `pairs`, and returns a row's mean curvature and the noise variance."""
    squares = curvatures = 0.0
    for row in range(len(pairs)):
        mean, slope = data.predictor[row], 1.0
        if data.link == LOGIT:
            mean = 1 / (1 + math.exp(-mean))
            slope = mean * (1 - mean)
        elif data.link == LOG:
            mean = slope = math.exp(mean)
        factor = 1.0 if multiplier < 0 else data.values[multiplier, data.bins[row, multiplier]]
        pairs[row, 0] = gradient = data.weight[row] * factor * (data.outcome[row] - mean)
        pairs[row, 1] = curvature = data.weight[row] * factor * factor * slope
        squares, curvatures = squares + gradient * gradient, curvatures + curvature
    return curvatures / len(pairs), squares / curvatures


@helper
def _choose_features(data: _Training, by_arm: int, partner: int, scratch: _Scratch) -> None:
    scanned, width, promise = scratch.scanned, len(data.counts), data.promise[by_arm]
    for at in range(len(scanned)):
        best = partner if at == 0 else -1
        for step in range(width if best < 0 else 0):
            feature, taken = (step if at < SCANNED // 2 else (data.turn[0] + step) % width), False
            for earlier in range(at):
                taken |= scanned[earlier] == feature
            if not taken and (best < 0 or promise[feature] > promise[best] * (1 + 1e-9)):
                best = feature
                if at >= SCANNED // 2:
                    data.turn[0] = feature + 1
                    break
        scanned[at] = max(best, 0)  # with few features, the first fills the spare places
        scratch.starts[at + 1] = scratch.starts[at] + data.counts[scanned[at]]


@helper
def _grow_tree(data: _Training, trees: _Trees, tree: int, roots: int, rate: float, scratch: _Scratch) -> float:
    """Returns the gain."""
    by_arm, multiplier = trees.plan[tree, BY_ARM], trees.plan[tree, MULTIPLIER]
    features, knots, tables = trees.features[tree], trees.knots[tree], trees.tables[tree]
    pairs, node, scanned, starts, sums = scratch
    unit, noise = _gradients(data, multiplier, pairs)
    real, width, gained = min(len(scanned), len(data.counts)), starts[len(scanned)], 0.0
    for at in range(real if multiplier < 0 else 0):
        data.promise[by_arm, scanned[at]] = 0.0
    for row in range(len(node)):
        node[row] = data.arm[row] * by_arm
    for level in range(trees.plan[tree, DEPTH]):
        nodes = roots << level
        fill_histograms(data.bins, pairs, node, nodes, scanned, starts, sums)
        for own in range(nodes):
            best, chosen, knot, bends, place = 0.0, -1, BINS, False, nodes - roots + own
            for at in range(real):
                feature = scanned[at]
                gain, cut, bent = best_knot(
                    sums[own * width + starts[at] : own * width + starts[at + 1]], data.values[feature], unit
                )
                if multiplier < 0:
                    data.promise[by_arm, feature] = max(data.promise[by_arm, feature], gain)
                if gain > best * (1 + 1e-9):
                    best, chosen, knot, bends = gain, at, cut, bent
            features[place], knots[place] = scanned[max(chosen, 0)], knot
            if chosen >= 0:
                gained += max(best - 3 * DOUBT * noise, 0.0)
                found = sums[own * width + starts[chosen] : own * width + starts[chosen + 1]]
                fill_table(found, data.values[scanned[chosen]], knot, bends, unit, noise, tables[place])
                for at in range(len(found)):
                    value = tables[place, at]
                    tables[place, at] = rate * (
                        value if data.link == IDENTITY else min(max(value, -_LONGEST), _LONGEST)
                    )
        for row in range(len(node)):
            reached = np.uint32(nodes - roots + node[row])
            found_bin = data.bins[row, np.uint32(features[reached])]
            step = tables[reached, found_bin]
            if row < len(pairs):
                pairs[row, 0] -= pairs[row, 1] * step
            data.predictor[row] += (
                step if multiplier < 0 else step * data.values[multiplier, data.bins[row, multiplier]]
            )
            node[row] = 2 * node[row] + (found_bin > knots[reached])
    return gained


@kernel
def _grow(data: _Training, trees: _Trees, arms: int, rate: float, scratch: _Scratch) -> None:
    last = len(data.counts)
    for tree in range(len(trees.plan)):
        plan = trees.plan[tree]
        if plan[BY_ARM] == UNDECIDED:  # the kind that last gained more, but the other every fourth time
            better = data.promise[1, last] > data.promise[0, last] * (1 + 1e-9)
            plan[BY_ARM] = arms > 1 and better != (data.turn[1] % 4 == 3)
            data.turn[1] += 1
        roots = arms if plan[BY_ARM] else 1
        while roots * ((1 << plan[DEPTH]) - 1) > trees.features.shape[1]:
            plan[DEPTH] -= 1
        _choose_features(data, plan[BY_ARM], plan[PARTNER], scratch)
        gain = _grow_tree(data, trees, tree, roots, rate, scratch)
        if plan[MULTIPLIER] < 0:
            data.promise[plan[BY_ARM], last] = gain


def grow(data: Training, plan: Array, arms: int, rate: float) -> Trees:
    """A tree for each row of `plan`, each added to `data.predictor`."""
    depth = int(plan[:, DEPTH].max())
    nodes = max(min(arms, 16) * (2**depth - 1), arms)
    features, knots = np.zeros((2, len(plan), nodes), np.int32)
    trees = Trees(plan, features, knots, np.zeros((len(plan), nodes, BINS)))
    scanned = min(-(-len(data.counts) // 4) * 4, SCANNED)
    scratch = Scratch(
        np.empty((len(data.weight), 2)),
        np.empty(len(data.arm), np.int32),
        np.empty(scanned, np.int32),
        np.zeros(scanned + 1, np.int32),
        np.empty((nodes * scanned * BINS, 2)),
    )
    _grow(data, trees, arms, rate, scratch)
    return trees
