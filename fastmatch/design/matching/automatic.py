"""The number of matches m for `matches="auto"`, chosen from the arms' sizes and the overlap. No outcome is seen.

More matches spread the weight over more donors. The variance that matching adds to that of the efficient estimator
falls as 1 / m, so most of it is gone by m = 16. But the further donors are less like their target, and the estimate
leans harder on the correction. Among n donors, the nearest m lie within a share m / n of the arm, which must stay small
beside a standard error, of the order 1 / √n. So m may grow as √n.

Where overlap is thin, few of an arm's donors are near the targets. So n is the arm's effective size, as the scores
foretell it, and the arm with the least decides.
"""

import math
from dataclasses import replace

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.vectors import arm_totals, rows_of, sum_rows
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.diagnostics import Diagnostic
from fastmatch_kernels.rows.inverse_scores import LARGEST_LOG_ODDS
from fastmatch_kernels.threads import Workers

# Here the error is about 1% above the efficient estimator's. More matches would cost time and gain next to nothing.
MOST_CHOSEN_MATCHES = 16
# m is this times √n. A larger factor narrows the intervals of small cohorts a little more, and they cover less often.
_MATCHES_PER_ROOT = 0.25
# Keeps a size that is a square but for rounding from choosing m by the order of the rows.
_ROUNDING_MARGIN = 1e-9


def with_matches_chosen(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> MatchOptions:
    """The options with the m that suits this cohort, if they leave the choice to the library."""
    if not options.chooses_matches:
        return options
    return replace(options, matches=choose_matches(scored, workers))


def choose_matches(scored: ScoredCohort, workers: Workers) -> int:
    """The m for this cohort. It never loses a target that one match would keep."""
    cohort = scored.cohort
    donors = float(_expected_effective_sizes(scored, workers)[scored.donor_arms].min())
    most = min(MOST_CHOSEN_MATCHES, int(cohort.moments.sizes[scored.donor_arms].min()))
    if len(cohort.cell):
        sizes = _sizes_of_matched_cells(scored)
        if not len(sizes):  # the match itself then refuses, and says why
            return 1
        # A target has only its own cell's donors. Unequal cells count as the number of equal ones that would give two
        # targets the same chance of sharing a cell.
        targets = sizes[:, scored.target_arms].sum(1)
        donors *= (targets @ targets) / targets.sum() ** 2
        most = min(most, int(sizes[:, scored.donor_arms].min()))
    return max(1, min(most, math.floor(_MATCHES_PER_ROOT * math.sqrt(donors) + _ROUNDING_MARGIN)))


def choice_notes(scored: ScoredCohort, options: MatchOptions) -> list[Diagnostic]:
    """Say which m was chosen."""
    if not options.chooses_matches:
        return []
    within = " within the exact cells" if len(scored.cohort.cell) else ""
    text = f"matches='auto' chose m = {options.matches}, from the arms' sizes{within} and their overlap."
    return [Diagnostic("matches-chosen", text)]


def _expected_effective_sizes(scored: ScoredCohort, workers: Workers) -> Array:
    """Each arm's effective size under inverse probability weights, worked out from the targets' side.

    A donor of arm w stands for ω = 1 / r(w) targets, or for r(t) / r(w) with a reference arm t. The effective size is
    N² / Σ ω² over the donors. Since each donor stands for ω targets, Σ ω² over the donors is on average Σ ω over the N
    targets. That sum is the better guide, because it also sees the targets who have no donor near them. No donor can
    stand for more than all the targets, so ω is cut at N.
    """
    cohort = scored.cohort
    targets = float(cohort.moments.totals[scored.target_arms].sum())
    inputs = (cohort.arm, NO_WEIGHTS if cohort.sampling is None else cohort.sampling)
    sums = rows_of(scored.logits).run(workers, _weights_beside_targets, inputs, shared=(scored.reference, targets))
    return np.asarray(targets**2 / sums)


def _weights_beside_targets(logits: Array, arm: Array, sampling: Array, reference: int | None, most: float) -> Array:
    """Each arm's Σ ω over one block's targets. Sampling weights enter squared, as they do in any effective size."""
    is_target = slice(None) if reference is None else arm == reference
    weights = np.exp(np.minimum(-logits[is_target], LARGEST_LOG_ODDS)) + 1  # 1 / r
    if reference is not None:
        weights = weights / weights[:, [reference]]
    weights = np.minimum(weights, most)
    return np.asarray(sampling[is_target] ** 2 @ weights if len(sampling) else weights.sum(0))


def _sizes_of_matched_cells(scored: ScoredCohort) -> Array:
    """The units in each exact cell and arm, for the cells that have a target and a donor in every arm."""
    cohort, arms = scored.cohort, len(scored.cohort.arms)
    cells = int(sum_rows(np.max, cohort.cell, merge=max)) + 1
    sizes = np.column_stack([arm_totals(cohort.cell, cohort.arm == arm, cells) for arm in range(arms)])
    return np.asarray(sizes[sizes[:, scored.target_arms].any(1) & sizes[:, scored.donor_arms].all(1)])
