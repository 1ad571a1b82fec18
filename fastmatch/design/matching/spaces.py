"""The coordinates in which each method measures distance.

A *space* gives each unit a point, such that the method's distance is the Euclidean distance between points. Every
space has:

- `points(rows)`: the points of these units, as rows × axes;
- `variance`: the points' variance, summed over the axes, to which a caliper is relative;
- `slack`: how far two squared distances can differ through rounding in the scores, and still be tied.

| method          | space        | for targets in arm t and donors in arm w, with the scores r            |
|-----------------|--------------|------------------------------------------------------------------------|
| gps             | `Projection` | all the logit scores                                                   |
| covariates      | `Projection` | the covariates                                                         |
| vector          | `ScoreLine`  | the logit of r(t)                                                      |
| scalar          | `ScoreLine`  | the logit of r(w); or with a reference arm, log(r(t) / r(w))           |
| common-referent | `BinaryLine` | the logit of t in a model of arms t and w alone                        |
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments
from fastmatch.data.rows import MemoryRows
from fastmatch.data.vectors import map_rows, sum_rows
from fastmatch.design.matching.options import COVARIATES_IN_ONE_PLACE, MatchOptions
from fastmatch.design.scores.logit import fit_logit
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.errors import InputError, listed
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.threads import SERIAL, Workers

SCORE_NOISE = 1e-12  # Logit scores that are equal in exact arithmetic can differ by this much.

# A logit score with no more spread than this is constant but for rounding. Standardising it would match on the noise.
_CONSTANT_SCORE = 1e-9

# Outside this range of the points' variance, squared distances could overflow or vanish.
_LEAST_VARIANCE = 1e-220
_MOST_VARIANCE = 1e220


class Projection(NamedTuple):
    """Linear coordinates of the scores or the covariates, in which the metric is Euclidean."""

    source: Array  # units × scores or covariates
    center: Array  # of the source's columns
    coefficients: Array  # axes × (1 + columns). The intercepts are zero.
    variance: float
    slack: float

    def points(self, rows: Array) -> Array:
        points = np.empty((len(rows), len(self.coefficients)))
        MemoryRows(self.source.take(rows, axis=0)).run(SERIAL, predict, (), (points,), (self.center, self.coefficients))
        return points

    def turned(self, start_rows: Array, end_rows: Array) -> "Projection":
        """Rotate the space so that its first axis lies along the line between the means of two sets of units."""
        if len(self.coefficients) == 1:
            return self
        direction = self.points(end_rows).mean(0) - self.points(start_rows).mean(0)
        rotation, _ = np.linalg.qr(direction[:, None], "complete")
        return self._replace(coefficients=rotation.T @ self.coefficients)


class ScoreLine(NamedTuple):
    """One arm's logit score, or with `versus` the log of the ratio of its score to another arm's."""

    source: Array  # the logit scores: units × arms
    moments: Moments  # of the logit scores
    arm: int
    versus: int | None = None
    slack: float = SCORE_NOISE**2
    sampling: Array | None = None  # the units' sampling weights, which the variance of a ratio needs

    def points(self, rows: Array) -> Array:
        logit = take(self.source, rows, [self.arm])
        if self.versus is None:
            return logit
        # A score with the logit l has the logarithm −log(1 + exp(−l)), which stays finite however small the score is.
        versus_logit = take(self.source, rows, [self.versus])
        return np.asarray(np.logaddexp(0, -versus_logit) - np.logaddexp(0, -logit))

    @property
    def variance(self) -> float:
        if self.versus is None:
            return float(self.moments.sd[self.arm] ** 2)
        without_source = self._replace(source=NO_WEIGHTS, sampling=None)  # so that no partition is sent all the scores
        points = map_rows(functools.partial(every_point, without_source), self.source)
        if self.sampling is not None:
            return _weighted_variance(np.asarray(points)[:, 0], np.asarray(self.sampling))
        deviations = points - float(sum_rows(np.sum, points)) / len(points)
        return float(sum_rows(np.sum, deviations * deviations)) / (len(points) - 1)


class BinaryLine(NamedTuple):
    """The logit of the reference arm, from a model of it and one other arm alone."""

    logits: Array  # units × 1
    variance: float  # in those two arms
    slack: float = SCORE_NOISE**2

    def points(self, rows: Array) -> Array:
        return take(self.logits, rows, [0])


Space = Projection | ScoreLine | BinaryLine
Pair = tuple[int, int]  # the targets' arm and the donors'


def every_point(space: Projection | ScoreLine, source: Array) -> Array:
    """Give the point of each row of `source`, which stands in for the space's own."""
    return space._replace(source=source).points(np.arange(len(source), dtype=np.int32))


def pairs_of(scored: ScoredCohort) -> list[Pair]:
    """List the pairs of arms that need a match."""
    return [(target, donor) for target in scored.target_arms for donor in scored.donor_arms if target != donor]


