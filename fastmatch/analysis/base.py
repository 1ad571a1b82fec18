"""What every design shows of itself, with no outcome in sight."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from fastmatch.analysis.matched_rows import matched_rows
from fastmatch.arrays import Array, Label, frozen
from fastmatch.design.balance import Balance, measure_balance
from fastmatch.design.matching.matches import Matches
from fastmatch.design.weights import Weights
from fastmatch.errors import InputError
from fastmatch.options import flag
from fastmatch.reporting.text import NOT_MATHS, printable
from fastmatch.running import RunOptions


@dataclass(frozen=True, repr=False, eq=False)
class BaseDesign:
    _core: Matches | Weights
    _running: RunOptions

    @property
    def _local(self) -> Matches | Weights:
        """The design with its scores and weights in this process."""
        return self._core

    @property
    def arms(self) -> tuple[Label, ...]:
        """The treatment's labels: sorted, or in a categorical's own order."""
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
        return self._by_input_row(self._local.scored.probabilities, float("nan"))

    @property
    def weights(self) -> Array:
        """Each input row's weight in its arm's mean; zero for a dropped row."""
        return self._by_input_row(self._local.weights, 0)

    def balance(self, *, extra: Any = None) -> Balance:
        """How alike the arms are, before and after.

        Args:
            extra: more columns to describe, which were not adjusted for, given as `covariates` are. A named
                column with gaps is described in the units that have a value.
        """
        core = self._local
        with self._running.workers("Balance") as workers:
            return measure_balance(core.scored, core.weights, core.target_count, workers, extra)

    def plot_overlap(self, *, after: bool = False, ax: Any = None) -> Any:
        """Each score's distribution in each arm. Returns an array of matplotlib axes, one for each score.

        Args:
            after: count each unit by its weight in the design. The arms should then look alike.
            ax: the axes to draw on.
        """
        from fastmatch.reporting.distribution_plots import overlap_plot

        scored = self._local.scored
        weights = self._local.weights if flag("after", after) else scored.cohort.sampling
        return overlap_plot(self.arms, scored.cohort.arm, scored.probabilities, ax, weights)

    def matched_data(self, *, prefix: str = "") -> Any:
        """Your own rows that have any weight, in their order and kind of table, with a `weight` column.

        The weights are those of `weights`, so an arm's weighted mean is its estimate without a correction. Standard
        errors that other tools compute from them do not allow for the fitted scores or for reused donors. A design
        of matched sets also adds `set`. A Dask table stays lazy. Without `data=`, the result is a pandas frame of the
        treatment and the encoded covariates, whose index tells the rows.

        Args:
            prefix: put before the names of the new columns. A column of yours is never overwritten.
        """
        if not isinstance(prefix, str):
            raise InputError(f"prefix must be text, such as 'match_'; got {prefix!r}.")
        added = {f"{prefix}weight": self.weights}
        if (set_of := getattr(self._core, "set_of", None)) is not None:
            added[f"{prefix}set"] = self._by_input_row(set_of, -1)
        with self._running.workers("Listing rows") as workers:
            return matched_rows(self._core.scored.cohort, self.weights > 0, added, workers)

    def report(
        self,
        effects: Any,
        *,
        source: str | None = None,
        command: Sequence[str] | None = None,
        baseline: Label | None = None,
        extra: Any = None,
    ) -> str:
        """One self-contained HTML page: the effects and E-values, with this design's Table 1, balance and overlap.

        Args:
            effects: what `estimate` returned: `Effects`, `Subgroups`, or a dict of either; or a `Survival`. For pooled
                effects, use the design of the first imputed table.
            source: the name of the data, to be shown.
            command: the words of a command that repeats the analysis, to be shown.
            baseline: the arm that each other is compared with, as in `Effects.summary`.
            extra: more columns for Table 1, as in `balance`.
        """
        from fastmatch.reporting.page import render_report

        return render_report(effects, self, source or "", command or (), baseline, extra)

    def __repr__(self) -> str:
        core, cohort = self._core, self._core.scored.cohort
        sizes = ", ".join(f"{arm}: {size:,.0f}" for arm, size in zip(self.arms, cohort.moments.sizes, strict=True))
        population = getattr(core, "population", core.scored.population)
        if core.scored.reference is None:
            whom = f"{population or 'the whole cohort'} (ATE)"
        else:
            whom = f"arm {self.reference} (ATT)" + (f", among {population}" if population else "")
        lines = [f"{core.described}, for {whom}", f"Arms of {cohort.treatment}: {sizes}"]
        lines += [f"Targets: {core.target_count:,}"]
        lines += [f"Sampling weights: {cohort.sampling_name}"] * (cohort.sampling is not None)
        lines += [f"Dropped {units:,}: {reason}." for reason, units in core.dropped.items()]
        lines += ["Effects will describe the units that were kept."] * bool(core.dropped)
        return "\n".join(map(printable, [*lines, *core.notes, *(f"Warning: {own}" for own in core.warnings)]))

    def _repr_html_(self) -> str:
        return (
            f'<div class="{NOT_MATHS}">'
            + "".join(f"<p>{escape(line)}</p>" for line in repr(self).splitlines())
            + "</div>"
        )
