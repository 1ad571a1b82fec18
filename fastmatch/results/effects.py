"""The result of an analysis: each arm's mean, their covariance, and every table that follows from them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array, Label, frozen
from fastmatch.display.text import Summary
from fastmatch.errors import InputError
from fastmatch.options import as_texts
from fastmatch.results import contrasts, description, stored
from fastmatch.results.global_test import GlobalTest, Region, global_test, in_words
from fastmatch.results.ratios import log_scale
from fastmatch.results.record import Analysis
from fastmatch.results.rubin import Imputations
from fastmatch.results.simultaneous import checked_level

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """Each arm's mean potential outcome over the targets, and the covariance of those means.

    Tables have the columns contrast, estimate, std_error, lower, upper and p_value. `adjust` makes the intervals
    and p-values of a table hold for all its rows at once: "bonferroni", "max-t" (narrower, as it uses the
    correlations), or None for one row at a time.
    """

    arms: tuple[Label, ...]
    means: Array
    covariance: Array
    _analysis: Analysis
    _imputations: Imputations | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "means", frozen(np.array(self.means, dtype=float)))
        object.__setattr__(self, "covariance", frozen(np.array(self.covariance, dtype=float)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.to_json(),)

    @property
    def reference(self) -> Label | None:
        """The arm whose units the effects describe (ATT), or None for the whole cohort (ATE)."""
        return self._analysis.reference

    @property
    def options(self) -> dict[str, Any]:
        """A copy of the keyword arguments that repeat the analysis."""
        return deepcopy(self._analysis.options)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the analysis warned of."""
        return self._analysis.warnings

    def pairwise(self, level: float = 0.95, adjust: str | None = "bonferroni") -> pd.DataFrame:
        """Arm j minus arm k, for every j before k."""
        return self._table(contrasts.pairwise(self.arms), level, adjust)

    def versus(self, arm: Label, level: float = 0.95, adjust: str | None = "bonferroni") -> pd.DataFrame:
        """Each other arm minus `arm`."""
        return self._table(contrasts.versus(self.arms, contrasts.arm_position(self.arms, arm)), level, adjust)

    def versus_mean(self, level: float = 0.95, adjust: str | None = "bonferroni") -> pd.DataFrame:
        """Each arm minus the unweighted mean of all arms."""
        return self._table(contrasts.versus_mean(self.arms), level, adjust)

    def versus_best(
        self, higher_is_better: bool = True, level: float = 0.95, adjust: str | None = "bonferroni"
    ) -> pd.DataFrame:
        """Each other arm minus the one with the best estimate.

        The data pick that arm, so the adjustment covers every pair, not only the rows shown.
        """
        if not isinstance(higher_is_better, bool | np.bool_):
            raise InputError(f"higher_is_better must be True or False, not {higher_is_better!r}.")
        best = int(np.argmax(self.means) if higher_is_better else np.argmin(self.means))
        every_pair = contrasts.pairwise_weights(len(self.arms))
        return self._table(contrasts.versus(self.arms, best), level, adjust, every_pair)

    def contrast(self, weights: Any, level: float = 0.95, adjust: str | None = "bonferroni") -> pd.DataFrame:
        """Any weighted sums of the means: `{arm: weight}`, a list of those, or a matrix with a column for each arm.

        A pandas series or frame is read by its labels. Weights need not sum to zero: `{arm: 1}` is that arm's mean.
        """
        return self._table(contrasts.custom(self.arms, weights), level, adjust)

    def ratios(self, kind: str = "risk", level: float = 0.95, adjust: str | None = "bonferroni") -> pd.DataFrame:
        """Arm j over arm k, for every j before k: "risk" ratios (rate ratios, for counts) or "odds" ratios.

        Intervals and p-values come from the delta method on the log scale. std_error is that of the ratio itself.
        """
        logs, slopes = log_scale(kind, self.arms, self.means, self._analysis.outcome, self._analysis.outcome_kind)
        imputations = None if self._imputations is None else self._imputations.scaled(slopes)
        covariance = self.covariance * np.outer(slopes, slopes)
        # Rounding in a mean is relative, so in its log it is absolute: keep the logs away from zero.
        logs = logs - logs.min() + 1
        family = contrasts.pairwise(self.arms, "/")
        table = contrasts.table(family, logs, covariance, imputations, self._analysis.df, level, adjust)
        with np.errstate(over="ignore"):
            for column in ("estimate", "lower", "upper"):
                table[column] = np.exp(table[column])
        table["std_error"] *= table["estimate"]
        return table

    def global_test(self) -> GlobalTest:
        """The test that every arm has the same mean: `.statistic`, `.df` and `.p_value`."""
        return global_test(self.means, self.covariance, self._imputations, self._analysis.df)

    def region(self, level: float = 0.95) -> Region:
        """The confidence ellipsoid of the pairwise differences, with `.contains(pairwise_differences)`."""
        return Region(self.means, self.covariance, self._imputations, checked_level(level), self._analysis.df)

    def plot(self, level: float = 0.95, adjust: str | None = "bonferroni", *, ax: Any = None) -> Any:
        """A forest plot of the pairwise differences. Returns the matplotlib axes."""
        return plot_effects({"": self}, level, adjust, ax=ax)

    def annotated(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Effects:
        """The same result with your own notes and warnings put first, to be printed and stored with it."""
        own = self._analysis
        notes, warnings = as_texts("notes", notes), as_texts("warnings", warnings)
        merged = replace(own, notes=(*notes, *own.notes), warnings=tuple(dict.fromkeys([*warnings, *own.warnings])))
        return replace(self, _analysis=merged)

    def to_json(self) -> str:
        """The whole result as JSON, from which `from_json` restores it exactly."""
        return stored.write(self._parts())

    @classmethod
    def from_json(cls, text: str | bytes) -> Effects:
        """The result that `to_json` wrote."""
        return cls(*stored.read(text))

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _parts(self) -> stored.Parts:
        return self.arms, self.means, self.covariance, self._analysis, self._imputations

    def _table(
        self, family: contrasts.Family, level: float, adjust: str | None, adjust_over: Array | None = None
    ) -> pd.DataFrame:
        df = self._analysis.df
        return contrasts.table(family, self.means, self.covariance, self._imputations, df, level, adjust, adjust_over)

    def _summary(self) -> Summary:
        return Summary(
            title=description.title(self._analysis),
            above=description.facts(self.arms, self._analysis, self._imputations),
            caption=f"Pairwise differences ({description.interval_name(0.95, 'bonferroni')})",
            table=self.pairwise(),
            below=[("Global test", in_words(self.global_test)), *description.remarks(self._analysis)],
        )


def _restored(text: str) -> Effects:
    """Pickles name this function, so it must stay here."""
    return Effects.from_json(text)


def plot_effects(
    effects: Mapping[str, Effects], level: float = 0.95, adjust: str | None = "bonferroni", *, ax: Any = None
) -> Any:
    """The pairwise differences of several named analyses in one forest plot. Returns the matplotlib axes."""
    from fastmatch.display.plots import forest_plot

    if not isinstance(effects, Mapping) or not effects or not all(isinstance(e, Effects) for e in effects.values()):
        raise InputError("plot_effects takes a dict of names and Effects, such as {'matching': effects}.")
    first_name, first = next(iter(effects.items()))
    for name, other in effects.items():
        if not contrasts.same_arms(first.arms, other.arms):
            raise InputError(f"{name!r} has the arms {other.arms}, but {first_name!r} has {first.arms}.")
    tables = [(str(name), result.pairwise(level, adjust)) for name, result in effects.items()]
    outcomes = {result._analysis.outcome for result in effects.values()}
    outcome = outcomes.pop() if len(outcomes) == 1 else "outcome"
    return forest_plot(tables, f"Difference in mean {outcome}\n({description.interval_name(level, adjust)})", ax)
