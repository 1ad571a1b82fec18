"""The result of a time-to-event analysis."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from fastmatch.arrays import Label
from fastmatch.errors import InputError, warn
from fastmatch.options import choice, flag
from fastmatch.reporting.text import Summary
from fastmatch.results import contrasts, description
from fastmatch.results.codec.survival import StoredSurvival, read_survival, write_survival
from fastmatch.results.effects import Effects
from fastmatch.results.global_test import in_words
from fastmatch.results.record import Analysis
from fastmatch.results.rubin import Imputations
from fastmatch.results.simultaneous import checked_level
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.answers import Answer, Question
from fastmatch.results.survival.curves import Curves
from fastmatch.results.survival.endpoint import MEAN, RISK
from fastmatch.results.survival.overview import joined, named_part, overview
from fastmatch.results.survival.sources import TIE_RULES, FollowUp, PooledSource, StoredSource, SurvivalSource

if TYPE_CHECKING:
    import pandas as pd


class Survival:
    """Each arm's time to an event over the targets, made by `design.survival`.

    Stored or pickled, it keeps no rows. It keeps its curves, its hazard ratios, and each risk and restricted mean
    that was asked for with options given as names and numbers. Other risks and means are then refused.
    """

    def __init__(self, about: FollowUp, answers: SurvivalSource, asked: Sequence[Answer] = ()) -> None:
        self._about, self._answers, self._asked = about, answers, list(asked)
        self._hazards: dict[str, Effects] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.to_json(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Survival:
        return self  # nothing in it can be changed, and a copy by way of JSON would lose the rows

    def __copy__(self) -> Survival:
        return self

    @property
    def arms(self) -> tuple[Label, ...]:
        return self._about.arms

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the design, the curves, the hazard ratios and each kept risk or restricted mean warned of."""
        results = [self._curves.record, self._hazards_or_refusal("efron"), *(result for _, result in self._asked)]
        return tuple(dict.fromkeys(message for own in results if not isinstance(own, str) for message in own.warnings))

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's survival, or with `cause=` its cumulative incidence, with pointwise 95% bands.

        The columns are arm, time, estimate, std_error, lower, upper and at_risk (the units that have weight). An
        arm's rows are its event times, a few round times and the end of its follow-up. Of over 2,000 event times,
        enough are kept that the steps are never more than 0.0005 from the curve.
        """
        import pandas as pd

        tables = self._tables(0.95)
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "arm", pd.Index(self.arms).repeat(list(map(len, tables))))
        return table

    @overload
    def risk(self, at: Any, *, by: None = None, **options: Any) -> Effects: ...
    @overload
    def risk(self, at: Any, *, by: Any, **options: Any) -> Subgroups: ...
    def risk(self, at: Any, **options: Any) -> Effects | Subgroups:
        """The effects on the probability of the event by a time.

        Args:
            at: a number in the unit of the time column; for durations, a duration or a number of days.
            **options: those of the design's `estimate`, with its defaults. With `correction=None` the means are the
                curves' own values. With `by=` the result is `Subgroups`.
        """
        return self._announced(self._effects(self._question(RISK, "at", at, options)))

    @overload
    def restricted_mean(self, until: Any, *, by: None = None, **options: Any) -> Effects: ...
    @overload
    def restricted_mean(self, until: Any, *, by: Any, **options: Any) -> Subgroups: ...
    def restricted_mean(self, until: Any, **options: Any) -> Effects | Subgroups:
        """The effects on the area under the curves up to a time. The arguments are those of `risk`.

        That is the mean time free of the event, or with `cause=`, the mean time lost to that cause.
        """
        return self._announced(self._effects(self._question(MEAN, "until", until, options)))

    def hazard_ratios(
        self, baseline: Label | None = None, level: float = 0.95, adjust: str | None = "bonferroni", *,
        ties: str = "efron",
    ) -> pd.DataFrame:  # fmt: skip
        """The marginal Cox model's ratios, in a table like that of `Effects.ratios`. With `cause=`, cause-specific.

        It warns if the hazards are far from proportional. The table's `attrs["warnings"]` keeps any warning.

        Args:
            baseline: the arm that the others are divided by. By default, the contrasts are those that effects print.
            level: of the intervals.
            adjust: as for the tables of `Effects`.
            ties: "efron" or "breslow".
        """
        table = self._hazard_table(baseline, level, adjust, ties)
        warn(*table.attrs["warnings"])
        return table

    def plot(self, level: float = 0.95, *, ax: Any = None) -> Any:
        """The curves and their pointwise bands, over the numbers at risk. Returns the matplotlib axes."""
        from fastmatch.reporting.survival_plot import curve_plot

        tables = dict(zip(contrasts.arm_names(self.arms), self._tables(checked_level(level)), strict=True))
        return curve_plot(tables, self._curves.ticks, self._about.endpoint, level, ax)

    def summary(
        self, level: float = 0.95, adjust: str | None = "bonferroni", *, baseline: Label | None = None,
        sensitivity: bool = False,
    ) -> Summary:  # fmt: skip
        """What printing shows, with your choices, and then each risk and restricted mean that this result has kept.

        `sensitivity` adds their E-values.
        """
        results = [result for _, result in self._asked]
        return self._summary(checked_level(level), adjust, baseline, flag("sensitivity", sensitivity), results)

    def annotated(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Survival:
        """The same result with your own notes and warnings put first, to be printed and stored with it."""
        other = Survival(self._about, self._answers, self._asked)
        record = self._curves.record.annotated(notes=notes, warnings=warnings)
        other._curves, other._hazards = self._curves._replace(record=record), self._hazards
        return other

    def to_json(self) -> str:
        """The result as JSON, without its rows."""
        hazards = {ties: self._hazards_or_refusal(ties) for ties in TIE_RULES}
        return write_survival(StoredSurvival(self._about, self._curves, hazards, self._asked))

    @classmethod
    def from_json(cls, text: str | bytes) -> Survival:
        """The result that `to_json` wrote."""
        stored = read_survival(text)
        source = StoredSource(stored.curves, stored.log_hazards, [answer.question for answer in stored.answers])
        return cls(stored.follow_up, source, stored.answers)

    def __repr__(self) -> str:
        return repr(self._summary(0.95, "bonferroni", None, False, ()))

    def _repr_html_(self) -> str:
        return self._summary(0.95, "bonferroni", None, False, ())._repr_html_()

    @classmethod
    def _pooled(cls, results: Sequence[Any], test: str) -> Survival:
        """What `pool` gives."""
        for position, result in enumerate(results):
            if not isinstance(result, Survival):
                raise InputError(f"Item 0 is a Survival, but item {position} is a {type(result).__name__}.")
            if (theirs := result._about.endpoint) != (ours := results[0]._about.endpoint):
                raise InputError(
                    f"pool needs the same time and event in every table, but item 0 has {ours.time!r} and "
                    f"{ours.event!r}, and item {position} has {theirs.time!r} and {theirs.event!r}."
                )
        answers = PooledSource(tuple(results), test)
        traces, counts = answers.curves(), np.min([result._about.counts for result in results], 0)
        pooled = cls(results[0]._about._replace(counts=counts, warnings=traces.record.warnings), answers)
        pooled._curves = traces
        for question, _ in results[0]._asked:
            if all(any(question == asked for asked, _ in result._asked) for result in results):
                pooled._effects(question)
        return pooled

    @cached_property
    def _curves(self) -> Curves:
        return self._answers.curves()

    @property
    def _analysis(self) -> Analysis:
        return self._curves.record._analysis

    @property
    def _imputations(self) -> Imputations | None:
        return self._curves.record._imputations

    def _tables(self, level: float) -> list[pd.DataFrame]:
        return [trace.table(self._about.endpoint.competing, level) for trace in self._curves.arms]

    def _log_hazards(self, ties: str) -> Effects:
        if ties not in self._hazards:
            self._hazards[ties] = self._answers.log_hazards(ties)
        return self._hazards[ties]

    def _hazards_or_refusal(self, ties: str) -> Effects | str:
        try:
            return self._log_hazards(ties)
        except InputError as refusal:
            return str(refusal)

    def _hazard_table(self, baseline: Label | None, level: float, adjust: str | None, ties: str) -> pd.DataFrame:
        choice("ties", ties, TIE_RULES)
        logs = self._log_hazards(ties)
        table = logs._table(contrasts.forward(self.arms, logs.reference, baseline, "/"), level, adjust)
        with np.errstate(over="ignore", under="ignore"):
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        table["std_error"] *= table["estimate"]
        table.attrs["warnings"] = self._news(logs)
        return table

    def _question(self, quantity: str, name: str, horizon: Any, options: dict[str, Any]) -> Question:
        if options.get("by") is None:
            options.pop("by", None)
        return Question(quantity, self._about.endpoint.horizon(name, horizon), options)

    def _effects(self, question: Question) -> Effects | Subgroups:
        if not question.can_be_stored:
            return self._answers.effects(question)
        for asked, result in self._asked:
            if asked == question:
                return result
        result = self._answers.effects(question)
        self._asked.append(Answer(copy.deepcopy(question), result))
        return result

    def _news(self, result: Effects | Subgroups) -> tuple[str, ...]:
        return tuple(message for message in result.warnings if message not in self._about.warnings)

    def _announced(self, result: Effects | Subgroups) -> Effects | Subgroups:
        warn(*self._news(result))
        return result

    def _summary(
        self,
        level: float,
        adjust: str | None,
        baseline: Label | None,
        sensitivity: bool,
        results: Sequence[Effects | Subgroups],
    ) -> Summary:
        parts = [overview(self._about, self._curves, level)]
        if isinstance(logs := self._hazards_or_refusal("efron"), str):
            parts.append(Summary("", [], [], [("No hazard ratios", logs)]))
        else:
            table = self._hazard_table(baseline, level, adjust, "efron")
            name = "Cause-specific hazard ratio" if self._about.endpoint.competing else "Hazard ratio"
            caption = f"{name}{'s' * (len(table) > 1)} ({description.interval_name(level, adjust, len(table))})"
            lines = [("Equal hazards", in_words(logs.global_test)), *description.remarks(logs._analysis)]
            parts.append(Summary("", [], [(caption, table)], lines))
        for result in results:
            own = result.summary(level, adjust, baseline=baseline, sensitivity=sensitivity)
            whole = result.overall if isinstance(result, Subgroups) else result
            parts.append(named_part(own, whole._analysis.outcome, parts[0]))
        if sensitivity and not results:
            parts.append(Summary("", [], [], [("No E-values", "They need a risk or a restricted mean, at a time.")]))
        return joined(parts)


def _restored(text: str) -> Survival:
    """Pickles name this function, so it must stay here."""
    return Survival.from_json(text)
