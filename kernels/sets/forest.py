"""k-d trees whose donors can be taken out and put back, and whose last axes limit a match but add no distance.

There is one tree for each group of sites, built by `search/tree_build.py`. A node has eight *branches*, one for each
lane of a vector. Each is a leaf of sites or another node, and has a box around its sites. A search goes to the nearest
box first, and skips every box that is farther than the donors that it already has.

When a site's last unit is taken, the boxes above it shrink to the sites that remain. Otherwise the late targets of a
greedy match would each search through all the emptied leaves around them.

All distances here are squared. A site is known by its position in tree order.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import (
    Array,
    Floats,
    IntMatrix,
    Matrix,
    OutCube,
    OutFloats,
    OutInts,
    OutLongs,
    OutMatrix,
    helper,
    kernel,
)
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.search.shortlist import FULL, admit, tie_limit
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF, LEAF_SIZE, enclose, partition
from fastmatch_kernels.simd import (
    LANES,
    at_most,
    fma,
    lane_numbers,
    least,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    where_equal,
    where_less,
)

NO_PARENT = -1

# Within a slab, a caliper's axis is shrunk to this share of the points' spread. It is then cut only among sites that
# stand on one point. A larger share would cut near points apart needlessly, and a far smaller one be lost to rounding.
_WITHIN_SLAB = 1e-6


class Trees(NamedTuple):
    """The forest as kernels see it. A branch is numbered node × LANES + lane."""

    columns: Matrix  # axes × sites, and then a leaf's length of padding
    widths: Floats  # the calipers of the last axes
    rounding: Floats  # for each caliper: it is widened by this share of the query's own value
    units_left: OutInts  # at each site
    penalty: OutFloats  # added to each site's distance: 0, or infinity once it has no unit left
    nodes: IntMatrix  # for each node: the nine bounds of its branches' sites, and from CHILD on their nodes, or LEAF
    boxes: OutCube  # nodes × (the low and the high side on each axis) × branches
    site_branch: OutInts  # the leaf that holds each site
    node_branch: OutInts  # the branch that leads to each node, or NO_PARENT


class Walk(NamedTuple):
    """The scratch space of one search, and its result."""

    path: OutInts  # the node at each depth
    box_distances: OutMatrix  # to the branches of each of those nodes; infinite once a branch has been visited
    leaf_distances: OutFloats  # to the sites of the present leaf
    distances: OutFloats  # of the shortlist, in ascending order
    sites: OutInts  # of the shortlist
    work: OutLongs  # one running total over all the searches, as `links.MOST_WORK` counts it


class Limits(NamedTuple):
    """Which sites a search keeps, as in a `Rule`."""

    wanted: int  # units
    radius: float
    slack: float


def new_walk(shortlist_length: int) -> Walk:
    return Walk(
        path=np.empty(DEEPEST, np.int32),
        box_distances=np.empty((DEEPEST, LANES)),
        leaf_distances=np.empty(LEAF_SIZE),
        distances=np.empty(shortlist_length),
        sites=np.empty(shortlist_length, np.int32),
        work=np.zeros(1, np.int64),
    )


@helper
def _width(trees: Trees, point: Floats, axis: int) -> float:
    """Give the widest difference from the point that is allowed on a caliper's axis."""
    caliper = axis - (len(point) - len(trees.widths))
    return float(trees.widths[caliper] + trees.rounding[caliper] * abs(point[axis]))


@helper
def _distances_to_boxes(trees: Trees, point: Floats, node: int) -> Array:
    """Give the distance to each branch's box, as a vector. It is infinite if a caliper rules out the whole box."""
    measured_axes = len(point) - len(trees.widths)
    distances = splat(0.0)
    for axis in range(len(point)):
        value = splat(point[axis])
        low = load(trees.boxes, node, 2 * axis, 0)
        high = load(trees.boxes, node, 2 * axis + 1, 0)
        outside = maximum(maximum(low - value, value - high), splat(0.0))
        if axis < measured_axes:
            distances = fma(outside, outside, distances)
        else:
            distances = where_less(splat(_width(trees, point, axis)), outside, splat(np.inf), distances)
    return distances


