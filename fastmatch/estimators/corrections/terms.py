"""The terms of an outcome regression: the regressors d, and the matrices that make them orthonormal within each arm.

d is 1, then the centred columns. The columns are first whitened over the whole cohort, which takes out their scale and
any that are redundant. Each arm's scatter of the whitened columns is then split into its principal axes, and each axis
is scaled to length one. An axis along which the arm does not vary gets a slope of zero. That is the solution with the
smallest whitened slopes, so it does not depend on the order or the coding of the columns.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastmatch.algebra import eigen
from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments, covariates_encoded_by
from fastmatch.data.rows import Rows, Transform
from fastmatch.design.scores.diagnostics import are_enough_to_bias
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.limits import check_width
from fastmatch_kernels.rows.coordinates import orthonormalise
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.rows.products import scaled_with_products
from fastmatch_kernels.threads import Workers

# With fewer units for each term, fitting takes over a quarter of the noise out of the residuals, from which the
# variance is estimated. A higher number would also warn of intervals that are only slightly too narrow.
_FEW_UNITS_PER_TERM = 4
# The targets' sum of squared whitened distances from an arm, above which they differ from it by more than rounding.
_NO_DISTANCE = 1e-6

_INDICES_AMONG_TERMS = "Some of those terms sum up what the lassos learned, and their number grows with the arms."


@dataclass(frozen=True)
class Terms:
    """The regressors of every arm's regression."""

    rows: Rows  # the columns, without the intercept
    moments: Moments  # of those columns
    names: list[str]
    # For each arm, a matrix T for which d′T is orthonormal over its units, so that TT′ inverts D′D. It has a column of
    # zeros for each direction in which the arm does not vary, and is all zeros if the arm is not modelled.
    factors: Array
    ranks: list[int]  # for each arm, the terms that it can estimate, with the intercept
    warnings: tuple[str, ...]
    slight_extrapolations: tuple[str, ...]  # for targets too few to bias the means of all
    expand: Transform | None = None  # makes the columns from the covariates, unless they are the covariates

    def notes_and_warnings(self, subgroups: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """A slight extrapolation is only a note, unless there are subgroups, one of which its targets might fill."""
        if subgroups:
            return (), (*self.slight_extrapolations, *self.warnings)
        return self.slight_extrapolations, self.warnings


class Columns(NamedTuple):
    """Some columns for every unit, without an intercept."""

    rows: Rows
    moments: Moments
    names: list[str]
    expand: Transform | None = None  # makes them from the covariates, unless they are the covariates


def make_terms(
    cohort: Cohort,
    reference: int | None,
    modelled_arms: list[int],
    quadratic: bool,
    index_names: list[str],
    workers: Workers,
) -> Terms:
    """The cohort's covariates as terms, with their squares and products if `quadratic`.

    `index_names` are those of the covariates that a lasso made, for which the messages have other remedies.
    """
    columns = _quadratic_columns(cohort, workers) if quadratic else Columns(cohort.rows, cohort.moments, cohort.names)
    moments = columns.moments
    sizes = moments.sizes.tolist()
    totals = moments.totals.tolist()
    term_count = moments.basis.shape[1]
    for arm in modelled_arms:
        if sizes[arm] <= term_count:
            raise _too_few_units(cohort, arm, sizes[arm], term_count, quadratic, index_names)

    means, scatter = moments.by_arm
    whitened_factors = np.zeros((len(sizes), term_count, term_count))
    ranks = [0] * len(sizes)
    warnings: list[str] = []
    slight_extrapolations: list[str] = []
    arms_lacking_codes: list[int] = []  # those that are constant in a lasso's indices, which share one message
    arms_lacking_rare_codes: list[int] = []
    variances_by_arm, axes_by_arm = eigen(scatter.take(modelled_arms, axis=0))
    for arm, variances, axes in zip(modelled_arms, variances_by_arm, axes_by_arm, strict=True):
        ranks[arm] = orthonormalise(variances, axes, means[arm], totals[arm], whitened_factors[arm])
        if ranks[arm] < term_count:
            constant_axes = axes[: term_count - ranks[arm]].T
            extrapolated = _extrapolated_columns(columns, reference, arm, constant_axes)
            if extrapolated:
                differing = _count_targets_that_differ(cohort, columns, reference, arm, constant_axes, workers)
                matters = are_enough_to_bias(differing, sum(sizes) if reference is None else sizes[reference])
                messages = warnings if matters else slight_extrapolations
                if covariates := without_indices(extrapolated, index_names):
                    messages.append(_extrapolation_warning(cohort, arm, covariates))
                else:
                    (arms_lacking_codes if matters else arms_lacking_rare_codes).append(arm)
    if arms_lacking_codes:
        warnings.append(_index_extrapolation_warning(cohort, arms_lacking_codes))
    if arms_lacking_rare_codes:
        slight_extrapolations.append(_index_extrapolation_warning(cohort, arms_lacking_rare_codes))

    small_arms = [arm for arm in modelled_arms if sizes[arm] < _FEW_UNITS_PER_TERM * ranks[arm]]
    if small_arms:
        warnings.append(_few_units_warning(cohort, small_arms, term_count, index_names))
    return Terms(
        rows=columns.rows,
        moments=moments,
        names=columns.names,
        factors=moments.basis @ whitened_factors,
        ranks=ranks,
        warnings=tuple(warnings),
        slight_extrapolations=tuple(slight_extrapolations),
        expand=columns.expand,
    )


def _quadratic_columns(cohort: Cohort, workers: Workers) -> Columns:
    """The scaled covariates, and then the squares and products of those that vary."""
    varying = np.flatnonzero(cohort.moments.sd)
    width = len(cohort.names) + len(varying) * (len(varying) + 1) // 2
    remedy = "Use correction='linear' with the products that matter as covariates."
    check_width(width, len(cohort.arms), "correction='quadratic' needs", remedy)

    first, second = (varying[positions] for positions in np.triu_indices(len(varying)))
    return with_products(cohort, first, second, workers)


def with_products(cohort: Cohort, first: Array, second: Array, workers: Workers) -> Columns:
    """The scaled covariates, and then the product of each one in `first` with its partner in `second`."""
    spread = cohort.moments.sd
    width = len(cohort.names) + len(first)
    scale = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
    expand = functools.partial(
        scaled_with_products, center=cohort.moments.center, scale=scale, first=first, second=second
    )
    rows = cohort.rows.transformed(expand, width)
    moments = Moments(rows, cohort.arm, len(cohort.arms), np.zeros(width), workers, cohort.sampling)
    product_names = [f"{cohort.names[j]} × {cohort.names[k]}" for j, k in zip(first, second, strict=True)]
    return Columns(rows, moments, cohort.names + product_names, expand)


def _extrapolated_columns(columns: Columns, reference: int | None, arm: int, constant_axes: Array) -> list[str]:
    """The columns in which the targets differ from an arm, along the axes on which that arm is constant.

    Along each axis, the targets' sum of squared distances from the arm is their scatter within their own arms, plus
    what comes from the distances between those arms' means and this one's.
    """
    moments = columns.moments
    means, scatter = moments.by_arm
    target_arms = slice(None) if reference is None else [reference]
    within_arms = (scatter[target_arms].sum(0) @ constant_axes * constant_axes).sum(0)
    between_arms = moments.totals[target_arms] @ ((means[target_arms] - means[arm]) @ constant_axes) ** 2
    return moments.dominant_columns(constant_axes[:, within_arms + between_arms > _NO_DISTANCE], columns.names)


def _count_targets_that_differ(
    cohort: Cohort, columns: Columns, reference: int | None, arm: int, constant_axes: Array, workers: Workers
) -> int:
    """How many targets lie off an arm along the axes on which it is constant, as by having a level that it lacks."""
    moments = columns.moments
    distance_from_arm = np.vstack([-moments.by_arm[0][arm] @ constant_axes, constant_axes])  # of (1, whitened columns)
    coefficients = np.ascontiguousarray((moments.basis @ distance_from_arm).T)
    shared = (moments.center, coefficients, reference)
    return int(columns.rows.run(workers, _count_distant_targets, inputs=(cohort.arm,), shared=shared))


def _count_distant_targets(x: Array, arm: Array, center: Array, coefficients: Array, reference: int | None) -> int:
    distances = np.empty((len(x), len(coefficients)))
    predict(x, distances, center, coefficients)
    is_distant = (distances * distances).sum(1) > _NO_DISTANCE
    return int(np.count_nonzero(is_distant if reference is None else is_distant[arm == reference]))


def without_indices(names: list[str], index_names: list[str]) -> list[str]:
    """The terms that are neither a lasso's index nor a product with one."""
    return [name for name in names if set(name.split(" × ")).isdisjoint(index_names)]


def _too_few_units(
    cohort: Cohort, arm: int, size: float, term_count: int, quadratic: bool, index_names: list[str]
) -> InputError:
    model = "correction='quadratic'" if quadratic else "the regression"
    simpler = "linear" if quadratic else None
    remedy = f"Use fewer covariates or correction={simpler!r}, or merge or leave out the arm."
    if index_names:
        remedy = f"{_INDICES_AMONG_TERMS} Merge or leave out the arm, or use correction={simpler!r}."
    return InputError(
        f"Arm {cohort.arms[arm]!r} has {size:,.0f} units, too few for the {term_count:,} terms of {model}. {remedy}"
    )


def _extrapolation_warning(cohort: Cohort, arm: int, names: list[str]) -> Diagnostic:
    return Diagnostic(
        "correction-extrapolates",
        f"The correction extrapolates: {listed(names)} varies among the targets in a way that arm "
        f"{cohort.arms[arm]!r} never shows, so its slope there is zero. Merge rare levels of "
        f"{listed(covariates_encoded_by(cohort.covariates, names))}, or leave out the targets that differ.",
    )


def _index_extrapolation_warning(cohort: Cohort, arms: list[int]) -> Diagnostic:
    labels = listed(cohort.arms[arm] for arm in arms)
    where = f"arm {labels} never shows" if len(arms) == 1 else f"the arms {labels} never show"
    return Diagnostic(
        "correction-extrapolates",
        f"The correction extrapolates: the columns that a lasso kept vary among the targets in ways that {where}, so "
        "their slopes there are zero. Leave out any that records the treatment itself, or the targets that differ.",
    )


def _few_units_warning(cohort: Cohort, small_arms: list[int], term_count: int, index_names: list[str]) -> Diagnostic:
    labels = listed(cohort.arms[arm] for arm in small_arms)
    remedy = f"{_INDICES_AMONG_TERMS} Merge or leave out small arms." if index_names else "Use fewer covariates."
    return Diagnostic(
        "few-units-per-term",
        f"The arms {labels} have under {_FEW_UNITS_PER_TERM} units for each of the correction's {term_count:,} "
        f"terms, so the intervals may be too narrow. {remedy}",
    )
