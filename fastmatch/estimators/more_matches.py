"""How much narrower the intervals of a single match would be with `matches="auto"`, foretold without a second search.

An arm's noise adds σ² Σ K² / N² to the variance of its mean. As m grows, each donor's weight K tends to its inverse
probability weight ω. What one match has beyond that, Σ K² − Σ ω², comes from the chance of who lies nearest to whom,
and with m matches a share 1 / m of it is left. So m matches save

    σ² (Σ K² − Σ ω²) (1 − 1 / m) / N²

of the variance of that arm's mean, and of each effect that involves it. Tied donors already share their targets: with
N / Σ Q of them for each target, the last factor becomes 1 − (N / Σ Q) / m. The rest of an effect's variance comes from
its spread over the targets, which no m changes.

The steps run from the cheapest to the dearest, and each can only lower the forecast. So most calls stop early.
"""

import itertools
import math

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.vectors import rows_of
from fastmatch.design.interface import Design
from fastmatch.design.matching.automatic import MOST_CHOSEN_MATCHES, choose_matches, inverse_scores
from fastmatch.design.matching.matches import MatchedDesign
from fastmatch.diagnostics import Diagnostic
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.options import EstimateOptions
from fastmatch_kernels.threads import Workers

# The share of the intervals' width that is worth a note. One match nearly always costs a tenth, so a lower limit would
# put the note on every result.
_NOTABLE_NARROWING = 0.2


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
    cohort = design.cohort
    present = 1 / design.effective_sizes  # each arm's Σ K² / N²
    limit = 1 / cohort.moments.sizes  # at best, an arm's weights are equal
    # A reference arm's units serve only themselves.
    is_donor_arm = np.arange(len(present)) != design.reference
    reach = is_donor_arm * (1 - 1 / MOST_CHOSEN_MATCHES)
    if _narrowing(present, (present - limit) * reach) < least:
        return None

    sampling = NO_WEIGHTS if cohort.sampling is None else cohort.sampling
    inputs = (cohort.arm, sampling, residuals)
    sums = rows_of(design.scored.logits).run(workers, _sums_of_block, inputs, shared=(design.reference,))
    totals, squares, squared_residuals = sums
    excess = np.maximum(present - squares / totals**2, 0)
    noise = squared_residuals / cohort.moments.sizes
    if _narrowing(present, excess * reach, noise, covariance) < least:
        return None

    matches = choose_matches(design.scored, workers)
    tied_donors = design.target_count / np.where(is_donor_arm, design.squared_shares, 1)
    reach = is_donor_arm * np.maximum(1 - tied_donors / matches, 0)
    narrowing = _narrowing(present, excess * reach, noise, covariance)
    return None if narrowing < least else (matches, narrowing)


def _narrowing(present: Array, saved: Array, noise: Array | None = None, covariance: Array | None = None) -> float:
    """The share by which an interval narrows, on average over the pairs of arms.

    Args:
        present: each arm's Σ K² / N².
        saved: the part of that which more matches would remove.
        noise: each arm's σ². Without it, an effect's variance is taken to be all noise, which gives an upper bound.
        covariance: of the means, given with `noise`.
    """
    saved_share = np.add.outer(saved, saved) / np.add.outer(present, present)
    if noise is not None and covariance is not None:
        variances = np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance
        savings = np.add.outer(noise * saved, noise * saved)
        of_variance = np.divide(savings, variances, out=np.zeros(savings.shape), where=variances > 0)
        saved_share = np.minimum(saved_share, of_variance)
    shares = saved_share.tolist()  # on so few numbers, Python is quicker than NumPy
    pairs = list(itertools.combinations(range(len(shares)), 2))
    return 1 - sum(math.sqrt(1 - shares[first][second]) for first, second in pairs) / len(pairs)


def _sums_of_block(logits: Array, arm: Array, sampling: Array, residuals: Array, reference: int | None) -> Array:
    """Each arm's Σ ω, Σ ω² and sum of squared residuals, over one block of rows."""
    units, arms = logits.shape
    weights = inverse_scores(logits.take(np.arange(0, units * arms, arms) + arm))
    if reference is not None:
        weights /= inverse_scores(logits[:, reference])
    if len(sampling):
        weights *= sampling
    return np.array([np.bincount(arm, values, arms) for values in (weights, weights * weights, residuals * residuals)])
