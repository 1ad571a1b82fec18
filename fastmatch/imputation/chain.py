"""One arm's chained equations, whose step is bootstrapped predictive mean matching.

statsmodels' MICEData cannot take unordered categories, and returns to the same few donors when predictions tie.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, for_kernels
from fastmatch_kernels.search.index import Job, build_index, search_all
from fastmatch_kernels.search.links import Rule, Sites
from fastmatch_kernels.search.nearest import first_units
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
        design, scratch, donors = self._start.copy(), np.empty_like(self._start), {}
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
                predictions = _coefficients(design, scratch, sample, complete, own) @ design
                near = _near(predictions.take(sample, axis=1), predictions.take(gaps, axis=1), generator)
                donors[at], complete[own] = sample[near], True
                for feature in own:
                    design[feature, gaps] = design[feature].take(donors[at])
            after_cycle()
        return donors


def _coefficients(design: Array, scratch: Array, sample: Array, predictors: Array, own: Array) -> Array:
    """A ridge regression of each of the features `own` on the `predictors`, in the rows of the sample."""
    counts = np.bincount(sample, minlength=design.shape[1]).astype(float)
    sums = design @ counts
    np.multiply(design, np.sqrt(counts), out=scratch)
    scatter = (scratch @ scratch.T - np.outer(sums, sums / len(sample)))[predictors]
    coefficients = np.zeros((len(own), len(design)))
    coefficients[:, predictors] = np.linalg.solve(
        scatter[:, predictors] + _RIDGE * np.eye(len(scatter)), scatter[:, own]
    ).T
    return coefficients


def _tied_groups(steps: Array) -> tuple[Array, Array]:
    """A stable order that puts equal columns of whole numbers together, and where each group starts."""
    size = steps.shape[1]
    bits = size.bit_length()
    if len(steps) == 1 and np.abs(steps).max() >= 2.0 ** (62 - bits):
        order = np.argsort(steps[0], kind="stable")
    else:
        # Sorting keys that end in their position is many times quicker than argsort.
        keys = steps[0].astype(np.int64)
        for row in steps[1:]:
            keys = keys * 0x2545F4914F6CDD1D + row.astype(np.int64)
        keys <<= bits
        keys |= np.arange(size)
        keys.sort()
        order = keys & ((1 << bits) - 1)
    ordered = steps.take(order, axis=1)
    return order, np.flatnonzero(np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)))


def _nearest_on_line(points: Array, queries: Array, count: int) -> Array:
    """The `count` nearest of some sorted points, nearest first, one rank to a row."""
    padded, order = np.concatenate([[-np.inf], points, [np.inf]]), np.argsort(queries)
    ordered = queries[order]
    below = np.searchsorted(points, ordered)
    found = np.empty((count, len(queries)), np.intp)
    for rank in range(count):
        above = below + (rank + 1)
        lower = ordered - padded.take(below) <= padded.take(above) - ordered
        found[rank, order] = above - 1 - lower * (rank + 1)
        below -= lower
    return found


def _nearest_in_space(points: Array, queries: Array, count: int) -> Array:
    index = build_index(Sites(points, np.ones(len(points), np.int32), np.zeros(len(points), np.int32), 1), count)
    cell, order = np.zeros(len(queries), np.int32), np.arange(len(queries), dtype=np.int32)
    (links,) = search_all([Job(index, queries, cell, order, Rule(count))], SERIAL)
    found = np.empty((len(queries), count), np.int64)
    first_units(*links, points, cell[:0], cell[:0], queries, np.empty(found.shape), found)
    return found.T


def _near(candidates: Array, queries: Array, generator: np.random.Generator) -> Array:
    """For each query, one of its DONORS nearest candidates at random, counting all that tie with the last."""
    steps = np.rint(candidates * _TIE_STEPS)
    order, starts = _tied_groups(steps)
    points, count = steps.take(order.take(starts), axis=1), min(DONORS, len(starts))
    if len(points) == 1:
        groups = _nearest_on_line(points[0], queries[0] * _TIE_STEPS, count)
    else:
        groups = _nearest_in_space(for_kernels(points.T / _TIE_STEPS), for_kernels(queries.T), count)
    ends, columns = np.append(starts[1:], len(order)).take(groups), np.arange(queries.shape[1])
    reached = ends - starts.take(groups)
    for rank in range(1, count):
        reached[rank] += reached[rank - 1]
    ranks = generator.integers(reached[(reached[:-1] < DONORS).sum(axis=0), columns])
    chosen = (reached <= ranks).sum(axis=0)
    return np.asarray(order[ends[chosen, columns] - (reached[chosen, columns] - ranks)])