def spaces_for(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> tuple[dict[Pair, Space], Array]:
    """Give each pair's space, and a matrix whose row for a unit decides its point in all of them."""
    pairs = pairs_of(scored)
    if options.method == "common-referent":
        lines = [_binary_line(scored.cohort, pair, workers) for pair in pairs]
        return dict(zip(pairs, lines, strict=True)), np.hstack([scored.logits, *(line.logits for line in lines)])
    if options.on_a_line:
        return {pair: _score_line(scored, options.method, pair) for pair in pairs}, scored.logits
    projection = projection_for(scored, options)
    return dict.fromkeys(pairs, projection), projection.source


def _score_line(scored: ScoredCohort, method: str, pair: Pair) -> ScoreLine:
    target_arm, donor_arm = pair
    if method == "vector":
        return ScoreLine(scored.logits, scored.moments, arm=target_arm)
    if scored.reference is None:
        return ScoreLine(scored.logits, scored.moments, arm=donor_arm)
    return ScoreLine(scored.logits, scored.moments, arm=target_arm, versus=donor_arm, sampling=scored.cohort.sampling)


def two_arms(cohort: Cohort, first: int, second: int, workers: Workers) -> Cohort:
    """Give the cohort as if it had no other arms. `first` becomes arm 0, and `second` arm 1."""
    labels = (cohort.arms[first], cohort.arms[second])
    relabelled = replace(cohort, arms=labels, arm=(cohort.arm == second).astype(np.int32))
    subset = relabelled.subset(np.isin(cohort.arm, (first, second)), "", workers)
    return replace(subset, dropped=cohort.dropped)  # The other arms' units do not count as dropped.


def _binary_line(cohort: Cohort, pair: Pair, workers: Workers) -> BinaryLine:
    """Fit the logit of the targets' arm against the donors', and evaluate it for every unit of the cohort."""
    target_arm, donor_arm = pair
    subset = two_arms(cohort, donor_arm, target_arm, workers)
    coefficients = fit_logit(subset, workers).coefficients @ subset.moments.basis.T
    logits = np.empty((cohort.rows.size, 1))
    cohort.rows.run(workers, predict, (), (logits,), (subset.moments.center, coefficients))
    in_pair = logits[np.isin(cohort.arm, pair), 0]
    if subset.sampling is None:
        return BinaryLine(logits=logits, variance=float(in_pair.var(ddof=1)))
    return BinaryLine(logits=logits, variance=_weighted_variance(in_pair, np.asarray(subset.sampling)))


def _weighted_variance(values: Array, sampling: Array) -> float:
    """The variance as `Moments` takes it, under sampling weights whose mean is one."""
    deviations = values - np.average(values, weights=sampling)
    return float((sampling * deviations**2).sum()) / (len(values) - 1)


def projection_for(scored: ScoredCohort, options: MatchOptions) -> Projection:
    """Give the space of the metric, on the logit scores for "gps" and otherwise on the covariates."""
    cohort = scored.cohort
    on_scores = options.method == "gps"
    if on_scores:
        source, moments = scored.logits, scored.moments
        axes = _axes(options.metric, moments, [f"score of {arm}" for arm in cohort.arms], _CONSTANT_SCORE)
    else:
        source, moments = cohort.rows.whole_matrix(COVARIATES_IN_ONE_PLACE), cohort.moments
        axes = _axes(options.metric, moments, cohort.names, 0.0)

    columns, axis_count = axes.shape
    coefficients = np.zeros((max(axis_count, 1), 1 + columns))  # If nothing varies, all units stand at 0 on one axis.
    coefficients[:axis_count, 1:] = axes.T
    variance = float(((moments.covariance @ axes) * axes).sum())
    has_vanished = variance <= _LEAST_VARIANCE and axes.size > 0 and moments.varies.any()
    if has_vanished or not variance < _MOST_VARIANCE:
        raise InputError("The entries of metric are too extreme for these columns. Rescale the matrix.")
    slack = (SCORE_NOISE * float(np.abs(coefficients).max())) ** 2 if on_scores else 0.0
    return Projection(source=source, center=moments.center, coefficients=coefficients, variance=variance, slack=slack)


def _axes(metric: str | ArrayLike, moments: Moments, names: list[str], least_spread: float) -> Array:
    """Give the matrix B, columns × axes, for which the metric's distance between two rows x and y is |B′(x − y)|.

    A metric √(d′Ad) has A = BB′. The named metrics leave out columns that have no more spread than `least_spread`.
    """
    if not isinstance(metric, str):
        metric = np.asarray(metric, np.float64)
        if len(metric) != len(names):
            raise InputError(
                f"metric must be {len(names)} × {len(names)}, for {listed(names)}; it has {len(metric)} rows."
            )
        return np.linalg.cholesky(metric)
    if metric == "mahalanobis":
        return moments.whitened(least_spread)[1:, 1:]
    varies = moments.sd > least_spread
    axes = np.eye(len(varies))[:, varies]
    return axes / moments.sd[varies] if metric == "standardized" else axes
