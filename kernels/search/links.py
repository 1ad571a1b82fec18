"""What every search takes and gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array

UNLIMITED = float(np.finfo(np.float64).max)  # finite, so that infinity can mean "never"
MOST_LINKS = 500_000_000


class TooManyLinks(Exception):
    """The neighbours, with their ties, number more than MOST_LINKS."""


class Sites(NamedTuple):
    points: Array  # sites × dimensions
    units: Array  # at each site
    group: Array  # a query sees its own group only
    groups: int


class Rule(NamedTuple):
    """Keep the nearest sites that hold `wanted` units, and those tied with the last; fewer if there are no more."""

    wanted: int
    radius: float = UNLIMITED  # squared
    slack: float = 0.0  # squared distances this close are tied, however small they are


class Links(NamedTuple):
    """`query[i]` has the next `size[i]` entries of `donor` as its neighbours, nearest first."""

    query: Array
    size: Array
    donor: Array


def join(parts: list[Links]) -> Links:
    return parts[0] if len(parts) == 1 else Links(*map(np.concatenate, zip(*parts, strict=True)))


def collect(queries: Array, rule: Rule, search: Callable[[Array, int, Array, Array], tuple[int, int]]) -> Links:
    """Run a kernel that stops when ties overflow its shortlist or its output, with more room each time.

    `search(queries, shortlist_length, size, donor)` returns how many queries it finished and donors it wrote.
    """
    parts, shortlist, links = [], rule.wanted + 32, 0
    room = len(queries) * min(rule.wanted, 32) + shortlist
    while True:
        size, donor = np.empty(len(queries), np.int32), np.empty(room, np.int32)
        done, written = search(queries, shortlist, size, donor)
        parts.append(Links(queries[:done], size[:done], donor[:written]))
        queries, links = queries[done:], links + written
        if not len(queries):
            return join(parts)
        if links > MOST_LINKS:
            raise TooManyLinks
        if written + shortlist > room:
            room *= 2
        else:
            shortlist *= 4
