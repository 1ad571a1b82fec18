"""A time-to-event outcome on a design: turns each question into one value for each unit, for the design's estimator."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.cohort.build import with_covariates
from fastmatch.cohort.cohort import Cohort
from fastmatch.errors import InputError, listed, warn
from fastmatch.results.effects import Effects
from fastmatch.running import Running
from fastmatch.survival.answers import About, Question, Result
from fastmatch.survival.bands import trace_curves
from fastmatch.survival.censoring import CensoringCurve
from fastmatch.survival.cox import log_hazards
from fastmatch.survival.endpoint import RISK
from fastmatch.survival.events import Events, read_events
from fastmatch.survival.product_limit import Curve
from fastmatch.survival.result import Survival
from fastmatch.survival.traces import Traces
from fastmatch.tables.columns import Column, as_codes
from fastmatch.tables.table import is_name
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.survival.steps import CAUSE, CENSORED, TIE, life_table
from fastmatch_kernels.threads import Workers

_LARGE = 50_000  # units, from which threads pay
_FEW_AT_RISK, _FEW_EVENTS = 10, 5
_INNER = "survival values"  # the outcome's name in estimates of which only the covariance is used


@dataclass(frozen=True)
class Host:
    """What survival needs of a design."""

    cohort: Cohort
    weights: Array
    warnings: tuple[str, ...]
    estimate: Callable[..., Any]  # the design's own, which raises no warning
    running: Running


def fit_survival(
    host: Host, time: Any, event: Any, cause: Any, censored: Any, covariates: Any, clusters: Any
) -> Survival:
    cohort, x, notes = host.cohort, None, []
    options = {name: _plain(code) for name, code in (("cause", cause), ("censored", censored)) if code is not None}
    with host.running.workers("Survival") as workers:
        events = read_events(cohort, time, event, cause, censored)
        if clusters is not None:
            cohort.column("clusters", clusters)
        if covariates is None:
            notes.append("Censoring may differ by arm, and is taken to be unrelated to risk within an arm.")
        else:
            x, names = _censoring_matrix(cohort, covariates, (time, event), workers)
            options["censoring_covariates"] = names
            notes.append(f"Censoring is modelled in each arm on {', '.join(names)}, and events are weighted by it.")
        shared = {} if clusters is None else {"clusters": clusters if is_name(clusters) else copy.deepcopy(clusters)}
        fitted = Fitted(host, events._replace(notes=(*events.notes, *notes)), x, shared, options, workers)
    warn(*fitted.warnings)
    about = About(events.endpoint, cohort.arms, fitted.counts, (*host.warnings, *fitted.warnings))
    return Survival(about, fitted)


def _plain(code: Any) -> Any:
    return code.item() if isinstance(code, np.generic) else code


def _copy_block(x: Array, out: Array) -> None:
    out[...] = x


def _censoring_matrix(
    cohort: Cohort, given: Any, outcome: tuple[Any, Any], workers: Workers
) -> tuple[Array, list[str]]:
    other = with_covariates(cohort, given, "censoring_covariates", workers)
    for name in outcome:
        if isinstance(name, str) and name in other.covariates:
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
        self.counts = np.array([_count(curve, len(curve.table.times)) for curve in self._curves.values()])
        self._eventless = [arm for arm, own in zip(self._arms, self.counts, strict=True) if not own[CAUSE]]
        self.warnings = [
            f"There is no event ({self._endpoint.event}) among the units that have weight in the arms "
            f"{listed(self._eventless)}. Their curves are flat, and their bands have no width."
        ] * bool(self._eventless)

    def _fit(self, group: Array, names: list[str], workers: Workers) -> dict[str, Curve]:
        order, starts = group_rows(group, len(names))

        def fit(at: int) -> Curve:
            rows = order[starts[at] : starts[at + 1]]
            table = life_table(rows, self._events.time, self._events.status, self._host.weights)
            if not table.at_risk[:1].any():
                raise InputError(f"No unit has weight in {names[at]}, so it has no curve. Merge small subgroups.")
            with np.errstate(all="ignore"):  # each thread has its own setting
                return Curve(table) if self._x is None else CensoringCurve(table, self._x.take(table.rows, 0))

        return dict(zip(names, workers.map(fit, range(len(names)), self._large), strict=True))

    def _estimate(self, name: str, values: Array, options: dict[str, Any]) -> Any:
        return self._host.estimate(Column(name, self._host.cohort.to_input_rows(values, 0)), **self._shared | options)

    def _described(self, effects: Effects, kind: str, notes: list[str], warnings: list[str], **changes: Any) -> Effects:
        own = replace(effects._analysis, outcome_spread=None)  # that of the values is not the outcome's
        record = replace(
            own,
            options=own.options | self._options,
            outcome_kind=kind,
            notes=(*own.notes, *self._events.notes, *notes),
            warnings=(*(message for message in own.warnings if _INNER not in message), *warnings),
            **changes,
        )
        return replace(effects, _analysis=record)

    def _uncorrected(self, values: Array) -> Effects:
        effects: Effects = self._estimate(_INNER, values, {"correction": None})
        return effects

    def traces(self) -> Traces:
        with np.errstate(all="ignore"):
            traces = trace_curves(list(self._curves.values()), self._uncorrected)
        warnings = self.warnings + self._doubts(self._curves, np.inf)
        return traces._replace(
            record=self._described(traces.record, "real", [], warnings, outcome=self._endpoint.event)
        )

    def log_hazards(self, ties: str) -> Effects:
        event = self._endpoint.event
        if self._eventless:
            raise InputError(
                f"The arms {listed(self._eventless)} have no event ({event}), so their hazard ratios are zero or "
                "infinite. Compare the arms by risk() or restricted_mean(), or leave those out."
            )
        with np.errstate(all="ignore"):
            fitted = log_hazards(list(self._curves.values()), ties, self._endpoint, self._uncorrected)
        warnings = self._few_events(self._curves, np.inf) + self._doubts(self._curves, np.inf)
        return self._described(fitted, "real", [], warnings, outcome=f"log hazard of {event}")

    def effects(self, question: Question) -> Result:
        quantity, horizon, options = question
        correction = options.get("correction")
        if isinstance(correction, str) and correction in ("logistic", "poisson"):
            raise InputError(
                f"correction={correction!r} does not apply: censored times become pseudo-values, which are neither "
                "0 and 1 nor counts. Use 'linear', 'quadratic', 'boosted' or None."
            )
        with self._host.running.workers("Survival") as workers:
            groups = {None: self._curves} if options.get("by") is None else self._subgroups(options["by"], workers)
            curves = {name: curve for own in groups.values() for name, curve in own.items()}
            self._check_follow_up(curves, horizon)
            values = np.empty(len(self._host.weights))

            workers.map(lambda curve: curve.fill(_worth(curve, question), values), list(curves.values()), self._large)
            if quantity != RISK and not self._endpoint.competing:
                np.subtract(horizon, values, out=values)
        result = self._estimate(self._endpoint.outcome(quantity, horizon), values, options)

        def described(effects: Effects, curves: dict[str, Curve], notes: list[str]) -> Effects:
            checks = (self._few_at_risk, self._few_events, self._doubts)
            warnings = [message for check in checks for message in check(curves, horizon)]
            warnings += self._out_of_range(effects, 1.0 if quantity == RISK else horizon)
            if effects.options.get("correction") is not None:
                notes = [
                    *notes,
                    "The correction moves risks and means off the curves. With correction=None they agree.",
                ]
            kind, spread = ("binary", None) if quantity == RISK else ("nonnegative", _spread(curves, question))
            return self._described(effects, kind, notes, warnings, outcome_spread=spread)

        if isinstance(result, Effects):
            return described(result, self._curves, [])
        notes = [f"Each level of {result.by} has its own curves, so censoring may differ by level too."]
        levels = {level: described(effects, groups[level], notes) for level, effects in result.items()}
        return replace(result, effects=levels, overall=described(result.overall, self._curves, notes))  # type: ignore[no-any-return]

    def _subgroups(self, by: Any, workers: Workers) -> dict[Label | None, dict[str, Curve]]:
        """Values from a whole arm's curve would be wrong for a level that is censored at its own rate."""
        column = self._host.cohort.column("by", by)
        codes, levels = as_codes(column)
        names = {level: [f"arm {arm!r} where {column.name} = {level}" for arm in self._arms] for level in levels}
        group = codes * len(self._arms) + self._host.cohort.arm
        curves = self._fit(group, [name for own in names.values() for name in own], workers)
        return {level: {name: curves[name] for name in own} for level, own in names.items()}

    def _check_follow_up(self, curves: dict[str, Curve], horizon: float) -> None:
        ends = {name: curve.end for name, curve in curves.items() if not curve.complete}
        if ends and horizon > min(ends.values()) * (1 + TIE):
            name, moment = min(ends, key=ends.__getitem__), self._endpoint.moment
            raise InputError(
                f"Follow-up in {name} ends at {moment(ends[name])}, so nothing is known of {moment(horizon)}. "
                "Choose a time no later than that end."
            )

    def _few_at_risk(self, curves: dict[str, Curve], horizon: float) -> list[str]:
        """Without censoring, that few are left is an outcome like any other."""
        left = {name: int(curve.units_at_risk(np.array([horizon]))[0]) for name, curve in curves.items()}
        few = [
            f"{units} in {name}"
            for name, units in left.items()
            if units < _FEW_AT_RISK and _count(curves[name], curves[name].steps_by(horizon))[CENSORED]
        ]
        moment = self._endpoint.moment(horizon)
        advice = "The estimate rests on them, and its interval may be too narrow. Choose an earlier time."
        return [f"Few units are still at risk at {moment}: {', '.join(few)}. {advice}"] * bool(few)

    def _few_events(self, curves: dict[str, Curve], horizon: float) -> list[str]:
        events = {name: _count(curve, curve.steps_by(horizon))[CAUSE] for name, curve in curves.items()}
        few = [f"{count} in {name}" for name, count in events.items() if count < _FEW_EVENTS]
        by = f" by {self._endpoint.moment(horizon)}" if horizon < np.inf else ""
        return [f"There are too few events{by} for the intervals to hold: {', '.join(few)}."] * bool(few)

    def _doubts(self, curves: dict[str, Curve], horizon: float) -> list[str]:
        doubts = [f"in {name} {doubt}" for name, curve in curves.items() if (doubt := curve.doubt(horizon))]
        by = f" by {self._endpoint.moment(horizon)}" if horizon < np.inf else ""
        return [
            f"The censoring weights are unreliable{by}: {'; '.join(doubts)}. Some units were almost sure to be "
            "censored, or the model is overfitted. Use an earlier time, or fewer censoring_covariates."
        ] * bool(doubts)

    def _out_of_range(self, effects: Effects, most: float) -> list[str]:
        outside = [
            arm for arm, mean in zip(self._arms, effects.means, strict=True) if abs(mean / most - 0.5) > 0.5 + TIE
        ]
        return [
            f"The estimates for the arms {listed(outside)} lie outside 0 to {most:g}, which no true value can. "
            "With correction=None they stay inside."
        ] * bool(outside)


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


def _count(curve: Curve, steps: Array | int) -> list[int]:
    """The units that have weight and leave within the first steps, by status."""
    units = slice(curve.table.step.searchsorted(np.int32(steps)))
    status, counted = curve.table.status[units], curve.counted[units]
    return [int(np.count_nonzero(counted & (status == own))) for own in range(3)]
