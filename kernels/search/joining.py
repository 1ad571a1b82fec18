"""Joins the links of one search's tasks while the threads are still at work on the rest.

With many matches the links are the largest thing in memory. Joining them at the end would hold them twice, and copy
them on one thread. Here each part is copied as soon as those before it have been, while it is still in cache.
"""

import threading

import numpy as np

from fastmatch_kernels.jit import Array
from fastmatch_kernels.search.bundles import NO_BUNDLES
from fastmatch_kernels.search.links import MOST_LINKS, Links

# The queries to come get this many times the room that those so far would suggest. Room that is never written costs
# only addresses, and too little costs a copy.
_ROOM_TO_SPARE = 1.25


class JoinedLinks:
    """The links of these queries from one index. They arrive in parts, from any thread and in any order."""

    def __init__(self, queries: Array) -> None:
        self._queries = queries
        self._size = np.empty(len(queries), np.int32)
        self._donor: Array = np.empty(0, np.int32)
        self._bundles = NO_BUNDLES
        self._query_count = 0
        self._link_count = 0
        self._early_parts: dict[int, Links] = {}
        self._lock = threading.Lock()

    def add(self, start: int, part: Links) -> None:
        """Take the links of the queries from the position `start` on."""
        with self._lock:
            self._early_parts[start] = part
            while self._query_count in self._early_parts:
                self._append(self._early_parts.pop(self._query_count))

    def links(self) -> Links:
        """All the links, once every part has been added."""
        self._donor.resize(self._link_count, refcheck=False)  # gives back the spare room; no view of it is held
        return Links(query=self._queries, size=self._size, donor=self._donor, bundles=self._bundles)

    def _append(self, part: Links) -> None:
        query_count, link_count = self._query_count + len(part.size), self._link_count + len(part.donor)
        if link_count > len(self._donor):
            expected = link_count / query_count * (len(self._queries) - query_count)
            # The room at least doubles, so that few copies are made even if the later queries have far more links.
            room = max(link_count + int(min(_ROOM_TO_SPARE * expected, MOST_LINKS)), 2 * len(self._donor))
            larger = np.empty(room, np.int32)
            larger[: self._link_count] = self._donor[: self._link_count]
            self._donor = larger
        self._size[self._query_count : query_count] = part.size
        self._donor[self._link_count : link_count] = part.donor
        if part.bundles.size:  # one index has only one set of bundles
            self._bundles = part.bundles
        self._query_count, self._link_count = query_count, link_count
