"""The variances that take σ² to be one number, as R's Matching does by default."""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.estimators.imputed import MatchedOutcome
from fastmatch_kernels.variance.tally import SQUARES, WEIGHT, matched_means, summarise


def common_variance(own: MatchedOutcome) -> float:
    """Half the mean square of a target's corrected difference from a donor, about the effect between their arms."""
    matches, fit, (means,), total = own.matches, own.fit, own.imputed.means, 0.0
    for (target, donor), links in matches.links.items():
        here, there, residuals = matches.sites[target], matches.sites[donor], own.residuals(fit, donor)[0]
        level, moments = residuals.mean(), np.zeros((2, len(here.units)))
        for power in (1, 2):
            matched_means(links, summarise(there.site, there.units, (residuals - level) ** power), moments[power - 1])
        kept = matches.targets[target][here.site] > 0
        rows, (first, second) = here.rows[kept], moments[:, here.site[kept]]
        gaps = own.models.outcome.centered[rows] - (means[target] - means[donor] + level)
        gaps -= fit.fitted[rows, donor] if fit.name else 0
        total += float(((gaps - first) ** 2 + second - first**2).sum())
    return max(total, 0.0) / (2 * matches.target_count * (len(means) - 1))


def homoskedastic(own: MatchedOutcome) -> Array:
    """[ Σ (Ŷ − Ȳ)(Ŷ − Ȳ)′ + diag of σ² Σ (K² − Q) ] / N²"""
    matches, ((size,), _, (scatter,)) = own.matches, own.imputed
    reuse = [
        (sites.units * (usage[:, WEIGHT] ** 2 - usage[:, SQUARES])).sum() if len(usage) else 0.0
        for sites, usage in zip(matches.sites, matches.usage, strict=True)
    ]
    return np.asarray((scatter + common_variance(own) * np.diag(reuse)) / size**2)


def homoskedastic_sample(own: MatchedOutcome) -> Array:
    """diag of σ² Σ K² / N²"""
    squares = np.bincount(own.matches.scored.cohort.arm, own.matches.weights**2)
    return np.asarray(common_variance(own) * np.diag(squares) / own.matches.target_count**2)
