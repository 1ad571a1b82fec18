"""Whether the rows that `missing="drop"` left out have other outcomes than the rows that were kept.

Gaps that follow only the arm and the covariates change whom the effects describe, but do not bias them. Gaps that
follow the outcome do. So dropped rows are compared with complete ones within each arm, allowing for the covariates
that both have. Those depend on the *pattern* of a row's gaps, which is the set of covariates that it lacks, so each of
the commonest patterns has its own comparison.

In one arm, let d be 1 for a row of the pattern and 0 for a complete row, and let d̃ and ỹ be the residuals of d and of
the outcome from their regressions on the shared covariates. If the gaps do not follow the outcome, Σ d̃ ỹ has mean zero
so long as either regression is right, since its bias is the product of their errors. Divided by its standard error it
is about normal, and the arms' squares sum to a χ². The adjusted difference in mean outcome is Σ d̃ ỹ / Σ d̃².

The regressions are first linear, which is quick. A difference that this finds must then survive curves and products.

Two things cannot be seen. One is a gap in the outcome itself. The other is whether a difference comes from the outcome
or from the missing value: gaps in a covariate that follow that same covariate also set off the warning.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.data.combinations import parts_of
from fastmatch.data.exact import crossed_codes
from fastmatch.data.incomplete import IncompleteRows
from fastmatch.data.outcome import as_numbers
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.input_types import ColumnLike

# The chance of a warning, over all patterns, when the gaps do not follow the outcome. More would find weaker links.
_LEVEL = 0.005
# Each pattern costs a regression, and takes a share of the level from the commoner ones.
_MOST_PATTERNS = 5
# An arm is compared only if it has this many dropped rows and complete rows. With fewer the sum is far from normal.
_FEWEST_ROWS = 10
# A difference is passed over if it moves the arm's mean by less than this many standard errors. A bias of that size
# takes under one point from the coverage of a 95% interval.
_SMALLEST_SHIFT = 0.25

# A covariate with more labels than this, such as a fine exact column, is not allowed for: it would cost too much time.
_MOST_LABELS = 200
# Curves and products are added while each term has this many rows, and up to this many terms. More terms would leave
# fewer false alarms where the outcome is very curved, at a cost in power and time.
_ROWS_PER_TERM = 8
_MOST_TERMS = 150
_KNOT_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)  # where a curve may bend
_ROUNDING = 1e-10  # a share of a sum of squares that is taken for zero


class _ArmRows(NamedTuple):
    """One arm's complete rows, and its rows of one pattern."""

    arm: Label
    is_dropped: Array
    outcome: Array
    covariates: Array  # those that the pattern has, standardised
    cluster: Array | None


class _Comparison(NamedTuple):
    """How one arm's rows of one pattern differ from its complete rows."""

    arm: Label
    dropped_rows: int
    difference: float  # in mean outcome, at the same covariates
    z: float
    shift: float  # what the dropping does to the arm's mean, in standard errors of that mean


def dropped_outcome_warnings(
    cohort: Cohort, outcome: ColumnLike | None, clusters: ColumnLike | None = None
) -> list[Diagnostic]:
    """A warning, if the gaps follow this outcome. Both arguments are as `Cohort.column` takes them."""
    incomplete = cohort.incomplete
    if incomplete is None or outcome is None or np.count_nonzero(incomplete.is_dropped) < _FEWEST_ROWS:
        return []
    column = _outcome_of(incomplete, cohort, outcome)
    if column is None:
        return []
    usable = np.isfinite(column.values) & _is_present(column) & _is_present(incomplete.treatment)
    complete = usable & ~incomplete.is_dropped
    patterns = _commonest_patterns(incomplete, usable)
    cluster = _clusters_of(incomplete, cohort, clusters) if patterns and clusters is not None else None

    for in_pattern in patterns:
        arms = _rows_by_arm(incomplete, complete | in_pattern, column.values, cluster)
        level = _LEVEL / len(patterns)
        if _clearest_difference(arms, _linear_terms, level) is None:
            continue
        if comparison := _clearest_difference(arms, _flexible_terms, level):
            lacking = [
                covariate.name for covariate in incomplete.covariates if not _is_present(covariate)[in_pattern].all()
            ]
            return [_warning(column.name, comparison, lacking)]
    return []


