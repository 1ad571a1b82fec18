"""The regressors of an outcome model, made orthonormal within each arm."""

import functools
from dataclasses import dataclass

import numpy as np

from fastmatch.algebra import eigen
from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments, variables
from fastmatch.data.rows import Rows
from fastmatch.errors import InputError, listed
from fastmatch.limits import check_width
from fastmatch_kernels.rows.coordinates import orthonormalise
from fastmatch_kernels.threads import Workers

_FEW_UNITS_PER_TERM = 4


@dataclass(frozen=True)
class Terms:
    rows: Rows
    moments: Moments
    names: list[str]
    # For each arm, d @ factor is orthonormal over its units, so factor @ factor.T inverts D′D. Directions in which
    # the arm does not vary get zeros: the smallest slopes in the whitened covariates, whatever their order or coding.
    factors: Array
    ranks: list[int]
    warnings: tuple[str, ...]


def _expand(x: Array, center: Array, scale: Array, first: Array, second: Array) -> Array:
    scaled = (x - center) * scale
    return np.ascontiguousarray(np.concatenate([scaled, scaled[:, first] * scaled[:, second]], axis=1))


def _with_products(cohort: Cohort, workers: Workers) -> tuple[Rows, Moments, list[str]]:
    own, varying = cohort.moments, np.flatnonzero(cohort.moments.spread)
    width = len(cohort.names) + len(varying) * (len(varying) + 1) // 2
    remedy = "Use correction='linear' with the products that matter as covariates."
    check_width(width, len(cohort.arms), "correction='quadratic' needs", remedy)
    first, second = (varying[side] for side in np.triu_indices(len(varying)))
    scale = np.divide(1, own.spread, out=np.zeros(len(own.spread)), where=own.spread > 0)
    expand = functools.partial(_expand, center=own.center, scale=scale, first=first, second=second)
    rows = cohort.rows.transformed(expand, width)
    names = cohort.names + [f"{cohort.names[j]} × {cohort.names[k]}" for j, k in zip(first, second, strict=True)]
    return rows, Moments(rows, cohort.arm, len(cohort.arms), np.zeros(width), workers, cohort.sampling), names


def make_terms(cohort: Cohort, reference: int | None, arms: list[int], quadratic: bool, workers: Workers) -> Terms:
    """Only `arms` are modelled; any other gets zeros."""
    rows, moments, names = _with_products(cohort, workers) if quadratic else (cohort.rows, cohort.moments, cohort.names)
    sizes, size = moments.sizes.tolist(), moments.basis.shape[1]
    for arm in arms:
        if sizes[arm] <= size:
            what, simpler = ("correction='quadratic'", "'linear'") if quadratic else ("the regression", "None")
            raise InputError(
                f"Arm {cohort.arms[arm]!r} has {sizes[arm]:,.0f} units, too few for the {size:,} terms of {what}. "
                f"Use fewer covariates or correction={simpler}, or merge or leave out the arm."
            )
    factors, ranks, warnings = np.zeros((len(sizes), size, size)), [0] * len(sizes), []
    (means, scatter), totals = moments.by_arm, moments.totals.tolist()
    for arm in arms:
        values, vectors = eigen(scatter[arm])
        ranks[arm] = orthonormalise(values, vectors, means[arm], totals[arm], factors[arm])
        unseen = vectors[: size - ranks[arm]].T
        if unseen.size and (columns := _extrapolated(moments, names, reference, arm, unseen)):
            warnings.append(
                f"The correction extrapolates: {listed(columns)} varies among the targets in a way that arm "
                f"{cohort.arms[arm]!r} never shows, so its slope there is zero. Merge rare levels of "
                f"{listed(variables(cohort.covariates, columns))}, or leave out the targets that differ."
            )
    crowded = [cohort.arms[arm] for arm in arms if sizes[arm] < _FEW_UNITS_PER_TERM * ranks[arm]]
    if crowded:
        warnings.append(
            f"The arms {listed(crowded)} have under {_FEW_UNITS_PER_TERM} units for each of the correction's {size:,} "
            "terms, so the intervals may be too narrow. Use fewer covariates."
        )
    return Terms(rows, moments, names, moments.basis @ factors, ranks, tuple(warnings))


def _extrapolated(moments: Moments, names: list[str], reference: int | None, arm: int, unseen: Array) -> list[str]:
    """The columns in which targets leave an arm along the directions where it is constant."""
    targets, (means, scatter) = slice(None) if reference is None else [reference], moments.by_arm
    reach = (scatter[targets].sum(0) @ unseen * unseen).sum(0)
    reach += moments.totals[targets] @ ((means[targets] - means[arm]) @ unseen) ** 2
    return moments.heaviest(unseen[:, reach > 1e-6], names)
