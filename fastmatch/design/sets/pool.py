"""The donors of one arm or several, from which the targets draw until none is left."""

from collections.abc import Sequence

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.matching.donors import rule_for
from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.spaces import Pair, Projection
from fastmatch.design.matching.strata import Strata
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.search.line_search import ascending
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.sets.forest import Forest
from fastmatch_kernels.sets.greedy import NONE, Targets, hand_out, serve

_SAMPLE = 20_000


class Pool:
    """Targets are numbered by their turns, and donors by their places in their arms."""

    def __init__(
        self, layout: Layout, strata: dict[Pair, Strata], lots: list[Array], turns: Array,
        used: Sequence[Array] | None = None,
    ) -> None:  # fmt: skip
        """`strata` names the pairs of arms. `used` lists, for each, the donors that are gone already."""
        pairs, options = list(strata), layout.options
        reference, self._arms = pairs[0][0], [layout.sites[donor] for _, donor in pairs]
        own, self._matches = layout.sites[reference], options.matches
        site, layout = own.site.take(turns), _facing_targets(layout, pairs)
        self._twins = None if options.order == "largest" else site
        first_root = np.cumsum([0, *(each.groups for each in strata.values())], dtype=np.int32)
        members, counts, points, groups, site_lots = [], [], [], [], []
        for at, (pair, donors) in enumerate(zip(pairs, self._arms, strict=True)):
            units, count, live = np.arange(len(donors.rows), dtype=np.int32), donors.units, slice(None)
            if used is not None or len(count) < len(units):
                units = ascending(lots[pair[1]])[0]
                units = units if used is None else units[~np.isin(units, used[at])]
                order, starts = group_rows(donors.site.take(units), len(count))
                units, count = units.take(order), np.diff(starts)
                live = np.flatnonzero(count)  # type: ignore[assignment]
            members.append(units)
            counts.append(count[live])
            points.append(layout.points(pair, donors.first[live]))
            groups.append(strata[pair].donor_group[live] + first_root[at])
            site_lots.append(lots[pair[1]].take(units.take(np.cumsum(counts[-1]) - counts[-1])))
        sites = Sites(_joined(points), _joined(counts), _joined(groups), int(first_root[-1]))
        self._forest, self._members = Forest(sites, layout.calipers.widths), _joined(members)
        self._starts = np.cumsum(sites.units, dtype=np.int32) - sites.units
        self._lots = _joined(site_lots).take(self._forest.order)
        rules, rows = [rule_for(layout.spaces[pair], options) for pair in pairs], own.rows.take(turns)
        self._targets = Targets(
            np.stack([layout.points(pair, rows) for pair in pairs]),
            np.stack([each.target_group.take(site) for each in strata.values()]) + first_root[:-1, None],
            lots[reference].take(turns), np.array([rule.radius for rule in rules]), float(rules[0].slack),
            np.full((len(turns), len(pairs), self._matches), NONE, np.int32),
        )  # fmt: skip

    def _serve(self, waiting: Array, slots: range) -> None:
        queue = np.flatnonzero(waiting).astype(np.int32)
        serve(self._forest.trees, self._lots, self._targets, queue, slots, self._twins)

    def serve_in_rounds(self) -> None:
        """Every target gets its first donors before any gets its second."""
        held = self._targets.held
        for slot in range(self._matches):
            self._serve(held[:, 0, 0] != NONE if slot else np.ones(len(held), bool), range(slot, slot + 1))
        if self._matches > 1:  # donors that came back may complete a target whose turn had passed
            self.serve_whole(held[:, 0, 0] == NONE)

    def serve_whole(self, waiting: Array) -> None:
        self._serve(waiting, range(self._matches))

    def donors(self) -> Array:
        """Targets × arms × matches; NONE for a target that was dropped."""
        held, order = self._targets.held, self._forest.order
        units = np.empty_like(held)
        hand_out(held.reshape(-1), self._members, self._starts.take(order), units.reshape(-1))
        return units


def _facing_targets(layout: Layout, pairs: list[Pair]) -> Layout:
    """Donors run out from the targets' side. With an axis across that front, the trees' boxes hug what is left."""
    spaces = dict(layout.spaces)
    for pair in pairs:
        if isinstance(space := spaces[pair], Projection):
            samples = (layout.sites[arm].rows for arm in pair)
            spaces[pair] = space.turned(*(rows[:: len(rows) // _SAMPLE + 1] for rows in samples))
    return layout._replace(spaces=spaces)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
