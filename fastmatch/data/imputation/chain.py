"""The chained equations of one arm, whose step is predictive mean matching on a bootstrap sample.

A *variable* is a column in use, and a *gap* is a missing cell of it. A variable enters the regressions as its
*features*: a number as one standardised feature, and categories as their indicators.

One *cycle* visits each incomplete variable in turn, and fills its gaps in three steps.

1. Draw a bootstrap sample of the rows in which the variable is observed.
2. In that sample, regress the variable's features on those of the other variables, and predict them for every row.
3. For each gap, find the rows of the sample whose predictions are nearest to its own. Draw one of these *donors*, and
   copy its observed value.

Rubin's rules need the imputations to vary as much as our ignorance of the model does. The bootstrap sees to that: both
the regression and the donors differ from one imputation to the next, as they would between two samples.

statsmodels' MICEData is not used, because it cannot take unordered categories, and returns to the same few donors when
predictions tie.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_CODES, Array, for_kernels
from fastmatch_kernels.rows.resampled import sample_gram
from fastmatch_kernels.search.index import Job, build_index, query_order, search_all
from fastmatch_kernels.search.links import Rule, Sites
from fastmatch_kernels.search.nearest import fill_nearest_rows
from fastmatch_kernels.search.ties import draw_from, nearest_on_line, tied_sets
from fastmatch_kernels.threads import SERIAL

# The donors that a gap draws from. Fewer would repeat the same values, and more would be less like the gap's row.
DONORS = 5
# More cycles let the chain forget more of its start, and cost time in proportion.
_CYCLES = 10
# The ridge penalty, where one row has a weight of 1. It makes constant and collinear predictors solvable, and is too
# small to shrink any other slope much.
_RIDGE = 0.01
# Predictions are rounded to this many steps in a standard deviation, so that rounding errors cannot break a tie.
_TIE_STEPS = 1e9


class Variable(NamedTuple):
    """A column in use, as codes of its distinct values."""

    codes: Array  # each row's position among the distinct values, or −1 for a gap
    numbers: Array | None  # the distinct values, or None if they are categories

    def within(self, rows: Array) -> "Variable":
        """The variable in these rows alone."""
        return Variable(self.codes[rows], self.numbers)

    def features(self) -> Array:
        """The variable as features × rows. Each feature is centred on its observed mean, and is zero in a gap."""
        observed = self.codes >= 0
        if self.numbers is None:
            levels = np.flatnonzero(np.bincount(self.codes[observed]))
            if len(levels) == 2:
                levels = levels[1:]  # one indicator says it all, and donors are then found by a sort
            features = (self.codes == levels[:, None]).astype(float)
        else:
            features = self.numbers[self.codes][None]
            # Subtracting an observed value makes a constant exactly zero, which subtracting its mean might not.
            features -= features[0, observed.argmax()]
            features /= features.std(where=observed) or 1.0
        return np.where(observed, features - features.mean(axis=1, where=observed, keepdims=True), 0.0)


class Chain:
    """What all the imputations of one arm share. A variable is known by its position among `variables`.

    Attributes:
        gaps: the rows in which each incomplete variable is missing. Variables are visited in this order, which puts
            those with the fewest gaps first.
        cycles: how many cycles one imputation takes.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        gaps = [np.flatnonzero(variable.codes < 0) for variable in variables]
        incomplete = [position for position, rows in enumerate(gaps) if len(rows)]
        incomplete.sort(key=lambda position: len(gaps[position]))
        self.gaps = {position: gaps[position] for position in incomplete}
        # With one incomplete variable, no draw depends on the one before.
        self.cycles = _CYCLES if len(incomplete) > 1 else 1
        self._observed_rows = {position: np.flatnonzero(variables[position].codes >= 0) for position in incomplete}
        blocks = [variable.features() for variable in variables]
        self._unfilled_features = np.vstack(blocks)
        self._variable_of_feature = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])

    def draw(self, generator: np.random.Generator, after_cycle: Callable[[], None]) -> dict[int, Array]:
        """One imputation: for each incomplete variable, the row that each of its gaps is copied from."""
        features = self._unfilled_features.copy()
        # The first cycle predicts only from what is complete or already filled. From an arbitrary start, collinear
        # variables that are missing together would keep confirming each other.
        is_predictor = ~np.isin(self._variable_of_feature, list(self.gaps))
        donor_rows = {}
        for _ in range(self.cycles):
            for position, gaps in self.gaps.items():
                responses = np.flatnonzero(self._variable_of_feature == position)
                observed = self._observed_rows[position]
                sample = observed.take(generator.integers(len(observed), size=len(observed)))

                is_predictor[responses] = False
                predictions = _ridge_slopes(features, sample, is_predictor, responses) @ features
                is_predictor[responses] = True

                chosen = draw_donors(predictions.take(sample, axis=1), predictions.take(gaps, axis=1), generator)
                donor_rows[position] = sample[chosen]
                for feature in responses:
                    features[feature, gaps] = features[feature].take(donor_rows[position])
            after_cycle()
        return donor_rows


