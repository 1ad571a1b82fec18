"""From each query's nearest sites, ties included, to exactly k rows."""

import numpy as np

from fastmatch_kernels.jit import Ints, Matrix, OutLongMatrix, OutMatrix, kernel


@kernel
def first_units(
    query: Ints, size: Ints, donor: Ints, sites: Matrix, members: Ints, starts: Ints, points: Matrix,
    distances: OutMatrix, positions: OutLongMatrix,
) -> None:  # fmt: skip
    """By distance, then row. Site s has rows `members[starts[s]:starts[s + 1]]`, or row s if `members` is empty."""
    wanted, stop = distances.shape[1], 0
    for at in range(len(query)):
        own, start, stop, length = query[at], stop, stop + int(size[at]), 0
        for link in range(start, stop):
            site, squared = donor[link], 0.0
            for axis in range(points.shape[1]):
                squared += (sites[site, axis] - points[own, axis]) ** 2
            distance = np.sqrt(squared)
            for member in range(min(starts[site + 1] - starts[site], wanted) if len(members) else 1):
                row = members[starts[site] + member] if len(members) else site
                slot = length
                while slot > 0 and (distances[own, slot - 1], positions[own, slot - 1]) > (distance, row):
                    if slot < wanted:
                        distances[own, slot], positions[own, slot] = distances[own, slot - 1], positions[own, slot - 1]
                    slot -= 1
                if slot < wanted:
                    distances[own, slot], positions[own, slot] = distance, row
                length = min(length + 1, wanted)
