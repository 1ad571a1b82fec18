"""What every design shows of itself, with no outcome in sight."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from fastmatch.arrays import Array, Label, frozen
from fastmatch.design.balance import Balance, measure_balance
from fastmatch.design.matching.matches import Matches
from fastmatch.design.weights import Weights
from fastmatch.errors import warn
from fastmatch.results.effects import Effects
from fastmatch.running import Running


@dataclass(frozen=True, repr=False, eq=False)
class BaseDesign:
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
