"""The assignment problem that optimal matching solves in each donor arm.

Pair targets with donors, each at most once, so that there are as many pairs as possible, and among such matchings the
total distance is least. A pair must be in one group, and within the calipers. A target that needs m donors appears m
times.
"""

from typing import NamedTuple

from fastmatch.arrays import Array
from fastmatch.errors import InputError

# If the points are spread over less than this, they are taken as all equal, since scaling them up would overflow.
LEAST_RANGE = 1e-200


class AssignmentProblem(NamedTuple):
    """The points and their groups. Their order must not depend on that of the rows, because it settles ties."""

    targets: Array  # targets × axes
    target_group: Array
    donors: Array  # donors × axes
    donor_group: Array
    groups: int
    squared_radius: float
    widths: Array  # the calipers of the last axes, which add no distance
    rounding: Array  # as in `Calipers`


def check_size(pairs: float, most_pairs: int) -> None:
    """Refuse a problem that has more candidate pairs than its solver can take."""
    if pairs > most_pairs:
        raise InputError(
            f"order='optimal' would weigh {pairs:,.0f} pairs of a target and a donor; the limit is {most_pairs:,}. "
            "Use order='closest', or divide the work with exact=."
        )
