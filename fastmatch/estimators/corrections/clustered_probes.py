"""How much clusters add to the variance of a probe's score, in the check of fit.

The score is Σ p e over an arm. The residuals e are orthogonal to the regressors, so p may be replaced by what is left
of it after a regression on them. If units are independent, the score's variance is then about Σ p² e². In a cluster
the residuals rise and fall together, and a probe that its units share, such as a curve in a hospital's size, follows
them by chance far more often than that variance allows. The design effect is the true variance over that one. It is
estimated in two ways, and the larger counts.

- If any two residuals of a cluster have the covariance τ², the variance gains τ² times the sum of pᵢ pⱼ over all such
  pairs, which is Σ over the clusters of (Σ p)² − Σ p². This holds however unequal the clusters are.
- The sandwich is Σ over the clusters of (Σ p e)². It allows any dependence, such as a slope for each cluster, but is
  too small where a few clusters rule. Its residuals have the probe's own fit taken out. Otherwise a real curve would
  swell the variance as much as the score, and z could never pass the root of the number of clusters.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.outcome import Outcome
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch.estimators.corrections.probes import Probe
from fastmatch_kernels.rows.curvature import Probes
from fastmatch_kernels.threads import Workers


class ClusteredResiduals:
    """One arm's residuals and their clusters."""

    def __init__(self, context: ModelContext, fit: Fit, arm: int, workers: Workers) -> None:
        assert context.clusters is not None
        self._context = context.with_whole_vectors()
        self._arm = arm
        self._workers = workers
        cohort = self._context.cohort
        self._units = np.flatnonzero(cohort.arm == arm)
        self._clusters = context.clusters[self._units]
        self._residuals = np.asarray(fit.residuals)[self._units]
        self._sampling = 1.0 if cohort.sampling is None else cohort.sampling[self._units]
        self._shared_variance = shared_variance(self._residuals, self._clusters)

    def design_effect(self, probe: Probe, probes: Probes) -> float:
        """The variance of this probe's score, over what it would be with independent units. It is at least one."""
        unexplained = self._unexplained(probe, probes)
        loadings = unexplained * self._sampling  # what multiplies each residual in the score
        independent = ((loadings * self._residuals) ** 2).sum()
        if not independent > 0:
            return 1.0
        sum_over_pairs = self._squared_sums(loadings) - (loadings**2).sum()
        with_shared_variance = independent + self._shared_variance * sum_over_pairs

        slope = (loadings * self._residuals).sum() / (loadings * unexplained).sum()
        sandwich = self._squared_sums(loadings * (self._residuals - slope * unexplained))
        return float(max(independent, with_shared_variance, sandwich) / independent)

    def _unexplained(self, probe: Probe, probes: Probes) -> Array:
        """What is left of the probe in this arm, after a regression on the covariates."""
        rows = self._context.cohort.rows
        values = np.empty(rows.size)
        rows.run(self._workers, _fill_probe, outputs=(values,), shared=(probe, probes, self._arm))
        regression = fit_linear(self._context, Outcome("probe", values, kind="real"), self._workers)
        return np.asarray(regression.residuals[self._units])

    def _squared_sums(self, values: Array) -> float:
        return float((np.bincount(self._clusters, values) ** 2).sum())


def shared_variance(residuals: Array, clusters: Array) -> float:
    """τ², the mean product of two residuals of one cluster.

    The mean over all pairs is the more precise where τ² is small. But a regression passes close to its largest
    clusters, which hold most of the pairs, and so hides their τ². The mean of the clusters' own means does not have
    that fault. The larger of the two counts.
    """
    sizes = np.bincount(clusters)
    has_pairs = sizes > 1
    if not has_pairs.any():
        return 0.0
    pairs = (sizes * (sizes - 1))[has_pairs]
    products = (np.bincount(clusters, residuals) ** 2 - np.bincount(clusters, residuals**2))[has_pairs]
    return float(max(products.sum() / pairs.sum(), (products / pairs).mean(), 0))


def _fill_probe(x: Array, values: Array, probe: Probe, probes: Probes, arm: int) -> None:
    values[:] = probe.values(x, probes, arm)
