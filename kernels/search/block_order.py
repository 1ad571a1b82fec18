"""The order in which a batch of queries visits the blocks of its group: roughly the nearest first.

Any order finds the same neighbours. Near blocks lower the bounds early, so that the far ones then fail the box test. A
rough order does that well enough, so the blocks are only sorted into *rings* around the batch's mean, by counting.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import OutInts, OutSingleMatrix, OutSingles, SingleCube, helper

# Each ring is 1/8 wide in the logarithm of the squared distance, or about 6% in the distance. Narrower rings would
# order the near blocks better, but more of them would be needed to reach as far. All blocks beyond share the last ring.
_RINGS_PER_LOG = 8
_RINGS = 64
# A batch's mean may lie inside several boxes. A little of the distance to their middles, (2·d)²/100, tells them apart.
_MIDDLE_DIVISOR = 100
_LEAST_DISTANCE = 1e-60  # keeps the logarithm finite
_RING_SHIFT = 2000  # keeps a ring's number positive, so that truncating it rounds down


class BlockOrder(NamedTuple):
    """The order of a group's blocks, and the scratch for finding it."""

    blocks: OutInts  # in the order of their visits, counted from the group's first block
    ring: OutInts  # of each block
    ring_starts: OutInts
    batch_mean: OutSingles


def empty_block_order(block_count: int, leading_count: int) -> BlockOrder:
    return BlockOrder(
        blocks=np.empty(block_count, np.int32),
        ring=np.empty(block_count, np.int32),
        ring_starts=np.empty(_RINGS + 1, np.int32),
        batch_mean=np.empty(leading_count, np.float32),
    )


@helper
def order_blocks(boxes: SingleCube, coordinates: OutSingleMatrix, batch_size: int, order: BlockOrder) -> None:
    """Fill `order.blocks` for one group's `boxes`, and the batch whose queries have these `coordinates`."""
    for axis in range(boxes.shape[1]):
        coordinate_sum = 0.0
        for row in range(batch_size):
            coordinate_sum += coordinates[axis, row]
        order.batch_mean[axis] = coordinate_sum / batch_size

    innermost = 1 << 30
    for block in range(len(boxes)):
        squared_distance = _LEAST_DISTANCE
        for axis in range(boxes.shape[1]):
            mean = order.batch_mean[axis]
            low, high = boxes[block, axis, 0], boxes[block, axis, 1]
            squared_distance += max(low - mean, mean - high, 0.0) ** 2
            squared_distance += (low + high - mean - mean) ** 2 / _MIDDLE_DIVISOR
        order.ring[block] = int(_RINGS_PER_LOG * math.log(squared_distance) + _RING_SHIFT)
        innermost = min(innermost, order.ring[block])

    for ring in range(_RINGS + 1):
        order.ring_starts[ring] = 0
    for block in range(len(boxes)):
        order.ring[block] = min(order.ring[block] - innermost, _RINGS - 1)
        order.ring_starts[order.ring[block] + 1] += 1
    for ring in range(_RINGS):
        order.ring_starts[ring + 1] += order.ring_starts[ring]
    for block in range(len(boxes)):
        order.blocks[order.ring_starts[order.ring[block]]] = block
        order.ring_starts[order.ring[block]] += 1
