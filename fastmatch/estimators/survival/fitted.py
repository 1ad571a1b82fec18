"""A time-to-event outcome on a design: turns each question into one value for each unit, for the design's estimator."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.build import with_covariates
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import read_subgroups
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.table import is_name
from fastmatch.diagnostics import Diagnostic, code_of, has_code
from fastmatch.errors import InputError, NeedsCorrection, listed, warn
from fastmatch.estimators.survival.bands import trace_curves
from fastmatch.estimators.survival.censoring import CensoringCurve
from fastmatch.estimators.survival.cox import log_hazards
from fastmatch.estimators.survival.diagnostics import CurveDiagnostics, out_of_range
from fastmatch.estimators.survival.events import Events, read_events
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.answers import Question
from fastmatch.results.survival.curves import Curves
from fastmatch.results.survival.endpoint import RISK
from fastmatch.results.survival.result import Survival
from fastmatch.results.survival.sources import FollowUp
from fastmatch.running import RunOptions
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.survival.steps import CAUSE, TIE, life_table
from fastmatch_kernels.threads import Workers

_LARGE = 50_000  # units, from which threads pay
_INNER = "survival values"  # the outcome's name in estimates of which only the covariance is used
_ABOUT_THE_VALUES = ("constant-outcome", "uncorrected-bias")  # codes of warnings


@dataclass(frozen=True)
class Host:
    """What survival needs of a design."""

    cohort: Cohort
    weights: Array
    warnings: tuple[str, ...]
    estimate: Callable[..., Any]  # the design's own, which raises no warning
    running: RunOptions


def fit_survival(
    host: Host, time: Any, event: Any, cause: Any, censored: Any, covariates: Any, clusters: Any
) -> Survival:
    cohort, x, notes = host.cohort, None, []
    options = {name: _plain(code) for name, code in (("cause", cause), ("censored", censored)) if code is not None}
    with host.running.workers("Survival") as workers:
        events = read_events(cohort, time, event, cause, censored)
        if covariates is None:
            notes.append("Censoring may differ by arm, and is taken to be unrelated to risk within an arm.")
        else:
            outcome = [name for name in (time, event) if isinstance(name, str)]
            x, names = _censoring_matrix(cohort, covariates, outcome, workers)
            options["censoring_covariates"] = names
            notes.append(f"Censoring is modelled in each arm on {', '.join(names)}, and events are weighted by it.")
        shared = {} if clusters is None else {"clusters": clusters if is_name(clusters) else copy.deepcopy(clusters)}
        fitted = Fitted(host, events._replace(notes=(*events.notes, *notes)), x, shared, options, workers)
    # With clusters, one estimate now, so that what is wrong with them is said here and not when the result prints.
    warnings = fitted.warnings + (fitted.bias_warnings if shared else [])
    warn(*warnings)
    about = FollowUp(events.endpoint, cohort.arms, fitted.counts, (*host.warnings, *warnings))
    return Survival(about, fitted)


def _plain(code: Any) -> Any:
    return code.item() if isinstance(code, np.generic) else code


def _copy_block(x: Array, out: Array) -> None:
    out[...] = x


def _censoring_matrix(cohort: Cohort, given: Any, outcome: list[str], workers: Workers) -> tuple[Array, list[str]]:
    other = with_covariates(cohort, given, "censoring_covariates", workers, outcome)
    for name in set(outcome) & set(other.covariates):
        raise InputError(f"{name!r} is part of the outcome, so leave it out of censoring_covariates.")
    x = np.empty((other.rows.size, other.rows.width))
    other.rows.run(workers, _copy_block, (), (x,))
    return x, [other.formula] if other.formula else list(other.covariates)


class Fitted:
    def __init__(
        self, host: Host, events: Events, x: Array | None, shared: dict[str, Any], options: dict[str, Any],
        workers: Workers,
    ) -> None:  # fmt: skip
        # A copy, since subgroups sort the times again after the caller may have changed them.
        self._host, self._events, self._x = host, events._replace(time=events.time.copy()), x
        self._shared, self._options, self._endpoint = shared, options, events.endpoint
        self._arms, self._large = host.cohort.arms, len(host.weights) > _LARGE
        self._curves = self._fit(host.cohort.arm, [f"arm {arm!r}" for arm in self._arms], workers)
        self.counts = np.array([curve.counts() for curve in self._curves.values()])
        self._eventless = [arm for arm, own in zip(self._arms, self.counts, strict=True) if not own[CAUSE]]
        self.warnings = [
            f"There is no event ({self._endpoint.event}) among the units that have weight in the arms "
            f"{listed(self._eventless)}. Their curves are flat, and their bands have no width."
        ] * bool(self._eventless)

    def _fit(self, group: Array, names: list[str], workers: Workers) -> dict[str, Curve]:
        """The curves of the groups that have weight."""
        order, starts = group_rows(group, len(names))

        def fit(at: int) -> Curve | None:
            rows = order[starts[at] : starts[at + 1]]
            table = life_table(rows, self._events.time, self._events.status, self._host.weights)
            if not table.at_risk[:1].any():
                return None
            with np.errstate(all="ignore"):  # each thread has its own setting
                return Curve(table) if self._x is None else CensoringCurve(table, self._x.take(table.rows, 0))

        curves = workers.map(fit, range(len(names)), self._large)
        return {name: curve for name, curve in zip(names, curves, strict=True) if curve is not None}

    def _estimate(self, name: str, values: Array, options: dict[str, Any]) -> Any:
        return self._host.estimate(Column(name, self._host.cohort.to_input_rows(values, 0)), **self._shared | options)

    def _described(self, effects: Effects, kind: str, notes: list[str], warnings: list[str], **changes: Any) -> Effects:
        own = replace(effects._analysis, outcome_spread=None, rank_sums=None)  # the values' are not the outcome's
        record = replace(
            own,
            options=own.options | self._options,
            outcome_kind=kind,
            notes=(*own.notes, *self._events.notes, *notes),
            warnings=(*own.warnings, *warnings),
            **changes,
        )
        return replace(effects, _analysis=record)

    def _weighted_means(self, values: Array) -> Effects:
        """For their covariance. What the estimator says of the values themselves would mislead."""
        effects: Effects = self._estimate(_INNER, values, {"correction": None})
        own = effects._analysis
        kept = tuple(message for message in own.warnings if code_of(message) not in _ABOUT_THE_VALUES)
        return replace(effects, _analysis=replace(own, warnings=kept))

    @cached_property
    def bias_warnings(self) -> list[str]:
        """The estimator's check of an uncorrected result, on the risks by the middle of each arm's events."""
        values = np.empty(len(self._host.weights))
        for curve in self._curves.values():
            curve.fill(np.ones(curve.incidence.searchsorted(curve.incidence[-1] * (0.5 - TIE)) + 1), values)
        try:
            warnings = self._estimate(_INNER, values, {"correction": None}).warnings
        except InputError as refusal:
            hint = " Curves take no correction, but risk() and restricted_mean() take clusters= themselves."
            raise InputError(f"{refusal}{hint * isinstance(refusal, NeedsCorrection)}") from None
        return [
            Diagnostic(
                "uncorrected-curves",
                "The imbalance that is left biases the curves and the hazard ratios, which take no correction. Improve the balance, or "
                "report risk() and restricted_mean() with correction='auto'.",
            )
        ] * has_code(warnings, "uncorrected-bias")

    def curves(self) -> Curves:
        with np.errstate(all="ignore"):
            traces = trace_curves(list(self._curves.values()), self._weighted_means)
            warnings = self.warnings + self.bias_warnings + CurveDiagnostics(self._curves, self._endpoint).censoring()
        record = self._described(traces.record, "real", [], warnings, outcome=self._endpoint.event)
        return traces._replace(record=record)

    def log_hazards(self, ties: str) -> Effects:
        event, cautions = self._endpoint.event, CurveDiagnostics(self._curves, self._endpoint)
        if self._eventless:
            raise InputError(
                f"The arms {listed(self._eventless)} have no event ({event}), so their hazard ratios are zero or "
                "infinite. Compare the arms by risk() or restricted_mean(), or leave those out."
            )
        with np.errstate(all="ignore"):
            fitted = log_hazards(list(self._curves.values()), ties, self._endpoint, self._weighted_means)
            warnings = self.bias_warnings + cautions.few_events() + cautions.censoring()
        return self._described(fitted, "real", [], warnings, outcome=f"log hazard of {event}")

    def effects(self, question: Question) -> Effects | Subgroups:
        quantity, horizon, options = question
        correction = options.get("correction")
        if isinstance(correction, str) and correction in ("logistic", "poisson"):
            raise InputError(
                f"correction={correction!r} does not apply: censored times become pseudo-values, which are neither "
                "0 and 1 nor counts. Use 'auto', 'linear', 'quadratic', 'boosted' or None."
            )
        values = np.empty(len(self._host.weights))
        with self._host.running.workers("Survival") as workers:
            levels = self._subgroups(options["by"], workers) if "by" in options else {}
            for curves in (self._curves, *levels.values()):  # a level's own values replace its arms'
                CurveDiagnostics(curves, self._endpoint, horizon).check_follow_up()
                workers.map(lambda own: own.fill(_worth(own, question), values), list(curves.values()), self._large)
            if quantity != RISK and not self._endpoint.competing:
                np.subtract(horizon, values, out=values)
        result: Effects | Subgroups = self._estimate(self._endpoint.outcome(quantity, horizon), values, options)
        if isinstance(result, Effects):
            return self._answer(result, question, self._curves, [])
        notes = [f"Each level of {result.by} has its own curves, so censoring may differ by level too."]
        effects = {level: self._answer(own, question, levels[level], notes) for level, own in result.items()}
        return replace(result, effects=effects, overall=self._answer(result.overall, question, self._curves, notes))

    def _answer(self, effects: Effects, question: Question, curves: dict[str, Curve], notes: list[str]) -> Effects:
        cautions, risk = CurveDiagnostics(curves, self._endpoint, question.horizon), question.quantity == RISK
        with np.errstate(all="ignore"):
            warnings = cautions.few_at_risk() + cautions.few_events() + cautions.censoring()
            spread = None if risk else _spread(curves, question)
        warnings += out_of_range(effects, 1.0 if risk else question.horizon)
        if effects.options.get("correction") is not None:
            notes = [*notes, "The correction moves risks and means off the curves. With correction=None they agree."]
        return self._described(effects, "binary" if risk else "nonnegative", notes, warnings, outcome_spread=spread)

    def _subgroups(self, by: Any, workers: Workers) -> dict[Label, dict[str, Curve]]:
        """Values from a whole arm's curve would be wrong for a level that is censored at its own rate."""
        name, levels, codes = read_subgroups(self._host.cohort, by)
        names = {level: [f"arm {arm!r} where {name} = {level}" for arm in self._arms] for level in levels}
        group = codes * len(self._arms) + self._host.cohort.arm
        curves = self._fit(group, [cell for cells in names.values() for cell in cells], workers)
        return {level: {cell: curves[cell] for cell in cells if cell in curves} for level, cells in names.items()}


def _worth(curve: Curve, question: Question) -> Array:
    """What an event adds at each step up to the horizon: one to a risk, and the time that it loses to a mean."""
    times = curve.table.times[: curve.steps_by(question.horizon)]
    return np.ones(len(times)) if question.quantity == RISK else np.maximum(question.horizon - times, 0)


def _spread(curves: dict[str, Curve], question: Question) -> float:
    """The standard deviation of the time lost, over the arms together."""
    moments = np.zeros(2)
    for curve in curves.values():
        share = _worth(curve, question) / question.horizon
        mass = share * np.diff(curve.incidence[: len(share)], prepend=0)
        moments += np.array([mass.sum(), (mass * share).sum()]) / len(curves)
    return question.horizon * float(np.sqrt(max(moments[1] - moments[0] ** 2, 0)))
