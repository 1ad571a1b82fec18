"""Critical values and p-values for a family of contrasts: unadjusted, Bonferroni, and max-t.

**Max-t** refers each |t| to the distribution of the largest |t| in the family. Write contrast c's standardised error
as a_c · z, where z is a standard normal vector with an entry for each arm, and the *axis* a_c is a unit vector. Then
z is a radius R times an independent, uniform direction u, and

    max |t| = R · M,   where M = max over c of |a_c · u|,   so   P(max |t| > t) = E[ P(R² > t² / M²) ].

R² is χ², or a multiple of F where the variance has finite degrees of freedom, so the inner probability is exact. The
distribution of M, the largest cosine, is tabulated once from a fixed set of directions. No random number is drawn.
"""

import math
from collections.abc import Callable
from numbers import Real
from statistics import NormalDist

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError

_NORMAL_DF = 1e9  # beyond this, t and F equal their limits to more digits than they can be computed

# More directions, and more bins for their cosines, cost time and gain accuracy. With these, the critical values are
# within 0.05% of the studentized range's.
_DIRECTIONS = 2**16
_BINS = 512
_DIRECTIONS_AT_ONCE = 2**11  # which bounds the memory; a power of two, as Sobol points need
_FEWEST_DIRECTIONS = 128  # a tail that holds fewer is too noisy to count, and gets a bound that is safe but wider
_MOST_SOLVED = 16  # distinct degrees of freedom, each of which costs a search for a root; more are interpolated


def checked_level(level: object) -> float:
    """The user's confidence level as a float."""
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
    """P(χ² > squared) as a finite series, which spares the usual result the import of SciPy.

    With h = squared / 2, integrating by parts shows that going from d to d + 2 degrees of freedom adds
    h^(d/2) exp(−h) / Γ(d/2 + 1). The tail is 0 for d = 0, and erfc(√h) for d = 1.
    """
    half = squared / 2
    log_half = math.log(squared) - math.log(2)
    powers = (d / 2 for d in range(dimension % 2, dimension, 2))
    series = math.fsum(math.exp(power * log_half - half - math.lgamma(power + 1)) for power in powers)
    start = math.erfc(math.sqrt(half)) if dimension % 2 else 0.0
    return min(1.0, series + start)


def bonferroni(statistics: Array, df: Array, level: float, size: int) -> tuple[Array, Array]:
    """Critical values and p-values of |t| statistics in a family of `size`. A size of 1 leaves them unadjusted."""
    tail = (1 - level) / (2 * size)
    critical = np.full(len(df), -NormalDist().inv_cdf(tail))
    one_sided = np.array([math.erfc(statistic * math.sqrt(0.5)) / 2 for statistic in statistics.tolist()])
    is_normal = df > _NORMAL_DF
    if not is_normal.all():
        from scipy import special

        finite_df = np.minimum(df, _NORMAL_DF)
        critical = np.where(is_normal, critical, -special.stdtrit(finite_df, tail))
        one_sided = np.where(is_normal, one_sided, special.stdtr(finite_df, -statistics))
    return critical, np.minimum(1.0, 2 * size * one_sided)


def max_t(statistics: Array, df: Array, level: float, family: Array, covariance: Array) -> tuple[Array, Array]:
    """Critical values and p-values from the largest |t| over the rows of `family`, which all have variance.

    The exact values lie between the unadjusted ones and Bonferroni's, so the computed ones are held there.
    """
    from scipy.optimize import brentq

    unadjusted_critical, unadjusted_p = bonferroni(statistics, df, level, 1)
    if len(family) < 2:
        return unadjusted_critical, unadjusted_p
    bonferroni_critical, bonferroni_p = bonferroni(statistics, df, level, len(family))
    axes = _unit_axes(family, covariance)
    cosines, shares = _largest_cosines(axes)

    def tail(statistic: float, row_df: float) -> float:
        return float(shares @ squared_radius_tail((statistic / cosines) ** 2, axes.shape[1], row_df))

    def critical_value(inverse_df: float) -> float:
        row_df = 1 / inverse_df if inverse_df else np.inf
        if tail(0.0, row_df) <= 1 - level:
            return float(unadjusted_critical.min())
        ceiling = 2 * bonferroni_critical.max()
        while tail(ceiling, row_df) > 1 - level:
            ceiling *= 2
        return float(brentq(lambda statistic: tail(statistic, row_df) - (1 - level), 0.0, ceiling))

    critical = _critical_values(critical_value, df)
    p_values = np.array([tail(statistic, row_df) for statistic, row_df in zip(statistics, df, strict=True)])
    return np.clip(critical, unadjusted_critical, bonferroni_critical), np.clip(p_values, unadjusted_p, bonferroni_p)


def _critical_values(solve: Callable[[float], float], df: Array) -> Array:
    """Each row's critical value, given the function that solves for one from 1 / df, in which it is smooth."""
    from scipy.interpolate import CubicSpline

    inverse_dfs, position = np.unique(np.where(df > _NORMAL_DF, 0.0, 1 / df), return_inverse=True)
    if len(inverse_dfs) <= _MOST_SOLVED:
        critical = np.array([solve(inverse_df) for inverse_df in inverse_dfs])
    else:
        knots = inverse_dfs[-1] * np.linspace(0, 1, _MOST_SOLVED) ** 2
        critical = np.exp(CubicSpline(knots, np.log([solve(knot) for knot in knots]))(inverse_dfs))
    return np.asarray(critical[position])


def _unit_axes(family: Array, covariance: Array) -> Array:
    """One unit vector for each contrast, such that their inner products are the contrasts' correlations."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    # The symmetric root is unique even where eigenvalues tie, so rounding cannot turn the axes.
    axes = (family * errors) @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _largest_cosines(axes: Array) -> tuple[Array, Array]:
    """The distribution of M, a uniform direction's largest |cosine| with the axes, as values and their shares."""
    from scipy import special
    from scipy.stats import qmc

    contrast_count, dimension = axes.shape
    sobol = qmc.Sobol(dimension, scramble=False)
    # An irrational shift keeps the points off the cube's faces and centre, without a random stream.
    shift = np.arange(1, dimension + 1) * (np.sqrt(5) - 1) / 2
    # Bins of equal angle are narrowest near a cosine of 1, which is where small p-values come from.
    angles = np.linspace(0, np.pi / 2, _BINS + 1)
    edges = np.sin(angles)
    counts = np.zeros(_BINS)
    for _ in range(_DIRECTIONS // _DIRECTIONS_AT_ONCE):
        points = special.ndtri((sobol.random(_DIRECTIONS_AT_ONCE) + shift) % 1)
        largest = np.abs(points @ axes.T).max(axis=1) / np.linalg.norm(points, axis=1)
        counts += np.histogram(np.minimum(largest, 1.0), edges)[0]
    beyond_edge = np.append(np.cumsum(counts[::-1])[::-1], 0.0)
    # Tiny p-values come from directions too rare to sample. There the union bound is both safe and close. One axis's
    # squared cosine has a Beta(1/2, (dimension − 1)/2) distribution.
    union_bound = contrast_count * special.betainc((dimension - 1) / 2, 0.5, 1 - edges**2)
    tail = np.minimum.accumulate(np.where(beyond_edge < _FEWEST_DIRECTIONS, union_bound, beyond_edge / _DIRECTIONS))
    shares = -np.diff(tail)
    midpoints = np.sin((angles[1:] + angles[:-1]) / 2)
    return midpoints[shares > 0], shares[shares > 0]
