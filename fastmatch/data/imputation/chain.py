"""One arm's chained equations, whose step is bootstrapped predictive mean matching.

statsmodels' MICEData cannot take unordered categories, and returns to the same few donors when predictions tie.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array, for_kernels
from fastmatch_kernels.rows.resampled import sample_gram
from fastmatch_kernels.search.index import Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import Rule, Sites
from fastmatch_kernels.search.nearest import first_units
from fastmatch_kernels.search.ties import draw_from, nearest_on_line, tied_groups
from fastmatch_kernels.threads import SERIAL

DONORS = 5
_CYCLES = 10
_RIDGE = 0.01  # of one row's weight: enough for constant and collinear predictors
_TIE_STEPS = 1e9  # in a standard deviation: closer predictions tie


class Variable(NamedTuple):
    codes: Array  # each row's position among the distinct values; −1 where missing
    numbers: Array | None  # the distinct values; None for categories

    def within(self, rows: Array) -> "Variable":
        return Variable(self.codes[rows], self.numbers)

    def features(self) -> Array:
        """Standardised numbers, or an indicator for each category, one to a row. Gaps hold zeros."""
        observed = self.codes >= 0
        if self.numbers is None:
            levels = np.flatnonzero(np.bincount(self.codes[observed]))
            features = (self.codes == (levels[1:] if len(levels) == 2 else levels)[:, None]).astype(float)
        else:
            features = self.numbers[self.codes][None]
            features -= features[0, observed.argmax()]
            features /= features.std(where=observed) or 1.0
        return np.where(observed, features - features.mean(axis=1, where=observed, keepdims=True), 0.0)


class Chain:
    """What all imputations of an arm share."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        gaps = {at: np.flatnonzero(variable.codes < 0) for at, variable in enumerate(variables)}
        self.gaps = {at: gaps[at] for at in sorted(gaps, key=lambda at: len(gaps[at])) if len(gaps[at])}
        self._observed = {at: np.flatnonzero(variables[at].codes >= 0) for at in self.gaps}
        blocks = [variable.features() for variable in variables]
        self._start, self._owner = np.vstack(blocks), np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
        # With one incomplete variable, no draw depends on the one before.
        self.cycles = _CYCLES if len(self.gaps) > 1 else 1

    def draw(self, generator: np.random.Generator, after_cycle: Callable[[], None]) -> dict[int, Array]:
        """For each incomplete variable, by position, the row that each of its gaps is copied from."""
        design, donors = self._start.copy(), {}
        # The first cycle predicts only from what is already complete. From an arbitrary start, collinear variables
        # that are missing together would keep confirming each other.
        complete = ~np.isin(self._owner, list(self.gaps))
        for _ in range(self.cycles):
            for at, gaps in self.gaps.items():
                own, observed = np.flatnonzero(self._owner == at), self._observed[at]
                # Both the regression and the donors come from a bootstrap sample of the observed rows. That carries
                # the uncertainty of the model into the imputations, as Rubin's rules require.
                sample = observed.take(generator.integers(len(observed), size=len(observed)))
                complete[own] = False
                predictions = _coefficients(design, sample, complete, own) @ design
                near = _near(predictions.take(sample, axis=1), predictions.take(gaps, axis=1), generator)
                donors[at], complete[own] = sample[near], True
                for feature in own:
                    design[feature, gaps] = design[feature].take(donors[at])
            after_cycle()
        return donors


def _coefficients(design: Array, sample: Array, predictors: Array, own: Array) -> Array:
    """A ridge regression of each of the features `own` on the `predictors`, in the rows of the sample."""
    gram = sample_gram(design, sample)
    scatter = (gram[1:, 1:] - gram[1:, :1] * (gram[0, 1:] / len(sample)))[predictors]
    coefficients = np.zeros((len(own), len(design)))
    coefficients[:, predictors] = np.linalg.solve(
        scatter[:, predictors] + _RIDGE * np.eye(len(scatter)), scatter[:, own]
    ).T
    return coefficients


def _alone(points: Array) -> Sites:
    return Sites(points, np.ones(len(points), np.int32), np.zeros(len(points), np.int32), 1)


def _nearest_in_space(points: Array, queries: Array, count: int) -> Array:
    own, found = _alone(queries), np.empty((len(queries), count), np.int64)
    job = Job(build_index(_alone(points), count), queries, own.group, query_order(own), Rule(count))
    (links,) = search_all([job], SERIAL)
    first_units(*links, points, NO_CODES, NO_CODES, queries, np.empty(found.shape), found)
    return found


def _near(candidates: Array, queries: Array, generator: np.random.Generator) -> Array:
    """For each query, one of its DONORS nearest candidates at random, counting all that tie with the last."""
    steps = for_kernels(candidates * _TIE_STEPS)
    tied = tied_groups(np.rint(steps, out=steps))
    count = min(DONORS, len(tied.points))
    if len(steps) == 1:
        groups = nearest_on_line(tied.points[:, 0], queries[0] * _TIE_STEPS, count)
    else:
        groups = _nearest_in_space(tied.points / _TIE_STEPS, for_kernels(queries.T), count)
    return draw_from(tied, groups, DONORS, generator)