@helper
def _measure_leaf(trees: Trees, point: Floats, start: int, bound: float, distances: OutFloats) -> bool:
    """Say whether any of the LEAF_SIZE sites from `start` is within the bound, and if so write their distances.

    The four vectors of a leaf are summed side by side, so that none waits for the result of another.
    """
    first = load(trees.penalty, start)
    second = load(trees.penalty, start + LANES)
    third = load(trees.penalty, start + 2 * LANES)
    fourth = load(trees.penalty, start + 3 * LANES)
    for axis in range(len(point) - len(trees.widths)):
        value = splat(point[axis])
        difference = load(trees.columns, axis, start) - value
        first = fma(difference, difference, first)
        difference = load(trees.columns, axis, start + LANES) - value
        second = fma(difference, difference, second)
        difference = load(trees.columns, axis, start + 2 * LANES) - value
        third = fma(difference, difference, third)
        difference = load(trees.columns, axis, start + 3 * LANES) - value
        fourth = fma(difference, difference, fourth)
    if not at_most(minimum(minimum(first, second), minimum(third, fourth)), splat(bound)):
        return False
    store(first, distances, 0)
    store(second, distances, LANES)
    store(third, distances, 2 * LANES)
    store(fourth, distances, 3 * LANES)
    return True


@helper
def _rule_out(trees: Trees, point: Floats, start: int, stop: int, distances: OutFloats) -> float:
    """Make a leaf's distances infinite past its end and outside the calipers, and give the least that remains."""
    measured_axes = len(point) - len(trees.widths)
    infinite = splat(np.inf)
    least_so_far = infinite
    for offset in range(0, LEAF_SIZE, LANES):
        allowed = where_less(lane_numbers(), splat(float(stop - start - offset)), load(distances, offset), infinite)
        for axis in range(measured_axes, len(point)):
            difference = load(trees.columns, axis, start + offset) - splat(point[axis])
            absolute = maximum(difference, splat(0.0) - difference)
            allowed = where_less(splat(_width(trees, point, axis)), absolute, infinite, allowed)
        store(allowed, distances, offset)
        least_so_far = minimum(least_so_far, allowed)
    return least(least_so_far)


@helper
def _admit_leaf(
    trees: Trees, walk: Walk, limits: Limits, start: int, nearest_in_leaf: float, length: int, bound: float
) -> tuple[int, float]:
    """Add a measured leaf's sites to the shortlist. Give its new length, or FULL, and the new bound."""
    wanted, _, slack = limits
    screen = min(bound, tie_limit(nearest_in_leaf, slack)) if wanted == 1 else bound
    passed = 0  # one bit for each site
    for offset in range(0, LEAF_SIZE, LANES):
        passed |= at_most(load(walk.leaf_distances, offset), splat(screen)) << offset
    while passed and length != FULL:
        offset = lowest_bit(passed)
        passed &= passed - 1
        distance = walk.leaf_distances[offset]
        if distance <= bound:
            length, bound = admit(
                walk.distances, walk.sites, length, bound, distance, start + offset, trees.units_left, wanted, slack
            )
    return length, bound


@helper
def _is_all_tied(trees: Trees, point: Floats, node: int, lane: int) -> bool:
    """Say whether all the sites under a branch stand on one point, and within the query's calipers."""
    measured_axes = len(point) - len(trees.widths)
    for axis in range(len(point)):
        low, high = trees.boxes[node, 2 * axis, lane], trees.boxes[node, 2 * axis + 1, lane]
        if axis < measured_axes:
            if low != high:
                return False
        elif max(point[axis] - low, high - point[axis]) > _width(trees, point, axis):
            return False
    return True


@helper
def nearest(trees: Trees, walk: Walk, point: Floats, root: int, limits: Limits, takes_branches: bool) -> int:
    """Fill the walk's shortlist with the point's nearest sites in one tree. Give its length, or FULL on overflow.

    With `takes_branches`, a branch whose sites are all tied enters whole, numbered on from the last site.
    `trees.units_left` must then go on to give the units under each branch.
    """
    length = 0
    bound = limits.radius  # No site farther than this can enter the shortlist.
    depth = 0
    walk.path[0] = root
    to_boxes = _distances_to_boxes(trees, point, root)
    while True:
        # Back up to a node that has an unvisited branch within the bound, and take the nearest such branch.
        while depth > 0 and not at_most(to_boxes, splat(bound)):
            depth -= 1
            to_boxes = load(walk.box_distances, depth, 0)
        to_nearest_box = least(to_boxes)
        if to_nearest_box > bound:
            return length
        lane = lowest_bit(at_most(to_boxes, splat(to_nearest_box)))
        to_boxes = where_equal(lane_numbers(), splat(float(lane)), splat(np.inf), to_boxes)
        store(to_boxes, walk.box_distances, depth, 0)

        node = np.uint32(walk.path[np.uint32(depth)])  # Unsigned indices save Numba a test for negative ones.
        walk.work[0] += len(point) + limits.wanted
        if takes_branches and _is_all_tied(trees, point, int(node), lane):
            entry = len(trees.site_branch) + int(node) * LANES + lane
            wanted, _, slack = limits
            length, bound = admit(
                walk.distances, walk.sites, length, bound, to_nearest_box, entry, trees.units_left, wanted, slack
            )
            if length == FULL:
                return FULL
            continue

        child = int(trees.nodes[node, np.uint32(CHILD + lane)])
        if child != LEAF:
            depth += 1
            walk.path[depth] = child
            to_boxes = _distances_to_boxes(trees, point, child)
            continue

        start = int(trees.nodes[node, np.uint32(lane)])
        stop = int(trees.nodes[node, np.uint32(lane + 1)])
        if _measure_leaf(trees, point, start, bound, walk.leaf_distances):
            nearest_in_leaf = _rule_out(trees, point, start, stop, walk.leaf_distances)
            length, bound = _admit_leaf(trees, walk, limits, start, nearest_in_leaf, length, bound)
            if length == FULL:
                return FULL


