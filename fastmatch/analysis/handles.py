"""The designs that users hold: a match, or a set of weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

from fastmatch.arrays import Array, Label, frozen
from fastmatch.design.balance import Balance, measure_balance
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.pairs import list_pairs
from fastmatch.design.weights import Weights
from fastmatch.errors import warn
from fastmatch.estimators.matched import Estimator, MatchedOutcome
from fastmatch.estimators.weighted import WeightedOutcome
from fastmatch.results.effects import Effects
from fastmatch.running import Running

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class _Design:
    _core: Matches | Weights
    _running: Running

    @property
    def arms(self) -> tuple[Label, ...]:
        return self._core.scored.cohort.arms

    @property
    def reference(self) -> Label | None:
        """The arm whose units the effects describe, or None for the whole cohort."""
        return self._core.scored.reference_label

    def _by_input_row(self, values: Array, fill: Any) -> Array:
        return frozen(self._core.scored.cohort.to_input_rows(values, fill).view())

    @property
    def scores(self) -> Array:
        """Each input row's probability of each arm; NaN for a row that was dropped before the scores were fitted."""
        return self._by_input_row(self._core.scored.probabilities, float("nan"))

    @property
    def weights(self) -> Array:
        """Each input row's weight in its arm's mean; zero for a dropped row."""
        return self._by_input_row(self._core.weights, 0)

    def balance(self) -> Balance:
        """Standardised differences between the arms, before and after."""
        with self._running.workers("Balance") as workers:
            return measure_balance(self._core.scored, self._core.weights, self._core.target_count, workers)

    def plot_overlap(self) -> Any:
        """Each score's distribution in each arm. Returns an array of matplotlib axes."""
        from fastmatch.display.plots import overlap_plot

        scored = self._core.scored
        return overlap_plot(self.arms, scored.cohort.arm, scored.probabilities)

    def report(self, effects: Effects, *, source: str | None = None, command: Sequence[str] | None = None) -> str:
        """One self-contained HTML page with these effects and this design's balance and overlap.

        Args:
            effects: a result of this design. For pooled effects, use the design of the first imputed table.
            source: the name of the data, to be shown.
            command: the words of a command that repeats the analysis, to be shown.
        """
        from fastmatch.report.page import render_report

        return render_report(effects, self, source or "", command or ())

    def _announce(self, effects: Effects) -> Effects:
        warn(*(message for message in effects.warnings if message not in self._core.warnings))
        return effects

    def __repr__(self) -> str:
        core, cohort = self._core, self._core.scored.cohort
        sizes = ", ".join(f"{arm}: {size:,.0f}" for arm, size in zip(self.arms, cohort.moments.sizes, strict=True))
        whom = "the whole cohort (ATE)" if core.scored.reference is None else f"arm {self.reference} (ATT)"
        how, dropped, notes = "Inverse probability weights", cohort.dropped, []
        if isinstance(core, Matches):
            how = f"Matching by {core.settings.method}, m = {core.settings.matches},"
            dropped, notes = core.dropped, list(core.notes)
        lines = [f"{how} for {whom}", f"Arms of {cohort.treatment}: {sizes}", f"Targets: {core.target_count:,}"]
        lines += [f"Dropped {units:,}: {reason}." for reason, units in dropped.items()]
        lines += ["Effects will describe the units that were kept."] if dropped else []
        return "\n".join([*lines, *notes, *(f"Warning: {message}" for message in core.warnings)])

    def _repr_html_(self) -> str:
        return "<div>" + "".join(f"<p>{escape(line)}</p>" for line in repr(self).splitlines()) + "</div>"


@dataclass(frozen=True, repr=False, eq=False)
class Matching(_Design):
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
class Weighting(_Design):
    """Inverse probability weights, made by `fastmatch.weight`."""

    _core: Weights

    def estimate(self, outcome: Any, correction: str | None = None) -> Effects:
        """The effects on one outcome: by weighting alone, or with a correction, doubly robust."""
        with self._running.workers("Estimating") as workers:
            values = self._core.scored.cohort.outcome(outcome, workers)
            effects = WeightedOutcome(self._core, values, workers).effects(correction)
        return self._announce(effects)
