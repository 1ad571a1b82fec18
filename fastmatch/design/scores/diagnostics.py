"""Warnings that the arms' scores do not overlap, so that some targets have nobody like them in some arm."""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments, covariates_encoded_by
from fastmatch.data.vectors import arm_totals, sum_rows
from fastmatch.design.scores.logit import Logit
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import listed

# The share of the targets that may lie outside the common support. Less would warn of ordinary tails, and more would
# let an estimate rest on extrapolation in silence.
_SHARE_OUTSIDE = 0.25
# The allowance for small arms, below, stops here: when most targets are outside, that is news at any size.
_LARGEST_SHARE_OUTSIDE = 0.6
# An arm is named as one that some units cannot have if its logit score falls below this, a probability of 0.0003.
_NEAR_ZERO_LOGIT = -8.0


def overlap_warnings(cohort: Cohort, reference: int | None, moments: Moments, inside: Array) -> list[Diagnostic]:
    """Warn if many targets lie outside the common support. `moments` are those of the logit scores."""
    sizes = moments.sizes.tolist()
    targets = len(inside) if reference is None else int(sizes[reference])
    # Even when all arms are alike, the range of n units leaves out a share 2 / (n + 1) of the rest, in each score.
    small_arm_allowance = 3 * len(sizes) / (min(sizes) + 1)
    allowed = targets * min(_SHARE_OUTSIDE + small_arm_allowance, _LARGEST_SHARE_OUTSIDE)
    # Counting all the units is cheaper than counting the targets, and usually settles it.
    outside = len(inside) - int(sum_rows(np.count_nonzero, inside))
    if outside > allowed and reference is not None:
        outside = targets - int(arm_totals(cohort.arm, inside, len(sizes))[reference])
    if outside <= allowed:
        return []
    narrowest_arms = sorted({*moments.low.argmax(0).tolist(), *moments.high.argmin(0).tolist()})
    text = (
        f"Poor overlap: {outside:,} of {targets:,} targets have scores outside the range seen in the arms "
        f"{listed(cohort.arms[arm] for arm in narrowest_arms)}. Look at the overlap plot, and consider "
        "common_support=True, trim= or overlap weights."
    )
    return [Diagnostic("poor-overlap", text)]


def separation_warnings(cohort: Cohort, moments: Moments, logit: Logit | None) -> list[Diagnostic]:
    """Warn if the logit had no maximum, and name the covariates along which its coefficients grew without bound."""
    if logit is None or logit.escape is None:
        return []
    lowest_logits = moments.lowest + moments.center
    arms = [arm for arm, lowest in zip(cohort.arms, lowest_logits, strict=True) if lowest < _NEAR_ZERO_LOGIT]
    columns = cohort.moments.dominant_columns(logit.escape[:, 1:].T, cohort.names)
    named_columns = listed(columns) or "their covariates"
    named_covariates = listed(covariates_encoded_by(cohort.covariates, columns)) or "their covariates"
    text = (
        f"Separation: some units have no chance of the arms {listed(arms or cohort.arms)}, given {named_columns}. "
        f"The scores come from a slightly penalised fit{'' if logit.converged else ' that did not converge'}, and "
        f"those units have no comparable match. Merge rare levels of {named_covariates}, leave the units out, or pass "
        "common_support=True."
    )
    return [Diagnostic("score-separation", text)]
