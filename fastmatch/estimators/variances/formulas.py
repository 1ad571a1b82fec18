"""The matching estimators, as docs/method.md writes them: each arm's mean over the targets, then their covariance."""

from collections.abc import Callable

import numpy as np

from fastmatch.arrays import Array
from fastmatch.estimators.imputed import Imputed, MatchedOutcome, impute
from fastmatch.estimators.variances.conditional import noise_sums, reuse_sums
from fastmatch.estimators.variances.homoskedastic import homoskedastic, homoskedastic_sample


def means(own: MatchedOutcome) -> Array:
    """Ȳ(w), the mean over the targets of Ŷ(w): a matched outcome, corrected for the gap that the match left."""
    return own.imputed.means


def joint(own: MatchedOutcome) -> Array:
    """[ Σ (Ŷ − Ȳ)(Ŷ − Ȳ)′ + diag of Σ (L² − Q) σ² ] / N²"""
    return from_sums(own.imputed, reuse_sums(own))


def from_sums(imputed: Imputed, reuse: Array) -> Array:
    return _over_targets(_within_subgroups(imputed.scatter) + _within_arms(reuse), imputed.sizes)


def sample(own: MatchedOutcome) -> Array:
    """diag of Σ L² σ² / N². The targets are fixed, so only the outcomes' noise is left."""
    if own.estimator.one_sigma:
        return homoskedastic_sample(own)
    return _over_targets(_within_arms(noise_sums(own)), own.imputed.sizes)


def published(own: MatchedOutcome) -> Array:
    """diag of [ Σ (Ŷ − Ȳ)² + Σ (K² − Q) σ² ] / N², with uncorrected Ŷ."""
    (size,), _, (scatter,) = impute(own, own.models.fit(None))
    return np.asarray(np.diag(scatter.diagonal() + reuse_sums(own).ravel()) / size**2)


def randomization(own: MatchedOutcome) -> Array:
    """Σ (Ŷ − Ȳ)(Ŷ − Ȳ)′ / N(N − 1), as if no donor served twice."""
    (size,), _, (scatter,) = own.imputed
    return np.asarray(scatter / (size * (size - 1)))


COVARIANCES: dict[str, Callable[[MatchedOutcome], Array]] = {
    "joint": joint,
    "sample": sample,
    "homoskedastic": homoskedastic,
    "published": published,
    "randomization": randomization,
}


# Sums are laid out as subgroup × arm × subgroup × arm. A target is in one subgroup, and a donor in one arm.


def _within_subgroups(blocks: Array) -> Array:
    return np.asarray(blocks[:, :, None, :] * np.eye(len(blocks))[:, None, :, None])


def _within_arms(blocks: Array) -> Array:
    return _within_subgroups(blocks).transpose(1, 0, 3, 2)


def _over_targets(sums: Array, sizes: Array) -> Array:
    side = sums.shape[0] * sums.shape[1]
    return np.asarray(sums / (sizes[:, None, None, None] * sizes[:, None])).reshape(side, side)