def _warning(outcome: str, comparison: _Comparison, lacking: list[str]) -> Diagnostic:
    gap = listed(lacking) if lacking else "a column that is no covariate"
    direction = "higher" if comparison.difference > 0 else "lower"
    return Diagnostic(
        "dropped-outcomes-differ",
        f"The dropped rows differ in {outcome!r}: in arm {comparison.arm!r}, {comparison.dropped_rows:,} that lack "
        f"{gap} average {abs(comparison.difference):.3g} {direction} than complete rows with the same other "
        f"covariates (z = {abs(comparison.z):.1f}). Unless the missing values themselves explain that, the gaps follow "
        "the outcome, and the effects are biased even for the units kept. Fill the gaps with fastmatch.impute "
        "(--imputations).",
    )


def _is_present(column: Column) -> Array:
    return np.ones(len(column.values), bool) if column.missing is None else ~column.missing


def _outcome_of(incomplete: IncompleteRows, cohort: Cohort, argument: ColumnLike) -> Column | None:
    """The outcome in the rows that were set aside, or None if the dropped ones have no numbers to compare.

    A `Column` that was not read with the cohort was worked out for the units alone, as survival's pseudo-values are.
    """
    if isinstance(argument, Column):
        column = incomplete.outcomes.get(argument.name)
    elif isinstance(argument, str) and argument in incomplete.outcomes:
        column = incomplete.outcomes[argument]
    else:
        column = cohort.current_table([argument]).column("outcome", argument).take(incomplete.positions)
    try:
        return None if column is None else as_numbers(column)
    except InputError:
        return None


def _clusters_of(incomplete: IncompleteRows, cohort: Cohort, clusters: ColumnLike) -> Array:
    """Each row's cluster. The rows that lack one count as one more."""
    cluster = np.zeros(len(incomplete.positions), np.int32)
    for part in parts_of("clusters", clusters, cohort.table):
        column = cohort.current_table([part]).column("clusters", part).take(incomplete.positions)
        present = _is_present(column)
        codes = np.zeros(len(cluster), np.int32)
        codes[present] = 1 + as_codes(column.subset(present))[0]
        cluster = crossed_codes(cluster, codes, int(codes.max()) + 1)
    return cluster


def _commonest_patterns(incomplete: IncompleteRows, usable: Array) -> list[Array]:
    """A mask of the rows of each pattern that is to be compared, the commonest first."""
    dropped = usable & incomplete.is_dropped
    pattern = np.zeros(len(usable), np.int32)
    for column in incomplete.covariates:
        if column.missing is not None:
            pattern = crossed_codes(pattern, column.missing, 2)
    counts = np.bincount(pattern[dropped])
    commonest = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    return [dropped & (pattern == code) for code in commonest if counts[code] >= _FEWEST_ROWS]


def _rows_by_arm(incomplete: IncompleteRows, compared: Array, outcome: Array, cluster: Array | None) -> list[_ArmRows]:
    """The rows where the mask `compared` is true, for each arm that has enough of both kinds."""
    shared = [column for column in incomplete.covariates if _is_present(column)[compared].all()]
    codes, labels = as_codes(incomplete.treatment.subset(compared))
    positions = np.flatnonzero(compared)
    arms = []
    for code, label in enumerate(labels):
        rows = positions[codes == code]
        is_dropped = incomplete.is_dropped[rows]
        if np.bincount(is_dropped, minlength=2).min() >= _FEWEST_ROWS:
            covariates = _standardised([term for column in shared for term in _encoded(column.take(rows))], len(rows))
            arm_cluster = None if cluster is None else cluster[rows]
            arms.append(_ArmRows(label, is_dropped, outcome[rows].astype(np.float64), covariates, arm_cluster))
    return arms


def _encoded(column: Column) -> list[Array]:
    """A number as it is, and labels as an indicator of each."""
    if column.levels is None:
        return [column.values]
    codes = np.unique(column.values)
    return [column.values == code for code in codes] if len(codes) <= _MOST_LABELS else []


def _standardised(terms: list[Array], rows: int) -> Array:
    """A matrix of the terms that vary, each with a mean of zero and a variance of one."""
    matrix = np.array(terms, np.float64).reshape(len(terms), rows)
    matrix = matrix[matrix.max(axis=1) > matrix.min(axis=1)]
    matrix -= matrix.mean(axis=1, keepdims=True)
    return np.asarray((matrix / matrix.std(axis=1, keepdims=True)).T)


def _linear_terms(rows: _ArmRows) -> Array:
    return rows.covariates


