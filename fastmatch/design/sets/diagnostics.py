"""What a user should know of a match without replacement."""

import numpy as np

from fastmatch.design.matching.layout import Layout
from fastmatch.design.matching.spaces import ScoreLine
from fastmatch.design.sets.assign import Sets
from fastmatch.errors import listed

_MANY_DROPPED = 0.1  # share of the targets
_WIDEST_GAP = 0.7  # standard errors


def set_notes(sets: Sets) -> list[str]:
    if not sets.identical:
        return []
    return [f"{sets.identical:,} units are identical to another in their arm; a seeded shuffle chose among them."]


def shortage_warnings(layout: Layout, sets: Sets) -> list[str]:
    """Where donors run out, each target's match lies on the same side of it, so the gaps add up to a bias.

    The gap is in the log ratio of the two arms' scores. It is set against the standard error that an outcome equal to
    that score would have without matching.
    """
    scored, size, short, widest = layout.scored, len(sets.targets), [], 0.0
    for (target, donor), donors in sets.donors.items():
        versus = donor if len(layout.sites) > 2 else None  # with two arms they are the same
        line = ScoreLine(scored.logits, scored.moments, target, versus)
        here = line.points(layout.sites[target].rows[sets.targets])
        there = line.points(layout.sites[donor].rows[donors.ravel()])
        gap, spread = abs(float(here.mean() - there.mean())), float(np.sqrt((here.var() + there.var()) / 2))
        if gap > 1e-9 + _WIDEST_GAP * spread * np.sqrt(1 / size + 1 / donors.size):
            short.append(scored.cohort.arms[donor])
            widest = max(widest, gap / max(spread, 1e-9))
    warnings = []
    if short:
        caliper = "a caliper" if layout.options.caliper is None else "a narrower caliper on the scores"
        warnings.append(
            f"Donors are scarce in the arms {listed(short)}: after matching, their scores still differ from the "
            f"targets' by up to {widest:.2g} standard deviations. That leaves a bias which only a correction can "
            f"remove, so the intervals may miss. Consider {caliper}, or replace=True."
        )
    offered = int(scored.cohort.moments.sizes[scored.reference])
    if offered - size > _MANY_DROPPED * offered:
        warnings.append(
            f"Donors ran out for {offered - size:,} of {offered:,} targets. The effects describe the other {size:,}, "
            f"who need not resemble arm {scored.reference_label!r} as a whole. Consider replace=True."
        )
    return warnings
