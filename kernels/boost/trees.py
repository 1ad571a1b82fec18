"""How trees are described before they are grown, and stored afterwards.

A tree has one root that the arms share, or a root for each arm. Unlike in a usual tree, every node adds to the
prediction: it has a feature, a table with a value for each bin of that feature, and a knot. A row collects the value
of its bin, and goes on to the node's upper child if its bin is above the knot, or else to the lower. If the tree has a
*multiplier*, the sum of the values collected is then multiplied by that feature.

Nodes are numbered level by level. With r roots, the children of node k are r + 2k and r + 2k + 1.
"""

from typing import NamedTuple

from fastmatch_kernels.jit import OutCube, OutIntMatrix

UNDECIDED = -1  # The kernel chooses between a shared tree and one by arm.
NO_FEATURE = -1
MOST_DEPTH = 3  # `routing.py` is written for this number.


class TreePlan(NamedTuple):
    """One tree to grow. Kernels read it as a row of integers."""

    by_arm: int = UNDECIDED  # 1 for a root for each arm, or 0 for a shared root
    multiplier: int = NO_FEATURE
    partner: int = NO_FEATURE  # a feature that the tree must try: the other factor of the multiplier's product
    depth: int = 1


BY_ARM, MULTIPLIER, PARTNER, DEPTH = range(4)  # the places of those fields in the row


class Trees(NamedTuple):
    """Grown trees. All have room for the same number of nodes."""

    plan: OutIntMatrix  # trees × 4: each tree's `TreePlan`, as it was carried out
    features: OutIntMatrix  # trees × nodes
    knots: OutIntMatrix  # trees × nodes: the last bin that goes to the lower child
    tables: OutCube  # trees × nodes × bins
