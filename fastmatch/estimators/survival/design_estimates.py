"""The design's own estimator, applied to values that stand in for a time to an event."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import cast

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import read_clusters
from fastmatch.data.outcome import read_outcome
from fastmatch.data.tables.columns import Column
from fastmatch.input_types import ColumnLike, Correction
from fastmatch.results.access import with_analysis
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.running import RunOptions

_WORKING_OUTCOME = "survival values"  # the outcome's name in estimates that the user never asked for
# What the estimator says of such values would mislead. The curves have their own checks of these things.
_CODES_ABOUT_THE_VALUES = ("constant-outcome", "uncorrected-bias", "correction-set-aside", "small-counts")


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
        return _as_working(self.of_values(_WORKING_OUTCOME, values, {"correction": correction}))

    def working_risks(self, values: Array, correction: Correction = None) -> Effects:
        """The arms' risks at a time that the user did not ask for."""
        return _as_working(self.of_risks(_WORKING_OUTCOME, values, {"correction": correction}))

    def is_biased(self, values: Array) -> bool:
        """Whether the estimator's check finds that the imbalance biases the arms' uncorrected means of these values."""
        effects = self.of_values(_WORKING_OUTCOME, values, {"correction": None})
        return any(warning.code == "uncorrected-bias" for warning in effects.warnings)

    def _estimate(self, outcome: object, options: Mapping[str, object]) -> Effects | Subgroups:
        return cast(Effects | Subgroups, self._design.estimate(outcome, **{**self._shared_options, **options}))

    def _as_column(self, name: str, values: Array) -> Column:
        return Column(name, self._design.cohort.to_input_rows(values, 0))


def _as_working(result: Effects | Subgroups) -> Effects:
    effects = cast(Effects, result)
    kept = tuple(warning for warning in effects.warnings if warning.code not in _CODES_ABOUT_THE_VALUES)
    return with_analysis(effects, warnings=kept)
