"""Critical values and p-values for a family of contrasts: unadjusted, Bonferroni, and max-t."""

import math
from numbers import Real
from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError

_NORMAL_DF = 1e9  # beyond this, t and F equal their limits to more digits than they can be computed
_DIRECTIONS = 2**16
_BLOCK = 2**11
_BINS = 512
_FEWEST_DIRECTIONS = 128  # a tail that holds fewer is bounded, not counted
_MOST_SOLVED = 16  # distinct degrees of freedom; more are interpolated


def checked_level(level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_adjust(adjust: object) -> None:
    if adjust is not None and not (isinstance(adjust, str) and adjust in ("bonferroni", "max-t")):
        raise InputError(f"adjust must be 'bonferroni', 'max-t' or None, not {adjust!r}.")


def squared_radius_tail(squared: Array | float, dimension: int, df: float) -> Array:
    """P(R² > squared), where R² is χ² on `dimension`, or `dimension` times F when df is finite."""
    if df > _NORMAL_DF and isinstance(squared, float) and 0 < squared < math.inf:
        return np.asarray(_chi_squared_tail(squared, dimension))
    from scipy import special

    if df > _NORMAL_DF:
        return np.asarray(special.chdtrc(dimension, squared))
    return np.asarray(special.betainc(df / 2, dimension / 2, df / (df + squared)))


def _chi_squared_tail(squared: float, dimension: int) -> float:
    """A finite series, which spares the usual result the import of SciPy."""
    powers = (twice / 2 for twice in range(dimension % 2, dimension, 2))
    half, log_half = squared / 2, math.log(squared) - math.log(2)
    series = math.fsum(math.exp(power * log_half - half - math.lgamma(power + 1)) for power in powers)
    return min(1.0, series + (math.erfc(math.sqrt(half)) if dimension % 2 else 0.0))


def bonferroni(statistics: Array, df: Array, level: float, size: int) -> tuple[Array, Array]:
    """Critical values and p-values of |t| statistics in a family of `size`."""
    normal, finite_df, tail = df > _NORMAL_DF, np.minimum(df, _NORMAL_DF), (1 - level) / (2 * size)
    critical = np.full(len(df), -NormalDist().inv_cdf(tail))
    one_sided = np.array([math.erfc(statistic * math.sqrt(0.5)) / 2 for statistic in statistics.tolist()])
    if not normal.all():
        from scipy import special

        critical = np.where(normal, critical, -special.stdtrit(finite_df, tail))
        one_sided = np.where(normal, one_sided, special.stdtr(finite_df, -statistics))
    return critical, np.minimum(1.0, 2 * size * one_sided)


def max_t(statistics: Array, df: Array, level: float, family: Array, covariance: Array) -> tuple[Array, Array]:
    """Critical values and p-values from the largest |t| over the rows of `family`, which all have variance.

    A standard normal vector is a radius times a direction, and its largest |t| is the radius times the direction's
    largest cosine with a contrast. The radius is integrated exactly, the directions over a fixed Sobol set.
    """
    from scipy.interpolate import CubicSpline
    from scipy.optimize import brentq

    least_critical, least_p = bonferroni(statistics, df, level, 1)
    if len(family) < 2:
        return least_critical, least_p
    most_critical, most_p = bonferroni(statistics, df, level, len(family))
    axes = _unit_axes(family, covariance)
    cosines, shares = _largest_cosines(axes)

    def tail(value: float, freedom: float) -> float:
        return float(shares @ squared_radius_tail((value / cosines) ** 2, axes.shape[1], freedom))

    def solve(inverse_df: float) -> float:
        freedom = 1 / inverse_df if inverse_df else np.inf
        ceiling = 2 * most_critical.max()
        if tail(0.0, freedom) <= 1 - level:
            return float(least_critical.min())
        while tail(ceiling, freedom) > 1 - level:
            ceiling *= 2
        return float(brentq(lambda value: tail(value, freedom) - (1 - level), 0.0, ceiling))

    distinct, position = np.unique(np.where(df > _NORMAL_DF, 0.0, 1 / df), return_inverse=True)
    if len(distinct) <= _MOST_SOLVED:
        solved = np.array([solve(inverse) for inverse in distinct])
    else:
        knots = distinct[-1] * np.linspace(0, 1, _MOST_SOLVED) ** 2
        solved = np.exp(CubicSpline(knots, np.log([solve(knot) for knot in knots]))(distinct))
    p_values = np.array([tail(value, freedom) for value, freedom in zip(statistics, df, strict=True)])
    return np.clip(solved[position], least_critical, most_critical), np.clip(p_values, least_p, most_p)


def _unit_axes(family: Array, covariance: Array) -> Array:
    """One unit vector a contrast, whose inner products are the contrasts' correlations."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    # The symmetric root is unique even where eigenvalues tie, so rounding cannot turn the axes.
    axes = (family * spread) @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _largest_cosines(axes: Array) -> tuple[Array, Array]:
    """The distribution of a uniform direction's largest |cosine| with the axes, as values and their shares."""
    from scipy import special
    from scipy.stats import qmc

    size, dimension = axes.shape
    sobol = qmc.Sobol(dimension, scramble=False)
    # An irrational shift keeps the points off the cube's faces and centre, without a random stream.
    shift = np.arange(1, dimension + 1) * (np.sqrt(5) - 1) / 2
    angles = np.linspace(0, np.pi / 2, _BINS + 1)
    edges = np.sin(angles)
    counts = np.zeros(_BINS)
    for _ in range(_DIRECTIONS // _BLOCK):
        points = special.ndtri((sobol.random(_BLOCK) + shift) % 1)
        largest = np.abs(points @ axes.T).max(axis=1) / np.linalg.norm(points, axis=1)
        counts += np.histogram(np.minimum(largest, 1.0), edges)[0]
    beyond = np.append(np.cumsum(counts[::-1])[::-1], 0.0)
    # Tiny p-values come from directions too rare to sample. There the union bound is both safe and close.
    union = size * special.betainc((dimension - 1) / 2, 0.5, 1 - edges**2)
    survival = np.minimum.accumulate(np.where(beyond < _FEWEST_DIRECTIONS, union, beyond / _DIRECTIONS))
    shares = -np.diff(survival)
    return np.sin((angles[1:] + angles[:-1]) / 2)[shares > 0], shares[shares > 0]
