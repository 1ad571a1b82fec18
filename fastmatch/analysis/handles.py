"""The designs that users hold: a match, or a set of weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fastmatch.analysis.base import BaseDesign
from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.pairs import list_pairs, list_sets
from fastmatch.design.weights import Weights
from fastmatch.estimators.matched import Estimator, MatchedOutcome
from fastmatch.estimators.weighted import WeightedOutcome
from fastmatch.results.effects import Effects

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Matching(BaseDesign):
    """A match, made by `fastmatch.match`. Arrays follow the input's row order, dropped rows included."""

    _core: Matches

    @cached_property
    def _counts(self) -> Array:
        return self._core.match_counts()

    @property
    def counts(self) -> Array:
        """ψ: for each input row and arm, the targets of that arm that the row serves, itself excluded."""
        return self._by_input_row(self._counts, 0)

    @property
    def retained(self) -> Array:
        """A mask of the input rows that are targets and were kept."""
        return self._by_input_row(self._core.retained, False)

    def pairs(self) -> "pd.DataFrame":
        """One row for each target, arm and donor. In its own arm a target is its own donor."""
        with self._running.workers("Listing pairs"):
            return list_pairs(self._core)

    def sets(self) -> "pd.DataFrame":
        """For replace=False: one row for each matched unit, with its set and arm. Each set's target comes first."""
        return list_sets(self._core)

    def estimate(
        self,
        outcome: Any,
        *,
        correction: str | None = "linear",
        variance: str = "joint",
        variance_matches: int | None = None,
        residuals: bool | None = None,
    ) -> Effects:
        """The effects on one outcome.

        Args:
            outcome: a column of the table that was matched, or one value for each of its rows.
            correction: None, "linear", "quadratic", "logistic" or "poisson".
            variance: "joint", "published" or "randomization".
            variance_matches: J, the neighbours behind each σ². By default 4, or 1 for the published variance.
            residuals: whether σ² comes from regression residuals; None leaves it to the variance.
        """
        estimator = Estimator(correction, variance, variance_matches, residuals).checked()
        with self._running.workers("Estimating") as workers:
            values = self._core.scored.cohort.outcome(outcome, workers)
            effects = MatchedOutcome(self._core, values, workers).effects(estimator)
        return self._announce(effects)


@dataclass(frozen=True, repr=False, eq=False)
class Weighting(BaseDesign):
    """Inverse probability weights, made by `fastmatch.weight`."""

    _core: Weights

    def estimate(self, outcome: Any, correction: str | None = None) -> Effects:
        """The effects on one outcome: by weighting alone, or with a correction, doubly robust."""
        with self._running.workers("Estimating") as workers:
            values = self._core.scored.cohort.outcome(outcome, workers)
            effects = WeightedOutcome(self._core, values, workers).effects(correction)
        return self._announce(effects)
