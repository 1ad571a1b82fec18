"""Each unit's contribution to the error of each mean, which is where every estimator can end.

To first order, an estimated mean less its true value is Σ φ / N, a sum over the units. If the units are independent,
the means' covariance is therefore Σ φφ′ / N². Clusters sum their units' φ before squaring; a subgroup has φ of its
own; and sampling weights are a factor of φ.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.rows import MemoryRows, Rows
from fastmatch.design.interface import FittingTerm
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.contributions import SharedTerms, UnitTerms, contribution_products


class TargetMeans(NamedTuple):
    """For each subgroup, over its targets."""

    sizes: Array  # N, their total weight
    fitted: Array  # their mean of μ̂ in each arm; one column of zeros without a model


class Contributions(NamedTuple):
    """Some means, and the parts from which each unit's φ is made. φ itself is large, and is stored only on request.

    For subgroup g and arm w, φ adds up: the weighted residual, for a unit of arm w; the target weight times
    μ̂w − level, for a unit of subgroup g; and the design's fitting term, if it has one.
    """

    cohort: Cohort
    means: Array  # subgroups × arms
    sizes: Array  # N of each subgroup
    group: Array  # each unit's subgroup; empty if there is only one
    weights: Array  # K or ω, units × subgroups
    weighted_residuals: Array  # each unit's whole weight L times its residual, units × subgroups
    targets: Array  # each unit's weight as a target
    fitted: Array  # μ̂, units × arms. With no columns, the targets count as fixed.
    levels: Array  # about which the targets' μ̂ vary, subgroups × arms
    fitting_term: FittingTerm | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def size_of_each_mean(self) -> Array:
        """N for each mean, where the means run over arms within subgroups."""
        return np.repeat(self.sizes, self.means.shape[1])

    def by_unit(self, workers: Workers) -> Array:
        """φ, as units × means."""
        contributions = np.empty((len(self.targets), self.means.size))
        self._run(contributions, workers)
        return contributions

    def covariance(self, workers: Workers) -> Array:
        """Σ φφ′ / N², the covariance of the means if the units are independent."""
        sizes = self.size_of_each_mean
        return np.asarray(self._run(np.empty((len(self.targets), 0)), workers) / (sizes[:, None] * sizes))

    def _run(self, by_unit: Array, workers: Workers) -> Array:
        levels = np.ascontiguousarray(np.nan_to_num(np.broadcast_to(self.levels, self.means.shape)))
        rows: Rows
        if self.fitting_term is None:  # the covariates then need not be read, so any one column stands in for them
            rows = MemoryRows(self.targets[:, None])
            design_residuals = np.empty((rows.size, 0))
            shared = SharedTerms(np.zeros(1), levels, np.zeros((0, 2)))
        else:
            rows = self.cohort.rows
            design_residuals, directions = self.fitting_term
            shared = SharedTerms(self.cohort.moments.center, levels, directions.reshape(-1, directions.shape[-1]))
        units = (self.cohort.arm, self.group, self.targets, self.fitted, self.weighted_residuals, design_residuals)
        return np.asarray(rows.run(workers, _products_of_block, inputs=units, outputs=(by_unit,), shared=(shared,)))


def _products_of_block(
    x: Array,
    arm: Array,
    group: Array,
    target: Array,
    fitted: Array,
    weighted_residuals: Array,
    design_residuals: Array,
    by_unit: Array,
    shared: SharedTerms,
) -> Array:
    units = UnitTerms(arm, group, target, fitted, weighted_residuals, design_residuals)
    return contribution_products(x, units, shared, by_unit)


def target_means(fitted: Array, group: Array, targets: Array, groups: int, workers: Workers) -> TargetMeans:
    """Each subgroup's size, and its targets' mean of each arm's fitted value."""
    if not fitted.shape[1]:
        sizes = np.bincount(group, targets, groups) if len(group) else targets.sum(keepdims=True)
        return TargetMeans(sizes, np.zeros((groups, 1)))
    sums = MemoryRows(fitted).run(workers, _target_sums_of_block, inputs=(group, targets), shared=(groups,))
    return TargetMeans(sums[:, 0], sums[:, 1:] / sums[:, :1])


def _target_sums_of_block(fitted: Array, group: Array, targets: Array, groups: int) -> Array:
    if not len(group):
        group = np.zeros(len(targets), np.int32)
    return arm_sums(fitted, group, targets[:, None], np.zeros(fitted.shape[1]), groups)[:, 0]
