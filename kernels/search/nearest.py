"""Turns links, which join sites and keep every tie, into exactly k rows for each query."""

import numpy as np

from fastmatch_kernels.jit import Ints, Matrix, OutFloats, OutLongMatrix, OutLongs, OutMatrix, helper, kernel


@helper
def _insert(distances: OutFloats, rows: OutLongs, length: int, distance: float, row: int) -> int:
    """Insert into a list sorted by distance and then row, and return its length. A full list drops its last."""
    wanted = len(rows)
    position = length
    while position > 0 and (distances[position - 1], rows[position - 1]) > (distance, row):
        if position < wanted:
            distances[position] = distances[position - 1]
            rows[position] = rows[position - 1]
        position -= 1
    if position < wanted:
        distances[position] = distance
        rows[position] = row
    return min(length + 1, wanted)


@kernel
def fill_nearest_rows(
    link_query: Ints,
    link_size: Ints,
    link_donor: Ints,
    donor_points: Matrix,
    members: Ints,
    member_starts: Ints,
    query_points: Matrix,
    distances: OutMatrix,
    rows: OutLongMatrix,
) -> None:
    """Fill `distances` (not squared) and `rows`, each queries × k, with the nearest rows. Of equals, the earlier wins.

    The first three arguments are the fields of `Links`. Donor site s has the rows
    `members[member_starts[s]:member_starts[s + 1]]`, in ascending order. If `members` is empty, site s is row s.
    """
    wanted = distances.shape[1]
    first_link = 0
    for position in range(len(link_query)):
        query = link_query[position]
        length = 0
        for link in range(first_link, first_link + int(link_size[position])):
            site = link_donor[link]
            squared = 0.0
            for axis in range(query_points.shape[1]):
                squared += (donor_points[site, axis] - query_points[query, axis]) ** 2
            distance = np.sqrt(squared)
            member_count = member_starts[site + 1] - member_starts[site] if len(members) else 1
            for member in range(min(member_count, wanted)):
                row = members[member_starts[site] + member] if len(members) else site
                length = _insert(distances[query], rows[query], length, distance, row)
        first_link += int(link_size[position])
