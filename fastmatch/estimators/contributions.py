"""The covariance from each unit's contribution φ to the means: Σ φφ′ / N², with clusters summed before squaring."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import Groups
from fastmatch.data.rows import MemoryRows, Rows
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.estimators.interface import Estimate
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.influence import Units, influence_gram

_FEW_CLUSTERS = 50  # in some arm


class Contributions(NamedTuple):
    units: Units
    weights: Array  # K or ω, units × subgroups
    sizes: Array  # N of each subgroup
    levels: Array  # about which the targets' fitted values are taken, subgroups × arms
    directions: Array | None = None  # in which a unit moves each mean through the logit


def _target_sums(fitted: Array, group: Array, targets: Array, groups: int) -> Array:
    group = group if len(group) else np.zeros(len(targets), np.int32)
    return arm_sums(fitted, group, targets[:, None], np.zeros(fitted.shape[1]), groups)[:, 0]


def target_means(fitted: Array, group: Array, targets: Array, groups: int, workers: Workers) -> tuple[Array, Array]:
    """For each subgroup: N, and the mean over its targets of each arm's fitted value, if there is any."""
    if not fitted.shape[1]:
        return np.bincount(group, targets, groups) if len(group) else targets.sum(keepdims=True), np.zeros((groups, 1))
    sums = MemoryRows(fitted).run(workers, _target_sums, (group, targets), (), (groups,))
    return sums[:, 0], sums[:, 1:] / sums[:, :1]


def from_contributions(
    cohort: Cohort, means: Array, parts: Contributions, clusters: Groups | None, workers: Workers
) -> Estimate:
    rows: Rows = cohort.rows
    center, directions = cohort.moments.center, parts.directions
    if directions is None:  # the covariates need not be read
        rows, center, directions = MemoryRows(parts.units.target[:, None]), np.zeros(1), np.zeros((means.size, 0, 2))
    own = np.empty((rows.size, 0 if clusters is None else means.size))
    levels = np.nan_to_num(np.broadcast_to(parts.levels, means.shape))
    gram = rows.run(workers, influence_gram, parts.units, (own,), (center, directions, np.ascontiguousarray(levels)))
    sizes = np.repeat(parts.sizes, means.shape[1])
    if clusters is None:
        return Estimate(means, gram / (sizes[:, None] * sizes))
    summed = np.column_stack([np.bincount(clusters.code, column) for column in own.T]) / sizes
    inflation, df, warnings = _small_sample(cohort, parts, clusters)
    summed *= np.sqrt(inflation)
    note = f"The standard errors allow for {len(clusters.levels):,} clusters of {clusters.name!r}."
    return Estimate(means, np.einsum("ci,cj->ij", summed, summed), df, (note,), warnings)


def _small_sample(
    cohort: Cohort, parts: Contributions, clusters: Groups
) -> tuple[Array | float, list[float], tuple[str, ...]]:
    """The factor on each cluster's square, each subgroup's degrees of freedom, and any warning."""
    count, arms = len(clusters.levels), len(cohort.arms)
    cell = clusters.code.astype(np.int64) * arms + cohort.arm
    shares = np.stack([np.bincount(cell, own, count * arms).reshape(count, arms) for own in parts.weights.T], axis=1)
    present = np.where(parts.sizes[:, None] > 0, np.count_nonzero(shares, axis=0), count)
    fewest, arm = int(present.min()), cohort.arms[int(present.min(0).argmin())]
    where = f"arm {arm!r}" + " of some subgroup" * (len(present) > 1)
    if fewest < 2:
        raise InputError(
            f"All the weight of {where} is in one cluster of {clusters.name!r}, from which no variance can be "
            "estimated. Use finer clusters, or leave out the arm."
        )
    if fewest >= _FEW_CLUSTERS:
        return count / (count - 1), [count - 1.0] * len(present), ()
    # A cluster pulls its arm's mean towards itself by its share of the weight, and so hides that much of its error.
    shares = shares / shares.sum(0)
    df = np.clip(np.nan_to_num(_freedom(np.einsum("cgv,cgw->gvw", shares, shares))), 1, count - 1)
    warning = Diagnostic(
        "few-clusters",
        f"Few clusters: {where} has only {fewest} of {clusters.name!r}. The variance is scaled up for that and the "
        f"intervals use t with {df.min():.3g} degrees of freedom, but they are less sure to hold.",
    )
    return 1 / (1 - shares.reshape(count, -1)), df.round(6).tolist(), (warning,)


def _freedom(products: Array) -> Array:
    """Each subgroup's degrees of freedom in its least certain pair of arms, from the products of the clusters' shares.

    It is Satterthwaite's if the two arms had no cluster in common, or their effective clusters less one if fewer.
    """
    first, second = np.triu_indices(products.shape[1], 1)
    one, other, both = products[:, first, first], products[:, second, second], products[:, first, second]
    apart = (one + other) ** 2 / (one**3 / (1 - one) + other**3 / (1 - other))
    return np.asarray(np.minimum(apart, 4 / (one + other + 2 * both) - 1).min(1))