@helper
def _extent(trees: Trees, node: int, lane: int, axis: int) -> tuple[float, float]:
    """Give the lowest and the highest value, on one axis, of the sites that remain under a branch."""
    child = trees.nodes[node, CHILD + lane]
    if child != LEAF:
        lows = load(trees.boxes, child, 2 * axis, 0)
        negated_highs = splat(0.0) - load(trees.boxes, child, 2 * axis + 1, 0)
    else:
        lows = negated_highs = splat(np.inf)
        stop = trees.nodes[node, lane + 1]
        for start in range(trees.nodes[node, lane], stop, LANES):
            penalty = where_less(lane_numbers(), splat(float(stop - start)), load(trees.penalty, start), splat(np.inf))
            values = load(trees.columns, axis, start)
            lows = minimum(lows, penalty + values)
            negated_highs = minimum(negated_highs, penalty - values)
    return least(lows), -least(negated_highs)


@helper
def refit_boxes(trees: Trees, site: int) -> None:
    """Shrink or widen the boxes above a site that has been used up or given back, as far up as any changes."""
    branch = int(trees.site_branch[site])
    has_changed = True
    while has_changed and branch != NO_PARENT:
        node, lane = branch // LANES, branch % LANES
        has_changed = False
        for axis in range(len(trees.columns)):
            low, high = _extent(trees, node, lane, axis)
            if low != trees.boxes[node, 2 * axis, lane] or high != trees.boxes[node, 2 * axis + 1, lane]:
                trees.boxes[node, 2 * axis, lane] = low
                trees.boxes[node, 2 * axis + 1, lane] = high
                has_changed = True
        branch = int(trees.node_branch[node])


@kernel
def _link_upwards(trees: Trees) -> None:
    """Fill `site_branch` and `node_branch`."""
    for node in range(len(trees.nodes)):
        for lane in range(LANES):
            child = trees.nodes[node, CHILD + lane]
            if child == LEAF:
                for site in range(trees.nodes[node, lane], trees.nodes[node, lane + 1]):
                    trees.site_branch[site] = node * LANES + lane
            else:
                trees.node_branch[child] = node * LANES + lane


def _points_to_split_by(points: Array, widths: Array) -> Array:
    """Give the coordinates by which the trees are split. They affect only speed, since the boxes use the true ones.

    A cut on a caliper's axis helps only until the pieces are about as narrow as the caliper. So each such axis is
    rounded to slabs of that width, which are set far enough apart to be cut first. The place within a slab counts
    for very little, and serves to put the sites of one point in order.
    """
    measured_axes = points.shape[1] - len(widths)
    measured, limited = points[:, :measured_axes], points[:, measured_axes:]
    spread = float(np.sqrt(measured.var(0).sum())) or 1.0
    slab_widths = np.maximum(widths, 1e-9 * np.ptp(limited, axis=0))  # so that the slabs' numbers cannot overflow
    within_slab, slab = np.modf((limited - limited.min(0)) / slab_widths)
    return np.hstack([measured, (slab + _WITHIN_SLAB * within_slab) * spread])


class Forest:
    """The trees over some sites, whose last axes have the calipers `widths`, with the `rounding` of `Trees`.

    Attributes:
        order: The original number of each site, in tree order.
    """

    def __init__(self, sites: Sites, widths: Array, rounding: Array) -> None:
        size, axes = sites.points.shape
        if len(widths):
            self.order, columns, nodes = partition(sites._replace(points=_points_to_split_by(sites.points, widths)))
            measured_axes = axes - len(widths)
            columns[measured_axes:, :size] = sites.points[self.order, measured_axes:].T
        else:
            self.order, columns, nodes = partition(sites)
        self.trees = Trees(
            columns=columns,
            widths=np.array(widths, float),
            rounding=np.array(rounding, float),
            units_left=sites.units.take(self.order),
            penalty=np.zeros(size + LEAF_SIZE),
            nodes=nodes,
            boxes=enclose(columns, nodes),
            site_branch=np.empty(size, np.int32),
            node_branch=np.full(len(nodes), NO_PARENT, np.int32),
        )
        _link_upwards(self.trees)