def _flexible_terms(rows: _ArmRows) -> Array:
    """The covariates, with as many of these as there is room for.

    First come curves in the linear prediction of being dropped, which serve when the gaps follow a sum of many
    covariates. Then come each covariate's square, its curve, and the products of pairs.
    """
    x = rows.covariates
    if not x.shape[1]:
        return x
    dropped = rows.is_dropped - rows.is_dropped.mean()
    prediction = dropped - _residuals(x, dropped[:, None])[0][:, 0]
    terms = [*x.T, *_bends(prediction)]
    measurements = [column for column in x.T if len(np.unique(column)) > 2]
    room = min(len(x) // _ROWS_PER_TERM, _MOST_TERMS)
    if len(terms) + len(measurements) <= room:
        terms += [column**2 for column in measurements]
    if len(terms) + len(measurements) * len(_KNOT_QUANTILES) <= room:
        terms += [bend for column in measurements for bend in _bends(column)]
    if len(terms) + x.shape[1] * (x.shape[1] - 1) // 2 <= room:
        terms += [first * second for first, second in combinations(x.T, 2)]
    return _standardised(terms, len(x))


def _bends(values: Array) -> list[Array]:
    """The terms that let a line bend at each knot."""
    return [np.maximum(values - knot, 0) for knot in np.quantile(values, _KNOT_QUANTILES)]


def _residuals(terms: Array, responses: Array) -> tuple[Array, int]:
    """The residuals of centred responses from least squares on centred terms, and the number of coefficients."""
    if not terms.shape[1]:
        return responses, 1
    coefficients, _, rank, _ = np.linalg.lstsq(terms.T @ terms, terms.T @ responses, rcond=_ROUNDING)
    return responses - terms @ coefficients, 1 + int(rank)


def _clearest_difference(
    arms: list[_ArmRows], terms_of: Callable[[_ArmRows], Array], level: float
) -> _Comparison | None:
    """The arm that differs most clearly, if the arms together differ at this level and by enough to matter."""
    comparisons = [comparison for rows in arms if (comparison := _compare(rows, terms_of(rows)))]
    if not comparisons or _p_value(comparisons, arms_share_clusters=arms[0].cluster is not None) >= level:
        return None
    large = [comparison for comparison in comparisons if comparison.shift >= _SMALLEST_SHIFT]
    return max(large, key=lambda comparison: abs(comparison.z), default=None)


def _p_value(comparisons: list[_Comparison], arms_share_clusters: bool) -> float:
    """Of the arms together. Those that share clusters are not independent, so Bonferroni's bound replaces the χ²."""
    from scipy.special import chdtrc

    squares = [comparison.z**2 for comparison in comparisons]
    if arms_share_clusters:
        return len(squares) * float(chdtrc(1, max(squares)))
    return float(chdtrc(len(squares), sum(squares)))


def _compare(rows: _ArmRows, terms: Array) -> _Comparison | None:
    """None if the terms leave nothing of the outcome, or of which rows were dropped, to compare."""
    size = len(rows.outcome)
    responses = np.column_stack([rows.is_dropped, rows.outcome - rows.outcome[0]])
    responses -= responses.mean(axis=0)
    residuals, coefficients = _residuals(terms, responses)
    squares = (residuals**2).sum(axis=0)
    if size - coefficients < _FEWEST_ROWS or (squares <= _ROUNDING * (responses**2).sum(axis=0)).any():
        return None
    dropped_squares, outcome_squares = squares
    products = residuals[:, 0] * residuals[:, 1]

    # The largest of the variances is taken. The one for equal noise is too small if the dropped rows are noisier, and
    # the sandwich is too small if they happen to have no event.
    variances = [dropped_squares * outcome_squares / size, products @ products]
    if rows.cluster is not None:
        variances.append((np.bincount(rows.cluster, products) ** 2).sum())
    variance = max(variances) * size / (size - coefficients)

    dropped_rows = int(np.count_nonzero(rows.is_dropped))
    difference = products.sum() / dropped_squares
    standard_error_of_mean = np.sqrt(outcome_squares / (size - coefficients) / (size - dropped_rows))
    return _Comparison(
        arm=rows.arm,
        dropped_rows=dropped_rows,
        difference=float(difference),
        z=float(products.sum() / np.sqrt(variance)),
        shift=float(abs(difference) * dropped_rows / size / standard_error_of_mean),
    )
