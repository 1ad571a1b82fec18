"""The coordinates in which each method measures distance."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments
from fastmatch.data.rows import MemoryRows
from fastmatch.data.vectors import map_rows, sum_rows
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.scores.logit import fit_logit
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.errors import InputError, listed
from fastmatch_kernels.rows.predict import predict
from fastmatch_kernels.search.sites import take
from fastmatch_kernels.threads import SERIAL, Workers

SCORE_NOISE = 1e-12  # scores that are equal in exact arithmetic can differ by this much
_CONSTANT_SCORE = 1e-9


class Projection(NamedTuple):
    """Linear coordinates of the scores or the covariates, in which the metric is Euclidean."""

    source: Array
    center: Array
    coefficients: Array
    variance: float  # in all directions together
    slack: float

    def points(self, rows: Array) -> Array:
        points = np.empty((len(rows), len(self.coefficients)))
        MemoryRows(self.source.take(rows, axis=0)).run(SERIAL, predict, (), (points,), (self.center, self.coefficients))
        return points

    def turned(self, start: Array, end: Array) -> "Projection":
        """The same distances, with the first axis along the way from the mean of some rows to that of others."""
        if len(self.coefficients) == 1:
            return self
        way = self.points(end).mean(0) - self.points(start).mean(0)
        return self._replace(coefficients=np.linalg.qr(way[:, None], "complete")[0].T @ self.coefficients)


class ScoreLine(NamedTuple):
    """One arm's logit score, or with `versus` the log of the ratio of two arms' scores."""

    source: Array  # the logit scores
    moments: Moments
    arm: int
    versus: int | None = None
    slack: float = SCORE_NOISE**2

    def points(self, rows: Array) -> Array:
        own = take(self.source, rows, [self.arm])
        if self.versus is None:
            return own
        return np.asarray(np.logaddexp(0, -take(self.source, rows, [self.versus])) - np.logaddexp(0, -own))

    @property
    def variance(self) -> float:
        if self.versus is None:
            return float(self.moments.spread[self.arm] ** 2)
        points = map_rows(functools.partial(every_point, self._replace(source=NO_WEIGHTS)), self.source)
        apart = points - float(sum_rows(np.sum, points)) / len(points)
        return float(sum_rows(np.sum, apart * apart)) / (len(points) - 1)


def every_point(space: Projection | ScoreLine, source: Array) -> Array:
    return space._replace(source=source).points(np.arange(len(source), dtype=np.int32))


class BinaryLine(NamedTuple):
    """The logit of the reference arm, from a model of it and one other arm alone."""

    logits: Array  # units × 1
    variance: float  # in those two arms
    slack: float = SCORE_NOISE**2

    def points(self, rows: Array) -> Array:
        return take(self.logits, rows, [0])


Space = Projection | ScoreLine | BinaryLine
Pair = tuple[int, int]  # the targets' arm and the donors'


def pairs_of(scored: ScoredCohort) -> list[Pair]:
    return [(target, donor) for target in scored.target_arms for donor in scored.donor_arms if target != donor]


def spaces_for(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> tuple[dict[Pair, Space], Array]:
    """Each pair's space, and for each unit the numbers that decide where it stands in all of them."""
    pairs = pairs_of(scored)
    if options.method == "common-referent":
        lines = [_binary_line(scored.cohort, pair, workers) for pair in pairs]
        return dict(zip(pairs, lines, strict=True)), np.hstack([scored.logits, *(line.logits for line in lines)])
    if options.on_a_line:
        ratio = options.method == "scalar" and scored.reference is not None
        own = 0 if options.method == "vector" else 1
        ends = {pair: pair if ratio else (pair[own], None) for pair in pairs}
        return {pair: ScoreLine(scored.logits, scored.moments, *ends[pair]) for pair in pairs}, scored.logits
    projection = projection_for(scored, options)
    return dict.fromkeys(pairs, projection), projection.source


def two_arms(cohort: Cohort, first: int, second: int, workers: Workers) -> Cohort:
    """The cohort as if it had no other arms."""
    labels, arm = (cohort.arms[first], cohort.arms[second]), (cohort.arm == second).astype(np.int32)
    two = replace(cohort, arms=labels, arm=arm).subset(np.isin(cohort.arm, (first, second)), "", workers)
    return replace(two, dropped=cohort.dropped)


def _binary_line(cohort: Cohort, pair: Pair, workers: Workers) -> BinaryLine:
    two = two_arms(cohort, pair[1], pair[0], workers)
    coefficients, logits = fit_logit(two, workers).coefficients @ two.moments.basis.T, np.empty((cohort.rows.size, 1))
    cohort.rows.run(workers, predict, (), (logits,), (two.moments.center, coefficients))
    return BinaryLine(logits, float(logits[np.isin(cohort.arm, pair)].var(ddof=1)))


def projection_for(scored: ScoredCohort, options: MatchOptions) -> Projection:
    cohort, on_scores = scored.cohort, options.method == "gps"
    if on_scores:
        source, moments, names = scored.logits, scored.moments, [f"score of {arm}" for arm in cohort.arms]
    else:
        assert isinstance(cohort.rows, MemoryRows)
        source, moments, names = cohort.rows.matrix, cohort.moments, cohort.names
    axes = _axes(moments, _CONSTANT_SCORE if on_scores else 0.0, options.metric, names)
    coefficients = np.zeros((max(axes.shape[1], 1), len(axes) + 1))
    coefficients[: axes.shape[1], 1:] = axes.T
    variance = float(((moments.covariance @ axes) * axes).sum())
    if not (variance < 1e220 and (variance > 1e-220 or not axes.size or not moments.varies.any())):
        raise InputError("The entries of metric are too extreme for these columns. Rescale the matrix.")
    slack = (SCORE_NOISE * float(np.abs(coefficients).max())) ** 2 if on_scores else 0.0
    return Projection(source, moments.center, coefficients, variance, slack)


def _axes(moments: Moments, floor: float, metric: Any, names: list[str]) -> Array:
    if not isinstance(metric, str):
        if len(metric) != len(names):
            raise InputError(
                f"metric must be {len(names)} × {len(names)}, for {listed(names)}; it has {len(metric)} rows."
            )
        return np.linalg.cholesky(metric)
    if metric == "mahalanobis":
        return moments.whitened(floor)[1:, 1:]
    varies = moments.spread > floor
    axes = np.eye(len(varies))[:, varies]
    return axes / moments.spread[varies] if metric == "standardized" else axes
