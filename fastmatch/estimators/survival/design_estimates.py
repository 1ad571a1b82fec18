"""The design's own estimator, applied to values that stand in for a time to an event."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import cast

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import read_clusters
from fastmatch.data.outcome import read_outcome
from fastmatch.data.tables.columns import Column
from fastmatch.diagnostics import Diagnostic
from fastmatch.input_types import ColumnLike, Correction
from fastmatch.results.access import analysis_of, with_analysis
from fastmatch.results.effects import Effects
from fastmatch.results.record import as_diagnostics
from fastmatch.results.subgroups import Subgroups
from fastmatch.running import RunOptions

_WORKING_OUTCOME = "survival values"  # the outcome's name in estimates that the user never asked for
# What the estimator says of such values would mislead. The curves have their own checks of these things.
_CODES_ABOUT_THE_VALUES = ("constant-outcome", "uncorrected-bias", "correction-set-aside", "small-counts", "few-events")


@dataclass(frozen=True)
class WeightedDesign:
    """What survival needs of a design."""

    cohort: Cohort
    weights: Array  # each unit's weight in its arm
    warnings: tuple[str, ...]  # those that the design has already raised
    estimate: Callable[..., object]  # the design's own, of one outcome, but raising no warning
    running: RunOptions


class DesignEstimates:
    """Estimates on one design, with the clusters that every result of one `Survival` shares."""

    def __init__(self, design: WeightedDesign, clusters: ColumnLike | None) -> None:
        self._design = design
        self._shared_options: dict[str, object] = {}
        if clusters is not None:
            # They are read now, since the user may edit the column before the bands are asked for.
            groups = read_clusters(design.cohort, clusters)
            self._shared_options["clusters"] = self._as_column(groups.name, groups.code.copy())

    def of_values(self, name: str, values: Array, options: Mapping[str, object]) -> Effects | Subgroups:
        """The design's estimate, with one value for each unit as the outcome."""
        return self._estimate(self._as_column(name, values), options)

    def of_risks(self, name: str, values: Array, options: Mapping[str, object]) -> Effects | Subgroups:
        """The same for the pseudo-values of a risk, which the estimator treats as it does events that are counted."""
        return self._estimate(replace(read_outcome(name, values), stands_for_events=True), options)

    def working_means(self, values: Array, correction: Correction = None) -> Effects:
        """The arms' means of values that serve a band or a hazard ratio."""
        return _as_working(self._of_working_values(values, correction))

    def working_risks(self, values: Array, correction: Correction = None) -> Effects:
        """The arms' risks at a time that the user did not ask for."""
        return _as_working(self.of_risks(_WORKING_OUTCOME, values, {"correction": correction}))

    def is_biased(self, values: Array) -> bool:
        """Whether the estimator's check finds that the imbalance biases the arms' uncorrected means of these values."""
        effects = self._of_working_values(values, None)
        return any(warning.code == "uncorrected-bias" for warning in effects.warnings)

    def _of_working_values(self, values: Array, correction: Correction) -> Effects | Subgroups:
        # Before any censoring they happen to be 0 and 1, which must not change how their variance is found.
        outcome = replace(read_outcome(_WORKING_OUTCOME, values), kind="real")
        return self._estimate(outcome, {"correction": correction})

    def _estimate(self, outcome: object, options: Mapping[str, object]) -> Effects | Subgroups:
        return cast(Effects | Subgroups, self._design.estimate(outcome, **{**self._shared_options, **options}))

    def _as_column(self, name: str, values: Array) -> Column:
        return Column(name, self._design.cohort.to_input_rows(values, 0))


def _as_working(result: Effects | Subgroups) -> Effects:
    effects = cast(Effects, result)
    analysis = analysis_of(effects)

    def kept(messages: Iterable[str]) -> tuple[Diagnostic, ...]:
        return tuple(message for message in as_diagnostics(messages) if message.code not in _CODES_ABOUT_THE_VALUES)

    return with_analysis(
        effects, notes=kept(analysis.notes), warnings=kept(analysis.warnings), events=None, effective_trials=None
    )
