"""How much narrower the intervals of a single match would be with `matches="auto"`, foretold without a second search.

An arm's noise adds σ² Σ K² / N² to the variance of its mean. As m grows, each donor's weight K tends to its inverse
probability weight ω. What one match has beyond that, Σ K² − Σ ω², comes from the chance of who lies nearest to whom,
and with m matches a share 1 / m of it is left. So m matches save

    σ² (Σ K² − Σ ω²) (1 − 1 / m) / N²

of the variance of that arm's mean, and of each effect that involves it. Tied donors already share their targets: with
N / Σ Q of them for each target, the last factor becomes 1 − (N / Σ Q) / m. The rest of an effect's variance comes from
its spread over the targets, which no m changes.

The steps run from the cheapest to the dearest, and each can only lower the forecast. So most calls stop early. On
so few numbers, Python's lists are quicker than NumPy.
"""

import itertools
import math
from typing import NamedTuple

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.vectors import rows_of
from fastmatch.design.interface import Design
from fastmatch.design.matching.automatic import MOST_CHOSEN_MATCHES, choose_matches
from fastmatch.design.matching.matches import MatchedDesign
from fastmatch.diagnostics import Diagnostic
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.options import EstimateOptions
from fastmatch_kernels.rows.inverse_scores import inverse_score_sums
from fastmatch_kernels.threads import Workers

# The share of the intervals' width that is worth a note. One match nearly always costs a tenth, so a lower limit would
# put the note on every result.
_NOTABLE_NARROWING = 0.2


class _Noise(NamedTuple):
    """What tells how much of an effect's variance is the donors' noise."""

    by_arm: list[float]  # σ²
    covariance: list[list[float]]  # of the arms' means


def narrowing_notes(
    design: Design, options: EstimateOptions, fit: Fit, covariance: Array, workers: Workers
) -> list[Diagnostic]:
    """A note if `matches="auto"` is open to this call, and would narrow its intervals by a fifth or more.

    Without a correction there is none, since nothing would then remove the bias that further donors bring.
    """
    if not isinstance(design, MatchedDesign) or fit.name is None or not options.chosen_variance.takes_groups:
        return []
    if design.options.matches > 1 or design.options.chooses_matches or not design.options.can_choose_matches:
        return []
    forecast = forecast_narrowing(design, fit.residuals, covariance, _NOTABLE_NARROWING, workers)
    if forecast is None:
        return []
    matches, narrowing = forecast
    text = f"matches='auto' would take {matches} matches, and narrow the intervals by about {narrowing:.0%}."
    return [Diagnostic("more-matches-would-narrow", text)]


def forecast_narrowing(
    design: MatchedDesign, residuals: Array, covariance: Array, least: float, workers: Workers
) -> tuple[int, float] | None:
    """The m of "auto", and the mean share by which it would narrow the pairs' intervals; None if under `least`."""
    sizes = design.cohort.moments.sizes.tolist()
    present = [1 / effective for effective in design.effective_sizes.tolist()]  # each arm's Σ K² / N²
    saved = [0.0] * len(sizes)  # of that; nothing for a reference arm, whose units serve only themselves
    for arm in design.donor_arms:
        saved[arm] = (present[arm] - 1 / sizes[arm]) * (1 - 1 / MOST_CHOSEN_MATCHES)  # at best, the weights turn equal
    if _narrowing(present, saved) < least:
        return None

    cohort = design.cohort
    inputs = (cohort.arm, NO_WEIGHTS if cohort.sampling is None else cohort.sampling, residuals)
    sums = rows_of(design.scored.logits).run(workers, inverse_score_sums, inputs, shared=(design.reference,))
    totals, squares, squared_residuals = sums.tolist()
    noise = _Noise([total / size for total, size in zip(squared_residuals, sizes, strict=True)], covariance.tolist())
    excess = {}
    for arm in design.donor_arms:
        excess[arm] = max(present[arm] - squares[arm] / totals[arm] ** 2, 0) if squares[arm] else 0.0
        saved[arm] = excess[arm] * (1 - 1 / MOST_CHOSEN_MATCHES)
    if _narrowing(present, saved, noise) < least:
        return None

    matches = choose_matches(design.scored, workers)
    squared_shares = design.squared_shares.tolist()
    for arm in design.donor_arms:
        tied_donors = design.target_count / squared_shares[arm]
        saved[arm] = excess[arm] * max(1 - tied_donors / matches, 0)
    narrowing = _narrowing(present, saved, noise)
    return None if narrowing < least else (matches, narrowing)


def _narrowing(present: list[float], saved: list[float], noise: _Noise | None = None) -> float:
    """The share by which an interval narrows, on average over the pairs of arms.

    Args:
        present: each arm's Σ K² / N².
        saved: the part of that which more matches would remove.
        noise: without it, an effect's variance is taken to be all noise, which gives an upper bound.
    """
    widths = []
    for first, second in itertools.combinations(range(len(present)), 2):
        saved_share = (saved[first] + saved[second]) / (present[first] + present[second])
        if noise is not None:
            by_arm, covariance = noise
            variance = covariance[first][first] + covariance[second][second] - 2 * covariance[first][second]
            saving = by_arm[first] * saved[first] + by_arm[second] * saved[second]
            saved_share = min(saved_share, saving / variance) if variance > 0 else 0.0
        widths.append(math.sqrt(1 - saved_share))
    return 1 - sum(widths) / len(widths)
