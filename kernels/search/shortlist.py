"""A query's nearest sites so far, in order of distance, ties kept. All distances here are squared."""

from fastmatch_kernels.jit import Ints, OutFloats, OutInts, helper

TIE = 1e-9
FULL = -1


@helper
def tie_limit(distance: float, slack: float) -> float:
    """The largest distance that counts as tied with this one."""
    return distance * (1.0 + TIE) + slack


@helper
def admit(
    distances: OutFloats, sites: OutInts, length: int, bound: float,
    distance: float, site: int, count: Ints, wanted: int, slack: float,
) -> tuple[int, float]:  # fmt: skip
    """Add a site that is within the bound. Returns the new length, or FULL, and the new bound."""
    if length == len(sites):
        return FULL, bound
    at = length
    while at > 0 and distances[at - 1] > distance:
        distances[at], sites[at] = distances[at - 1], sites[at - 1]
        at -= 1
    distances[at], sites[at] = distance, site
    length += 1
    units = 0
    for at in range(length):
        units += int(count[sites[at]])
        if units >= wanted:
            bound = min(bound, tie_limit(distances[at], slack))
            break
    while distances[length - 1] > bound:
        length -= 1
    return length, bound
