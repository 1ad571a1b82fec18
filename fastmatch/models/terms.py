"""The regressors of an outcome model, made orthonormal within each arm."""

import functools
from dataclasses import dataclass

import numpy as np

from fastmatch.algebra import eigen
from fastmatch.arrays import Array
from fastmatch.cohort.cohort import Cohort
from fastmatch.cohort.moments import Moments
from fastmatch.cohort.rows import Rows
from fastmatch.design.scores.scored import Scored
from fastmatch.errors import InputError, listed
from fastmatch.limits import check_width
from fastmatch_kernels.rows.coordinates import orthonormalise
from fastmatch_kernels.threads import Workers

_FEW_UNITS_PER_TERM = 4
_KNOTS = (-1.0, 0.0, 1.0)  # standard deviations from the mean; symmetric, so that a column's sign changes nothing


@dataclass(frozen=True)
class Terms:
    rows: Rows
    moments: Moments
    # For each arm, d @ factor is orthonormal over its units, so factor @ factor.T inverts D′D. Directions in which
    # the arm does not vary get zeros: the smallest slopes in the whitened covariates, whatever their order or coding.
    factors: Array
    ranks: list[int]
    warnings: tuple[str, ...]


def _expand(x: Array, center: Array, scale: Array, first: Array, second: Array, knots: list[Array]) -> Array:
    scaled = (x - center) * scale
    bends = (np.maximum(scaled - knot, 0) for knot in knots)
    return np.ascontiguousarray(np.concatenate([scaled, scaled[:, first] * scaled[:, second], *bends], axis=1))


def _expanded(cohort: Cohort, knots: tuple[float, ...], workers: Workers) -> tuple[Rows, Moments, list[str]]:
    """The covariates, their products, and a bend in each covariate at each knot. The names are the products'."""
    own, varying = cohort.moments, np.flatnonzero(cohort.moments.spread)
    first, second = (varying[side] for side in np.triu_indices(len(varying)))
    scale = np.divide(1, own.spread, out=np.zeros(len(own.spread)), where=own.spread > 0)
    places = [own.mean * scale + knot for knot in knots]
    expand = functools.partial(_expand, center=own.center, scale=scale, first=first, second=second, knots=places)
    rows = cohort.rows.transformed(expand, len(scale) * (1 + len(knots)) + len(first))
    products = [f"{cohort.names[j]} × {cohort.names[k]}" for j, k in zip(first, second, strict=True)]
    return rows, Moments(rows, cohort.arm, len(cohort.arms), np.zeros(rows.width), workers), products


def outcome_terms(scored: Scored, correction: str, workers: Workers) -> Terms:
    kind = "quadratic" if correction == "quadratic" else "linear"
    if kind not in scored.remembered:
        scored.remembered[kind] = _make_terms(scored, correction, workers)
    terms: Terms = scored.remembered[kind]
    return terms


def _make_terms(scored: Scored, correction: str, workers: Workers) -> Terms:
    cohort = scored.cohort
    rows, moments, names = cohort.rows, cohort.moments, cohort.names
    if correction == "quadratic":
        varying = int(np.count_nonzero(moments.spread))
        width = len(names) + varying * (varying + 1) // 2
        remedy = "Use correction='linear' with the products that matter as covariates."
        check_width(width, len(cohort.arms), "correction='quadratic' needs", remedy)
        rows, moments, products = _expanded(cohort, (), workers)
        names = names + products
    sizes, size = moments.sizes.tolist(), moments.basis.shape[1]
    for arm in scored.donor_arms:
        if sizes[arm] <= size:
            simpler = "correction='linear'" if correction == "quadratic" else "correction=None"
            raise InputError(
                f"Arm {cohort.arms[arm]!r} has {sizes[arm]:,.0f} units, too few for the {size:,} terms of "
                f"correction={correction!r}. Use fewer covariates or {simpler}, or merge or leave out the arm."
            )
    factors, ranks, unseen = _orthonormal(scored, moments)
    warnings = []
    for arm, directions in unseen.items():
        if columns := _extrapolated(scored, moments, names, arm, directions):
            warnings.append(
                f"The correction extrapolates: {listed(columns)} varies among the targets in a way that arm "
                f"{cohort.arms[arm]!r} never shows, so its slope there is zero. Merge rare levels, or leave out the "
                "targets that differ."
            )
    crowded = [cohort.arms[arm] for arm in scored.donor_arms if sizes[arm] < _FEW_UNITS_PER_TERM * ranks[arm]]
    if crowded:
        warnings.append(
            f"The arms {listed(crowded)} have under {_FEW_UNITS_PER_TERM} units for each of the correction's {size:,} "
            "terms, so the intervals may be too narrow. Use fewer covariates."
        )
    return Terms(rows, moments, factors, ranks, tuple(warnings))


def spline_terms(scored: Scored, workers: Workers) -> Terms:
    """The quadratic terms and a linear spline in each covariate. They serve a check, so a small arm is no error."""
    rows, moments, _ = _expanded(scored.cohort, _KNOTS, workers)
    factors, ranks, _ = _orthonormal(scored, moments)
    return Terms(rows, moments, factors, ranks, ())


def _orthonormal(scored: Scored, moments: Moments) -> tuple[Array, list[int], dict[int, Array]]:
    """Each arm's factor and rank, and the directions in which an arm of less than full rank is constant."""
    basis, sizes, (means, scatter) = moments.basis, moments.sizes.tolist(), moments.by_arm
    size = basis.shape[1]
    factors, ranks, unseen = np.zeros((len(sizes), size, size)), [0] * len(sizes), {}
    # The reference arm's units are their own matches, so it needs no model.
    for arm in scored.donor_arms:
        values, vectors = eigen(scatter[arm])
        ranks[arm] = orthonormalise(values, vectors, means[arm], sizes[arm], factors[arm])
        if ranks[arm] < size:
            unseen[arm] = vectors[: size - ranks[arm]].T
    return basis @ factors, ranks, unseen


def _extrapolated(scored: Scored, moments: Moments, names: list[str], arm: int, unseen: Array) -> list[str]:
    """The columns in which targets leave an arm along the directions where it is constant."""
    targets, (means, scatter) = scored.target_arms, moments.by_arm
    reach = (scatter[targets].sum(0) @ unseen * unseen).sum(0)
    reach += moments.sizes[targets] @ ((means[targets] - means[arm]) @ unseen) ** 2
    return moments.heaviest(unseen[:, reach > 1e-6], names)
