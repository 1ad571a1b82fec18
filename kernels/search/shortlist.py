"""A query's shortlist: the nearest sites that a search has met so far, in order of distance, with their ties.

The shortlist is what the rule (see `links.Rule`) would keep if those were the only donors, and its *bound* is the
rule's bound among them. Meeting more donors can only lower the bound. So a site that is beyond it at any moment is no
neighbour, and that is how every search rules sites out. All distances here are squared.
"""

from fastmatch_kernels.jit import Ints, OutFloats, OutInts, helper

# Squared distances within this share of each other are tied. It is far above the rounding of float64, so that the order
# of a sum does not decide a match, and far below any difference that could matter to an estimate.
TIE = 1e-9
FULL = -1  # stands for the length of a shortlist that has overflowed


@helper
def tie_limit(distance: float, slack: float) -> float:
    """The largest distance that counts as tied with this one."""
    return distance * (1.0 + TIE) + slack


@helper
def admit(
    distances: OutFloats,
    sites: OutInts,
    length: int,
    bound: float,
    distance: float,
    site: int,
    units: Ints,
    wanted: int,
    slack: float,
) -> tuple[int, float]:
    """Add a site that is within the bound, and drop those that it pushes out. Returns the new length and bound.

    The shortlist is the first `length` entries of `distances` and `sites`, and `units` has the count of every site, or
    is empty if each holds one. If there is no room for another entry, the length returned is FULL.
    """
    if length == len(sites):
        return FULL, bound
    position = length
    while position > 0 and distances[position - 1] > distance:
        distances[position] = distances[position - 1]
        sites[position] = sites[position - 1]
        position -= 1
    distances[position] = distance
    sites[position] = site
    length += 1

    first = 0 if len(units) else wanted - 1  # no earlier entry can complete the count
    units_so_far = first
    for position in range(first, length):
        units_so_far += int(units[sites[position]]) if len(units) else 1
        if units_so_far >= wanted:
            bound = min(bound, tie_limit(distances[position], slack))
            break
    while distances[length - 1] > bound:
        length -= 1
    return length, bound
