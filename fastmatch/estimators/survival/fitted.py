"""A time-to-event outcome on a design.

Each arm's curve is fitted with the design's weights. Every question about the curves is then turned into one value
for each unit, whose weighted mean in each arm is the answer: a *pseudo-value* for a risk or a restricted mean, and a
residual for a hazard ratio. The design's own estimator takes those values as an outcome, so its variances, corrections,
clusters and subgroups all apply unchanged.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.build import with_covariates
from fastmatch.data.cohort import Cohort
from fastmatch.data.dropped_outcomes import dropped_outcome_warnings
from fastmatch.data.groups import read_subgroups
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed, warn
from fastmatch.estimators.corrections.models import check_correction
from fastmatch.estimators.survival.arm_curves import ArmCurves
from fastmatch.estimators.survival.censoring import CensoringCurve
from fastmatch.estimators.survival.design_estimates import DesignEstimates
from fastmatch.estimators.survival.design_estimates import WeightedDesign as WeightedDesign
from fastmatch.estimators.survival.diagnostics import CurveDiagnostics, far_from_curves, out_of_range
from fastmatch.estimators.survival.events import Events, read_events
from fastmatch.estimators.survival.horizon_outcomes import curve_value, event_values, spread_of_time_lost
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.input_types import ColumnLike, ColumnsLike, Correction
from fastmatch.results.access import analysis_of, with_analysis
from fastmatch.results.effects import Effects
from fastmatch.results.record import as_diagnostic, without_repeats
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.answers import Question
from fastmatch.results.survival.curves import Curves
from fastmatch.results.survival.endpoint import RISK
from fastmatch.results.survival.result import Survival
from fastmatch.results.survival.sources import FollowUp
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.survival.steps import CAUSE, CENSORED, COMPETING, life_table
from fastmatch_kernels.threads import Workers

_UNITS_FOR_THREADS = 50_000  # with fewer, handing each curve to a thread costs more than it saves

_CENSORING_BY_ARM = Diagnostic(
    "censoring-by-arm", "Censoring may differ by arm, and is taken to be unrelated to risk within an arm."
)
_CORRECTED_OFF_CURVES = Diagnostic(
    "corrected-off-curves", "Each risk and mean has a correction of its own, so it can differ a little from the curves."
)
_ONLY_CURVES_CORRECTED = Diagnostic(
    "curves-disagree",
    "The curves are corrected, but this risk or mean is not, so the two disagree. Pass correction='auto' here, or "
    "correction=None to survival().",
)

_NOTES_ON_A_MODEL = ("linear-chosen", "boosted-chosen", "too-few-to-boost", "outcome-model")  # codes

_NamedCurves = dict[str, Curve]  # by their names in a message, such as "arm 'a'"


def fit_survival(
    design: WeightedDesign,
    time: ColumnLike,
    event: ColumnLike,
    cause: object,
    censored: object,
    covariates: ColumnsLike | None,
    clusters: ColumnLike | None,
    correction: Correction = "auto",
) -> Survival:
    """What `design.survival` gives. The `covariates` are those of censoring."""
    _check_correction(correction)
    codes = {"cause": cause, "censored": censored}
    recorded_options = {name: _as_python(code) for name, code in codes.items() if code is not None}
    with design.running.workers("Survival") as workers:
        events = read_events(design.cohort, time, event, cause, censored)
        if covariates is None:
            censoring_x = None
            note = _CENSORING_BY_ARM
        else:
            outcome_columns = [name for name in (time, event) if isinstance(name, str)]
            censoring_x, names = _censoring_matrix(design.cohort, covariates, outcome_columns, workers)
            recorded_options["censoring_covariates"] = names
            text = f"Censoring is modelled in each arm on {', '.join(names)}, and events are weighted by it."
            note = Diagnostic("censoring-modelled", text)
        dropped_warnings = dropped_outcome_warnings(design.cohort, event, clusters)
        source = FittedSource(
            replace(design, warnings=(*design.warnings, *dropped_warnings)),
            events._replace(notes=(*events.notes, note)),
            censoring_x=censoring_x,
            clusters=clusters,
            correction=correction,
            recorded_options=recorded_options,
            workers=workers,
        )
    warnings = [*source.eventless_warnings(), *dropped_warnings]
    if clusters is not None or not (correction is None or source.arm_curves.is_automatic):
        # Estimates are made now, so that what is wrong with these options is said here and not when the result prints.
        warnings += source.arm_curves.warnings()
    warn(*warnings)
    follow_up = FollowUp(events.endpoint, design.cohort.arms, source.status_counts, (*design.warnings, *warnings))
    return Survival(follow_up, source)


def _check_correction(correction: object) -> None:
    check_correction(correction)
    if isinstance(correction, str) and correction in ("logistic", "poisson"):
        raise InputError(
            f"correction={correction!r} does not apply: censored times become pseudo-values, which are neither "
            "0 and 1 nor counts. Use 'auto', 'linear', 'quadratic', 'boosted' or None."
        )


def _as_python(code: object) -> object:
    return code.item() if isinstance(code, np.generic) else code


def _censoring_matrix(
    cohort: Cohort, covariates: ColumnsLike, outcome_columns: Sequence[str], workers: Workers
) -> tuple[Array, list[str]]:
    """The censoring covariates in memory, as units × columns, and their names or their formula."""
    censoring = with_covariates(cohort, covariates, "censoring_covariates", workers, outcome_columns)
    for name in outcome_columns:
        if name in censoring.covariates:
            raise InputError(f"{name!r} is part of the outcome, so leave it out of censoring_covariates.")
    x = np.empty((censoring.rows.size, censoring.rows.width))
    censoring.rows.run(workers, _copy_block, (), (x,))
    return x, [censoring.formula] if censoring.formula else list(censoring.covariates)


def _copy_block(x: Array, out: Array) -> None:
    out[...] = x


class FittedSource:
    """The SurvivalSource that has the rows. It fits each arm's curve at once, and the rest when it is asked."""

    reads_columns: ClassVar[bool] = True

    def __init__(
        self,
        design: WeightedDesign,
        events: Events,
        *,
        censoring_x: Array | None,
        clusters: ColumnLike | None,
        correction: Correction,
        recorded_options: dict[str, object],
        workers: Workers,
    ) -> None:
        self._design = design
        self._arms = design.cohort.arms
        self._endpoint = events.endpoint
        self._censoring_x = censoring_x
        self._recorded_options = recorded_options  # added to the options of every result
        self._use_threads = len(design.weights) > _UNITS_FOR_THREADS
        # The times are read again later, by when the caller may have changed their array.
        self._events = events._replace(time=events.time.copy())
        self._estimates = DesignEstimates(design, clusters)

        self._arm_curves = self._fit_arm_curves(events.status, workers)
        self.arm_curves = ArmCurves(
            list(self._arm_curves.values()),
            self._arms,
            self._endpoint,
            self._estimates,
            correction,
            self._fit_competing_curves,
        )
        # A correction that was chosen for the curves is the default of risks and means too.
        self._default_options = {} if self.arm_curves.is_automatic else {"correction": correction}
        self.status_counts = np.array([curve.status_counts() for curve in self._arm_curves.values()])
        event_counts = zip(self._arms, self.status_counts[:, CAUSE], strict=True)
        self._eventless_arms = [arm for arm, count in event_counts if count == 0]

    def eventless_warnings(self) -> list[Diagnostic]:
        if not self._eventless_arms:
            return []
        text = (
            f"There is no event ({self._endpoint.event}) among the units that have weight in the arms "
            f"{listed(self._eventless_arms)}. Their curves are flat, and their bands have no width."
        )
        return [Diagnostic("arm-without-events", text)]

    def curves(self) -> Curves:
        """Each arm's curve, with the design's standard errors."""
        with np.errstate(all="ignore"):
            curves = self.arm_curves.with_bands()
            warnings = self.eventless_warnings() + self._warnings_of_whole_curves()
        record = self._described(
            curves.record,
            outcome=self._endpoint.event,
            outcome_kind="real",
            notes=self.arm_curves.notes(),
            warnings=warnings,
        )
        return curves._replace(record=record)

    def log_hazards(self, ties: str) -> Effects:
        """Each arm's log hazard in the marginal Cox model, up to a constant."""
        with np.errstate(all="ignore"):
            fitted = self.arm_curves.log_hazards(ties)
            warnings = self._warnings_of_whole_curves()
        # The model behind the variances is not the one that corrects the curves, so what is said of it is left out.
        notes = [note for note in analysis_of(fitted).notes if as_diagnostic(note).code not in _NOTES_ON_A_MODEL]
        return self._described(
            with_analysis(fitted, notes=tuple(notes)),
            outcome=f"log hazard of {self._endpoint.event}",
            outcome_kind="real",
            notes=self.arm_curves.notes(),
            warnings=warnings,
        )

    def effects(self, question: Question) -> Effects | Subgroups:
        """The effects on a risk or a restricted mean."""
        options = {**self._default_options, **question.options}
        _check_correction(options.get("correction"))
        with self._design.running.workers("Survival") as workers:
            level_curves = self._fit_level_curves(options["by"], workers) if "by" in options else {}
            pseudo_values = self._pseudo_values(question, [self._arm_curves, *level_curves.values()], workers)
        outcome = self._endpoint.outcome_name(question.quantity, question.horizon)
        estimate = self._estimates.of_risks if question.quantity == RISK else self._estimates.of_values
        result = estimate(outcome, pseudo_values, options)
        if isinstance(result, Effects):
            return self._checked_answer(self._compared_with_curves(result, question), question, self._arm_curves, [])

        text = f"Each level of {result.by} has its own curves, so censoring may differ by level too."
        notes = [Diagnostic("censoring-by-subgroup", text)]
        by_level = {
            level: self._checked_answer(effects, question, level_curves[level], notes)
            for level, effects in result.items()
        }
        overall = self._checked_answer(
            self._compared_with_curves(result.overall, question), question, self._arm_curves, notes
        )
        return replace(result, effects=by_level, overall=overall)

    def _warnings_of_whole_curves(self) -> list[Diagnostic]:
        """Those that the curves and the hazard ratios share. An arm without any event has a warning of its own."""
        with_events = {name: curve for name, curve in self._arm_curves.items() if curve.incidence[-1] > 0}
        few_events = CurveDiagnostics(with_events, self._endpoint).few_events()
        censoring = CurveDiagnostics(self._arm_curves, self._endpoint).unreliable_censoring()
        return self.arm_curves.warnings() + few_events + censoring

    def _fit_arm_curves(self, status: Array, workers: Workers) -> _NamedCurves:
        return self._fit_curves(self._design.cohort.arm, status, [f"arm {arm!r}" for arm in self._arms], workers)

    def _fit_competing_curves(self) -> list[Curve]:
        """The arms' curves with the cause and the competing events changing places."""
        status = self._events.status
        swapped = np.select([status == CAUSE, status == COMPETING], [COMPETING, CAUSE], CENSORED)
        with self._design.running.workers("Survival") as workers:
            return list(self._fit_arm_curves(swapped, workers).values())

    def _fit_curves(self, group_of_unit: Array, status: Array, names: Sequence[str], workers: Workers) -> _NamedCurves:
        """The curve of each named group that has any weight."""
        order, starts = group_rows(group_of_unit, len(names))

        def fit(group: int) -> Curve | None:
            rows = order[starts[group] : starts[group + 1]]
            table = life_table(rows, self._events.time, status, self._design.weights)
            if len(rows) == 0 or table.at_risk[0] == 0:
                return None
            with np.errstate(all="ignore"):  # each thread has its own setting
                if self._censoring_x is None:
                    return Curve(table, self._events.precision)
                return CensoringCurve(table, self._censoring_x.take(table.rows, axis=0), self._events.precision)

        curves = workers.map(fit, range(len(names)), self._use_threads)
        return {name: curve for name, curve in zip(names, curves, strict=True) if curve is not None}

    def _fit_level_curves(self, by: ColumnLike, workers: Workers) -> dict[Label, _NamedCurves]:
        """Each level's own curves. A whole arm's would be wrong for a level that is censored at its own rate."""
        column, levels, level_of_unit = read_subgroups(self._design.cohort, by)
        names = {level: [f"arm {arm!r} where {column} = {level}" for arm in self._arms] for level in levels}
        group_of_unit = level_of_unit * len(self._arms) + self._design.cohort.arm
        all_names = [name for level in levels for name in names[level]]
        curves = self._fit_curves(group_of_unit, self._events.status, all_names, workers)
        return {level: {name: curves[name] for name in names[level] if name in curves} for level in levels}

    def _pseudo_values(self, question: Question, curve_sets: Sequence[_NamedCurves], workers: Workers) -> Array:
        """Each unit's pseudo-value, from the last of the curves that holds it: its level's, or else its arm's."""
        values = np.empty(len(self._design.weights))

        def fill(curve: Curve) -> None:
            curve.fill_pseudo_values(event_values(curve, question), values)

        for curves in curve_sets:
            CurveDiagnostics(curves, self._endpoint, question.horizon).check_follow_up()
            workers.map(fill, list(curves.values()), self._use_threads)
        if question.quantity != RISK and not self._endpoint.competing:
            np.subtract(question.horizon, values, out=values)  # from the time lost to the time free of the event
        return values

    def _compared_with_curves(self, effects: Effects, question: Question) -> Effects:
        """The effects over all the targets, with a warning if they or the curves are corrected and that parts them."""
        analysis = analysis_of(effects)
        if analysis.options.get("correction") is None:
            warnings = [_ONLY_CURVES_CORRECTED] if self.arm_curves.is_corrected else []
        else:
            values = np.array([curve_value(curve, question) for curve in self._arm_curves.values()])
            if question.quantity != RISK and not self._endpoint.competing:
                values = question.horizon - values
            warnings = far_from_curves(effects, values)
            if warnings and self.arm_curves.is_corrected:  # in this order, since the curves' check costs estimates
                warnings = []
        return with_analysis(effects, warnings=(*analysis.warnings, *warnings))

    def _checked_answer(
        self, effects: Effects, question: Question, curves: _NamedCurves, notes: list[Diagnostic]
    ) -> Effects:
        """The effects on a risk or a mean, with the warnings of the curves that they came from."""
        is_risk = question.quantity == RISK
        checks = CurveDiagnostics(curves, self._endpoint, question.horizon)
        with np.errstate(all="ignore"):
            # A risk of few events gets intervals for small counts from the estimator, and so needs no warning.
            warnings = checks.few_at_risk() + ([] if is_risk else checks.few_events()) + checks.unreliable_censoring()
            spread = None if is_risk else spread_of_time_lost(curves.values(), question)
        warnings += out_of_range(effects, ceiling=1.0 if is_risk else question.horizon)
        analysis = analysis_of(effects)
        if analysis.options.get("correction") is not None:
            notes = [*notes, _CORRECTED_OFF_CURVES]
        if is_risk and len(curves) == len(self._arms):
            events = tuple(curve.status_counts(question.horizon)[CAUSE] for curve in curves.values())
            effects = with_analysis(effects, events=events)
        elif not is_risk:
            effects = with_analysis(effects, events=None, effective_trials=None)
        return self._described(
            effects,
            outcome=analysis.outcome,
            outcome_kind="binary" if is_risk else "nonnegative",
            outcome_spread=spread,
            notes=notes,
            warnings=warnings,
        )

    def _described(
        self,
        effects: Effects,
        *,
        outcome: str,
        outcome_kind: str,
        outcome_spread: float | None = None,
        notes: Sequence[Diagnostic] = (),
        warnings: Sequence[Diagnostic],
    ) -> Effects:
        """The effects with a record of the time-to-event outcome, in place of the values that the estimator saw."""
        analysis = analysis_of(effects)
        return with_analysis(
            effects,
            outcome=outcome,
            outcome_kind=outcome_kind,
            outcome_spread=outcome_spread,
            rank_sums=None,  # the ranks of pseudo-values are not those of an outcome
            options=analysis.options | self._recorded_options,
            notes=(*analysis.notes, *self._events.notes, *notes),
            warnings=without_repeats([*analysis.warnings, *self._design.warnings, *warnings]),
        )
