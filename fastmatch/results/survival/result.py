"""The result of a time-to-event analysis."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, overload

import numpy as np

from fastmatch.arrays import Label
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, warn
from fastmatch.options import choice, flag
from fastmatch.reporting.text import Summary, as_frame
from fastmatch.results.access import analysis_of, imputations_of
from fastmatch.results.codec.survival import StoredSurvival, read_survival, write_survival
from fastmatch.results.contrasts import arm_names
from fastmatch.results.effects import Effects
from fastmatch.results.effects_summary import SummaryOptions
from fastmatch.results.pooled_effects import pool_effects_or_subgroups
from fastmatch.results.record import Analysis, without_repeats
from fastmatch.results.rubin import Imputations
from fastmatch.results.simultaneous import checked_level
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.answers import Answer, Question
from fastmatch.results.survival.curves import Curves
from fastmatch.results.survival.endpoint import MEAN, RISK, TimeLike
from fastmatch.results.survival.hazards import ratio_table
from fastmatch.results.survival.sources import TIE_RULES, FollowUp, PooledSource, StoredSource, SurvivalSource
from fastmatch.results.survival.summary import summarise_survival

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from fastmatch.input_types import ColumnLike


class Survival:
    """Each arm's time to an event over the targets, made by `design.survival`.

    Curves, hazard ratios, risks and restricted means are each estimated when they are first asked for.

    Stored or pickled, it keeps no rows. It keeps its curves, its hazard ratios, and each risk and restricted mean
    that was asked for with options given as names and numbers. Other risks and means are then refused.

    Examples:
        >>> import fastmatch as fm
        >>> from causaldata import nhefs_complete
        >>> smokers = nhefs_complete.load_pandas().data
        >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
        >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
        >>> print(survival)
        Effects of qsmk on time to death
        ...
        Survival free of death (pointwise 95% intervals)
        years                   0.0                   1.0
          2.5  0.978 (0.964, 0.986)  0.964 (0.940, 0.978)
        ...
    """

    def __init__(self, follow_up: FollowUp, source: SurvivalSource, answers: Sequence[Answer] = ()) -> None:
        self._follow_up = follow_up
        self._source = source
        self._answers = list(answers)
        self._log_hazards_by_ties: dict[str, Effects] = {}

    def __reduce__(self) -> tuple[Callable[[str], Survival], tuple[str]]:
        return _restored, (self.to_json(),)

    def __deepcopy__(self, memo: dict[int, object]) -> Survival:
        return self  # nothing in it can be changed, and a copy by way of JSON would lose the rows

    def __copy__(self) -> Survival:
        return self

    @property
    def arms(self) -> tuple[Label, ...]:
        """The arms of the design.

        Returns:
            Their labels, in the order that every table follows.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.arms
            (0.0, 1.0)
        """
        return self._follow_up.arms

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """What the design, the curves, the hazard ratios and each kept risk or restricted mean warned of.

        Returns:
            The messages, each once. Each is a string with a stable `code`.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> early_mean = survival.restricted_mean(0.5)  # before any death
            >>> "few-events" in [warning.code for warning in survival.warnings]
            True
        """
        messages = list(self._curves.record.warnings)
        log_hazards = self._log_hazards_or_refusal("efron")
        if isinstance(log_hazards, Effects):
            messages += log_hazards.warnings
        for answer in self._answers:
            messages += answer.result.warnings
        return without_repeats(messages)

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's survival, or with `cause=` its cumulative incidence, with pointwise 95% bands.

        Returns:
            A table with the columns arm, time, estimate, std_error, lower, upper and at_risk (the units that have
            weight). An arm's rows are its event times, a few round times and the end of its follow-up. Of over 2,000
            event times, enough are kept that the steps are never more than 0.0005 from the curve.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.curves.query("time == 5").round(2)
                arm  time  estimate  std_error  lower  upper  at_risk
            6   0.0   5.0      0.91       0.01   0.89   0.93     1087
            19  1.0   5.0      0.90       0.02   0.87   0.93      362
        """
        import pandas as pd

        arm_tables = self._curve_tables(0.95)
        table = pd.concat(arm_tables, ignore_index=True)
        table.insert(0, "arm", pd.Index(self.arms).repeat([len(arm_table) for arm_table in arm_tables]))
        return table

    # None counts as a name of a column, so the second overload of each pair overlaps the first, which wins.
    @overload
    def risk(self, at: TimeLike, *, by: None = None, **options: object) -> Effects: ...  # type: ignore[overload-overlap]
    @overload
    def risk(self, at: TimeLike, *, by: ColumnLike, **options: object) -> Subgroups: ...
    def risk(self, at: TimeLike, **options: object) -> Effects | Subgroups:
        """The effects on the probability of the event by a time.

        Args:
            at: a number in the unit of the time column; for durations, a duration or a number of days.
            **options: those of the design's `estimate`, with its defaults, and with any `correction` that `survival`
                was given. Without a correction the means are the values of the uncorrected curves.

        Returns:
            `Effects` whose means are the arms' risks; or with `by=`, `Subgroups`.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.risk(5, correction=None).versus(0).round(2)
                contrast  estimate  std_error  lower  upper  p_value
            0  1.0 - 0.0      0.01       0.02  -0.03   0.04     0.72
        """
        return self._answer_and_warn(RISK, self._follow_up.endpoint.checked_horizon("at", at), options)

    @overload
    def restricted_mean(self, until: TimeLike, *, by: None = None, **options: object) -> Effects: ...  # type: ignore[overload-overlap]
    @overload
    def restricted_mean(self, until: TimeLike, *, by: ColumnLike, **options: object) -> Subgroups: ...
    def restricted_mean(self, until: TimeLike, **options: object) -> Effects | Subgroups:
        """The effects on the area under the curves up to a time.

        That is the mean time free of the event, or with `cause=`, the mean time lost to that cause.

        Args:
            until: a number in the unit of the time column; for durations, a duration or a number of days.
            **options: those of the design's `estimate`, as for `risk`.

        Returns:
            `Effects` whose means are the arms' restricted means; or with `by=`, `Subgroups`.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.restricted_mean(10, correction=None).means.round(2)
            array([9.2 , 9.12])
        """
        return self._answer_and_warn(MEAN, self._follow_up.endpoint.checked_horizon("until", until), options)

    def hazard_ratios(
        self,
        baseline: Label | None = None,
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        ties: str = "efron",
    ) -> pd.DataFrame:
        """The ratios of the marginal Cox model, whose only regressor is the arm. With `cause=`, cause-specific.

        It warns if the hazards are far from proportional.

        Args:
            baseline: the arm that the others are divided by. By default, the contrasts are those that effects print.
            level: the confidence level.
            adjust: "bonferroni" or "max-t" for intervals that hold all at once, or None for one at a time.
            ties: the rule for tied event times, "efron" or "breslow".

        Returns:
            A table like that of `Effects.ratios`. Its `attrs["warnings"]` and `attrs["notes"]` keep its messages.
            A ratio that is zero or infinite, as for an arm without events, has an empty row.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.hazard_ratios().round(2)
                contrast  estimate  std_error  lower  upper  p_value
            0  1.0 / 0.0      0.97       0.13   0.74   1.28     0.85
        """
        table = self._hazard_ratio_table(baseline, level, adjust, ties)
        warn(*table.attrs["warnings"])
        return table

    def plot(self, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
        """The curves and their pointwise bands, over the numbers at risk.

        Args:
            level: the confidence level of the bands.
            ax: the matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.plot().figure.savefig("survival.png")
        """
        from fastmatch.reporting.survival_plot import curve_plot

        tables = dict(zip(arm_names(self.arms), self._curve_tables(checked_level(level)), strict=True))
        return curve_plot(tables, self._curves.ticks, self._follow_up.endpoint, level, ax)

    def summary(
        self,
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        baseline: Label | None = None,
        sensitivity: bool = False,
    ) -> Summary:
        """What printing shows, with your choices, and then each risk and restricted mean that this result has kept.

        Args:
            level: the confidence level.
            adjust: "bonferroni" or "max-t" for intervals that hold all at once, or None for one at a time.
            baseline: the arm that the others are compared with. By default, as described for `Effects`.
            sensitivity: whether to add the E-values of those risks and means.

        Returns:
            A summary to print, or to show in a notebook.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> risk = survival.risk(5)
            >>> print(survival.summary())
            Effects of qsmk on time to death
            ...
            Hazard ratio (95% interval)
            ...
            Risk of death by years = 5 under each arm
            ...
        """
        options = SummaryOptions(checked_level(level), adjust, baseline, flag("sensitivity", sensitivity))
        return summarise_survival(self, options, [answer.result for answer in self._answers])

    def annotated(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Survival:
        """The same result with your own notes and warnings put first, to be printed and stored with it.

        Args:
            notes: one text or several.
            warnings: one text or several. They are not raised. A plain string gets the code "uncoded".

        Returns:
            A new result. This one is unchanged.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.annotated(warnings="Deaths are dated by year only.").warnings
            ('Deaths are dated by year only.',)
        """
        annotated = Survival(self._follow_up, self._source, self._answers)
        record = self._curves.record.annotated(notes=notes, warnings=warnings)
        annotated._curves = self._curves._replace(record=record)
        annotated._log_hazards_by_ties = self._log_hazards_by_ties
        return annotated

    def to_json(self) -> str:
        """The result as JSON, without its rows.

        Returns:
            Text for `from_json`, with the curves, the hazard ratios, and the risks and restricted means kept so far.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> survival.to_json()
            '{"format": 1, "kind": "Survival", "time": "years", ...}'
        """
        log_hazards = {ties: self._log_hazards_or_refusal(ties) for ties in TIE_RULES}
        return write_survival(StoredSurvival(self._follow_up, self._curves, log_hazards, self._answers))

    @classmethod
    def from_json(cls, text: str | bytes) -> Survival:
        """Restore a stored result.

        Args:
            text: what `to_json` wrote, in this release or an earlier one.

        Returns:
            The result. Of risks and restricted means, it gives only those that were asked for before it was stored.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> smokers["years"] = (smokers["yrdth"] - 82).fillna(10)
            >>> survival = fm.match("qsmk", ["age", "wt71"], data=smokers).survival("years", "death")
            >>> risk = survival.risk(5, correction=None)
            >>> fm.Survival.from_json(survival.to_json()).risk(5, correction=None).means.round(3)
            array([0.089, 0.095])
        """
        stored = read_survival(text)
        source = StoredSource(stored.curves, stored.log_hazards, [answer.question for answer in stored.answers])
        return cls(stored.follow_up, source, stored.answers)

    def __repr__(self) -> str:
        return repr(summarise_survival(self, SummaryOptions(), results=()))

    def _repr_html_(self) -> str:
        return summarise_survival(self, SummaryOptions(), results=())._repr_html_()

    @classmethod
    def _pooled(cls, results: Sequence[Survival], test: str) -> Survival:
        """What `pool` gives. It starts with the answers that every table has, so that they are stored with it."""
        _check_same_endpoint(results)
        source = PooledSource(tuple(results), test)
        curves = source.curves()
        fewest_counts = np.min([result._follow_up.counts for result in results], axis=0)
        pooled = cls(results[0]._follow_up._replace(counts=fewest_counts, warnings=curves.record.warnings), source)
        pooled._curves = curves
        for answer in results[0]._answers:
            kept = [result._kept_result(answer.question) for result in results]
            if all(effects is not None for effects in kept):
                pooled._keep(Answer(answer.question, pool_effects_or_subgroups(kept, test)))
        return pooled

    @cached_property
    def _curves(self) -> Curves:
        return self._source.curves()

    @property
    def _analysis(self) -> Analysis:
        return analysis_of(self._curves.record)

    @property
    def _imputations(self) -> Imputations | None:
        return imputations_of(self._curves.record)

    def _curve_tables(self, level: float) -> list[pd.DataFrame]:
        return [curve.table(self._follow_up.endpoint.competing, level) for curve in self._curves.arms]

    def _log_hazards(self, ties: str) -> Effects:
        """Each arm's log hazard, up to a constant, fitted once for each rule for ties."""
        if ties not in self._log_hazards_by_ties:
            self._log_hazards_by_ties[ties] = self._source.log_hazards(ties)
        return self._log_hazards_by_ties[ties]

    def _log_hazards_or_refusal(self, ties: str) -> Effects | str:
        """For printing and storing, which must work even where some hazard ratio is infinite."""
        try:
            return self._log_hazards(ties)
        except InputError as refusal:
            return str(refusal)

    def _hazard_ratio_table(self, baseline: Label | None, level: float, adjust: str | None, ties: str) -> pd.DataFrame:
        choice("ties", ties, TIE_RULES)
        log_hazards = self._log_hazards(ties)
        table = as_frame(ratio_table(log_hazards, self.arms, baseline, level, adjust))
        table.attrs["notes"] = analysis_of(log_hazards).notes
        table.attrs["warnings"] = self._new_warnings(log_hazards)
        return table

    def _answer_and_warn(self, quantity: str, horizon: float, options: dict[str, object]) -> Effects | Subgroups:
        if options.get("by") is None:
            options.pop("by", None)  # by=None asks the same question as no `by`
        result = self._effects(Question(quantity, horizon, options))
        warn(*self._new_warnings(result))
        return result

    def _effects(self, question: Question) -> Effects | Subgroups:
        """The answer to a question, which is kept if the question can be stored. It raises no warning."""
        if not question.can_be_stored:
            return self._source.effects(question)
        result = self._kept_result(question)
        if result is None or (question.names_columns and self._source.reads_columns):
            result = self._source.effects(question)
            self._keep(Answer(copy.deepcopy(question), result))  # the caller may change a list in it
        return result

    def _keep(self, answer: Answer) -> None:
        """Keep an answer, in the place of any earlier one to the same question."""
        questions = [kept.question for kept in self._answers]
        if answer.question in questions:
            self._answers[questions.index(answer.question)] = answer
        else:
            self._answers.append(answer)

    def _kept_result(self, question: Question) -> Effects | Subgroups | None:
        return next((answer.result for answer in self._answers if answer.question == question), None)

    def _new_warnings(self, result: Effects | Subgroups) -> tuple[Diagnostic, ...]:
        """Those that were not already raised when the design and this result were made."""
        return tuple(message for message in result.warnings if message not in self._follow_up.warnings)


def _check_same_endpoint(results: Sequence[Survival]) -> None:
    first = results[0]._follow_up.endpoint
    for position, result in enumerate(results):
        if not isinstance(result, Survival):
            raise InputError(f"Item 0 is a Survival, but item {position} is a {type(result).__name__}.")
        endpoint = result._follow_up.endpoint
        if endpoint != first:
            raise InputError(
                f"pool needs the same time and event in every table, but item 0 has {first.time!r} and "
                f"{first.event!r}, and item {position} has {endpoint.time!r} and {endpoint.event!r}."
            )


def _restored(text: str) -> Survival:
    """Pickles name this function, so it must stay here."""
    return Survival.from_json(text)