def _ridge_slopes(features: Array, sample: Array, is_predictor: Array, responses: Array) -> Array:
    """The slopes of each response on the predictors in the rows of `sample`, as responses × features.

    With n rows f, the scatter about their mean is S = Σ ff′ − (Σ f)(Σ f)′ / n. The slopes b solve (Sₚₚ + λI) b = Sₚᵣ,
    where p picks the predictors and r the responses. Other features get a slope of zero. The intercept is left out,
    because it moves all predictions alike, and only their differences matter.
    """
    gram = sample_gram(features, sample)  # its first row and column are those of the intercept, and so hold Σ f
    means = gram[0, 1:] / len(sample)
    scatter = gram[1:, 1:] - gram[1:, :1] * means
    predictor_rows = scatter[is_predictor]
    penalised = predictor_rows[:, is_predictor] + _RIDGE * np.eye(len(predictor_rows))
    slopes = np.zeros((len(responses), len(features)))
    slopes[:, is_predictor] = np.linalg.solve(penalised, predictor_rows[:, responses]).T
    return slopes


def draw_donors(candidates: Array, gaps: Array, generator: np.random.Generator) -> Array:
    """For each gap, the position of one of its DONORS nearest candidates, counting all that tie with the last.

    Both arrays hold predictions, with a row for each feature. Candidates with the same predictions form a group. The
    DONORS nearest groups hold enough candidates, so only the groups are searched.
    """
    steps = for_kernels(candidates * _TIE_STEPS)
    groups = tied_sets(np.rint(steps, out=steps))
    count = min(DONORS, len(groups.points))
    if len(candidates) == 1:
        nearest = nearest_on_line(groups.points[:, 0], gaps[0] * _TIE_STEPS, count)
    else:
        nearest = _nearest_in_space(groups.points / _TIE_STEPS, for_kernels(gaps.T), count)
    return draw_from(groups, nearest, DONORS, generator)


def _nearest_in_space(points: Array, queries: Array, count: int) -> Array:
    """The positions of each query's `count` nearest points, the nearest first. Both have a row for each point."""
    query_sites = _single_sites(queries)
    index = build_index(_single_sites(points), count)
    job = Job(index, queries, query_sites.group, query_order(query_sites), Rule(count))
    (links,) = search_all([job], SERIAL)
    nearest = np.empty((len(queries), count), np.int64)
    distances = np.empty(nearest.shape)
    fill_nearest_rows(links.query, links.size, links.donor, points, NO_CODES, NO_CODES, queries, distances, nearest)
    return nearest


def _single_sites(points: Array) -> Sites:
    """The points as the search takes them: each stands for one unit, and all are in one group."""
    return Sites(points, np.ones(len(points), np.int32), np.zeros(len(points), np.int32), 1)
