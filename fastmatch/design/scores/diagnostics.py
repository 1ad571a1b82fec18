"""Warnings that the arms' scores do not overlap, so that some targets have nobody like them in some arm."""

import math
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments, covariates_encoded_by
from fastmatch.data.vectors import arm_totals, sum_rows
from fastmatch.design.scores.logit import Logit
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import listed

# The share of the targets that may lie outside the common support of two arms. Less would warn of ordinary tails, and
# more would let an estimate rest on extrapolation in silence.
_SHARE_OUTSIDE = 0.25
# The allowances for small arms and for more arms, below, stop here: most targets outside is always news.
_LARGEST_SHARE_OUTSIDE = 0.6
# An arm is named as one that some units cannot have if its logit score falls below this, a probability of 0.0003.
_NEAR_ZERO_LOGIT = -8.0
# Of N targets, up to this many times √N may lack comparable donors without a warning. More would let a rare level with
# a strong effect bias an estimate in silence, and fewer would warn of the odd level that any wide table has.
_HARMLESS_TARGETS_PER_ROOT = 0.25


class Separation(NamedTuple):
    """What a logit without a maximum has to say. It is a warning only if it can bias the effects."""

    notes: tuple[Diagnostic, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


def are_enough_to_bias(without_donors: float, targets: float) -> bool:
    """Whether so many targets lack comparable donors that the effects may be biased beside their standard errors.

    If the outcomes imputed to k of N targets are each off by one standard deviation σ, an effect is off by k σ / N. Its
    standard error is about 2 σ / √N. So with k = √N / 4 the bias is an eighth of a standard error, and a 95% interval
    still covers 93% if they are off by 3 σ.
    """
    return without_donors > _HARMLESS_TARGETS_PER_ROOT * math.sqrt(targets)


def overlap_warnings(cohort: Cohort, reference: int | None, moments: Moments, inside: Array) -> list[Diagnostic]:
    """Warn if many targets lie outside the common support. `moments` are those of the logit scores."""
    sizes = moments.sizes.tolist()
    targets = len(inside) if reference is None else int(sizes[reference])
    # Even when all arms are alike, the range of n units leaves out a share 2 / (n + 1) of the rest, in each score.
    small_arm_allowance = 3 * len(sizes) / (min(sizes) + 1)
    # Each further arm brings another score, whose tails cut off other units even though the overlap is no worse.
    share_outside = 1 - (1 - _SHARE_OUTSIDE) ** (len(sizes) / 2)
    allowed = targets * min(share_outside + small_arm_allowance, _LARGEST_SHARE_OUTSIDE)
    # Counting all the units is cheaper than counting the targets, and usually settles it.
    outside = len(inside) - int(sum_rows(np.count_nonzero, inside))
    if outside > allowed and reference is not None:
        outside = targets - int(arm_totals(cohort.arm, inside, len(sizes))[reference])
    if outside <= allowed:
        return []
    narrowest_arms = sorted({*moments.low.argmax(0).tolist(), *moments.high.argmin(0).tolist()})
    # Overlap weights choose their own targets, so they cannot go with a reference arm.
    remedies = "common_support=True, trim= or overlap weights" if reference is None else "common_support=True or trim="
    text = (
        f"Poor overlap: {outside:,} of {targets:,} targets have scores outside the range seen in the arms "
        f"{listed(cohort.arms[arm] for arm in narrowest_arms)}. Look at the overlap plot, and consider "
        f"{remedies}."
    )
    return [Diagnostic("poor-overlap", text)]


def judge_separation(
    cohort: Cohort, reference: int | None, logits: Array, logit: Logit | None, is_trimmed: bool
) -> Separation:
    """If the logit had no maximum, say so, and name the covariates along which its coefficients grew without bound.

    Only targets need donors. A unit that has no chance of the reference arm is merely never used.

    Args:
        cohort: the units that were scored.
        reference: the targets' arm, or None if everyone is a target.
        logits: the logit scores, units × arms.
        logit: their fit, or None if they came from elsewhere.
        is_trimmed: whether the call already has `common_support` or `trim`.
    """
    if logit is None or logit.escape is None:
        return Separation()
    without_donors, by_arm = sum_rows(_count_without_donors, logits, cohort.arm, shared=(reference,))
    targets = cohort.rows.size if reference is None else int(cohort.moments.sizes[reference])
    arms = listed(arm for arm, count in zip(cohort.arms, by_arm, strict=True) if count)
    columns = cohort.moments.dominant_columns(logit.escape[:, 1:].T, cohort.names)
    named_columns = listed(columns) or "their covariates"
    fit = f"The scores come from a slightly penalised fit{'' if logit.converged else ' that did not converge'}"
    if without_donors:
        finding = f"{without_donors:,} of {targets:,} targets {'has' if without_donors == 1 else 'have'} no chance"
        finding += f" of the arms {arms}, given {named_columns}"
    else:
        finding = f"some units have no chance of some arm, given {named_columns}, but none of them is a target"

    if logit.converged and not are_enough_to_bias(without_donors, targets):
        reassurance = " So few can hardly move the effects." if without_donors else ""
        return Separation(notes=(Diagnostic("score-separation", f"Separation: {finding}.{reassurance} {fit}."),))
    consequence = ", and those targets have no comparable donors" if without_donors else ""
    named_covariates = listed(covariates_encoded_by(cohort.covariates, columns)) or "their covariates"
    leave_out = " or leave the units out" if is_trimmed else ", leave the units out, or pass common_support=True"
    text = f"Separation: {finding}. {fit}{consequence}. Merge rare levels of {named_covariates}{leave_out}."
    return Separation(warnings=(Diagnostic("score-separation", text),))


def _count_without_donors(logits: Array, arm: Array, reference: int | None) -> tuple[int, Array]:
    """How many targets have next to no chance of some arm other than their own, and how many of each arm."""
    is_target = slice(None) if reference is None else arm == reference
    is_other_arm = arm[is_target, None] != np.arange(logits.shape[1])
    has_no_chance = (logits[is_target] < _NEAR_ZERO_LOGIT) & is_other_arm
    return int(np.count_nonzero(has_no_chance.any(1))), has_no_chance.sum(0)
