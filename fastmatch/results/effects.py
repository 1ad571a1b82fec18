"""The result of an analysis: each arm's mean, their covariance, and every table that follows from them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array, Label, frozen
from fastmatch.errors import InputError
from fastmatch.options import as_texts, flag
from fastmatch.reporting.text import Columns, Summary, as_frame, decimals
from fastmatch.results import contrasts, description, rosenbaum
from fastmatch.results.codec.effects import StoredEffects, read_effects, write_effects
from fastmatch.results.global_test import GlobalTest, Region, global_test, in_words
from fastmatch.results.ratios import log_scale
from fastmatch.results.record import Analysis, without_repeats
from fastmatch.results.rubin import Imputations
from fastmatch.results.sensitivity import approximate_ratios, e_values, explanation
from fastmatch.results.simultaneous import checked_level

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """Each arm's mean potential outcome over the targets, and the covariance of those means.

    Tables have the columns contrast, estimate, std_error, lower, upper and p_value. `adjust` makes the intervals
    and p-values of a table hold for all its rows at once: "bonferroni", "max-t" (narrower, as it uses the
    correlations), or None for one row at a time.

    Printing, `summary`, `plot` and `sensitivity` show each other arm minus `baseline`. Without one, they show treated
    minus control for two arms, the reference arm minus each other for an ATT, and otherwise every pair. The control is
    the arm with a label such as 0, False, "no", "control" or "placebo"; failing that, the arm that is not the
    reference, or the first.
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

    def ratios(
        self,
        kind: str = "risk",
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        baseline: Label | None = None,
    ) -> pd.DataFrame:
        """Each other arm over `baseline`; without one, arm j over arm k, for every j before k.

        `kind` is "risk" (which gives rate ratios, for counts) or "odds". Intervals and p-values come from the delta
        method on the log scale. std_error is that of the ratio itself.
        """
        family = contrasts.pairwise(self.arms, "/") if baseline is None else self._forward(baseline, "/")
        return as_frame(self._ratios(kind, family, level, adjust))

    def sensitivity(
        self,
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        baseline: Label | None = None,
        sd: float | None = None,
        gamma: float | None = None,
    ) -> pd.DataFrame:
        """How strong an unmeasured confounder must be to explain each contrast away (VanderWeele and Ding, 2017).

        Args:
            sd: the outcome's standard deviation, by default the one observed. Unless the outcome is 0 or 1, a
                difference of d standard deviations counts as a risk ratio of exp(0.91 d), which is approximate.
            gamma: for matched pairs, a hidden bias Γ. It adds `p_value_bound`, the largest p-value that Γ allows.

        Returns:
            A row for each `contrast`, with its `risk_ratio`, the `bound` of its interval on the side of 1, and their
            E-values, `e_value` and `e_value_bound`. An E-value is the least risk ratio that a confounder would need
            with both the arm and the outcome. That of the bound is 1 if the interval holds 1.
            Matched pairs (`replace=False`, one match) add Rosenbaum's `gamma`: the largest Γ at which the signed-rank
            test of the uncorrected outcomes still rejects. Any `adjust` is Bonferroni's there.
        """
        family, sums = self._forward(baseline), self._analysis.rank_sums
        if self._analysis.outcome_kind != "binary":
            ratios = approximate_ratios(self._table(family, level, adjust), self._analysis, sd)
        elif sd is not None:
            raise InputError(f"sd does not apply to {self._analysis.outcome!r}, which has risk ratios. Leave it out.")
        else:
            ratios = as_frame(self._ratios("risk", self._forward(baseline, "/"), level, adjust))
        bounds = rosenbaum.bounds(sums, family.weights, self.means, level, adjust is not None, gamma)
        return e_values(ratios).assign(**bounds)

    def global_test(self) -> GlobalTest:
        """The test that every arm has the same mean: `.statistic`, `.df` and `.p_value`."""
        return global_test(self.means, self.covariance, self._imputations, self._analysis.df)

    def region(self, level: float = 0.95) -> Region:
        """The confidence ellipsoid of the pairwise differences, with `.contains(pairwise_differences)`."""
        return Region(self.means, self.covariance, self._imputations, checked_level(level), self._analysis.df)

    def summary(
        self,
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        baseline: Label | None = None,
        sensitivity: bool = False,
    ) -> Summary:
        """What printing shows, with your choices: each arm's mean, the differences, and for 0/1 outcomes the ratios.

        `sensitivity` adds the E-values. Print the result, or show it in a notebook.
        """
        analysis = self._analysis
        errors = contrasts.standard_errors(np.eye(len(self.arms)), self.means, self.covariance)
        noun = description.mean_name(analysis)
        means = {"arm": contrasts.arm_names(self.arms), noun: self.means, "std_error": errors}
        tables, gaps = self._shown(level, adjust, baseline, sensitivity)
        below = [("Global test", in_words(self.global_test)), *gaps, *description.remarks(analysis)]
        return Summary(
            description.title(analysis),
            description.facts(self.arms, analysis, self._imputations),
            [(description.means_caption(analysis), means), *tables.items()],
            below,
        )

    def plot(
        self, level: float = 0.95, adjust: str | None = "bonferroni", *, baseline: Label | None = None, ax: Any = None
    ) -> Any:
        """A forest plot of the differences, under each arm's mean. Returns the matplotlib axes."""
        return plot_effects({"": self}, level, adjust, baseline=baseline, ax=ax)

    def annotated(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Effects:
        """The same result with your own notes and warnings put first, to be printed and stored with it."""
        own = self._analysis
        notes, warnings = as_texts("notes", notes), as_texts("warnings", warnings)
        merged = replace(own, notes=(*notes, *own.notes), warnings=without_repeats([*warnings, *own.warnings]))
        return replace(self, _analysis=merged)

    def to_json(self) -> str:
        """The whole result as JSON, from which `from_json` restores it exactly."""
        return write_effects(self._stored())

    @classmethod
    def from_json(cls, text: str | bytes) -> Effects:
        """The result that `to_json` wrote."""
        return cls._from_stored(read_effects(text))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _stored(self) -> StoredEffects:
        return StoredEffects(self.arms, self.means, self.covariance, self._analysis, self._imputations)

    @classmethod
    def _from_stored(cls, stored: StoredEffects) -> Effects:
        return cls(stored.arms, stored.means, stored.covariance, stored.analysis, stored.imputations)

    def _table(
        self, family: contrasts.Family, level: float, adjust: str | None, adjust_over: Array | None = None
    ) -> pd.DataFrame:
        return as_frame(self._columns(family, level, adjust, adjust_over))

    def _columns(
        self, family: contrasts.Family, level: float, adjust: str | None, adjust_over: Array | None = None
    ) -> Columns:
        df = self._analysis.df
        return contrasts.table(family, self.means, self.covariance, self._imputations, df, level, adjust, adjust_over)

    def _forward(self, baseline: Label | None, sign: str = "-") -> contrasts.Family:
        return contrasts.forward(self.arms, self.reference, baseline, sign)

    def _ratios(self, kind: str, family: contrasts.Family, level: float, adjust: str | None) -> Columns:
        logs, slopes = log_scale(kind, self.arms, self.means, self._analysis.outcome, self._analysis.outcome_kind)
        imputations = None if self._imputations is None else self._imputations.scaled(slopes)
        covariance = self.covariance * np.outer(slopes, slopes)
        # Rounding in a mean is relative, so in its log it is absolute: keep the logs away from zero.
        logs = logs - logs.min() + 1
        table = contrasts.table(family, logs, covariance, imputations, self._analysis.df, level, adjust)
        with np.errstate(over="ignore", invalid="ignore"):
            for column in ("estimate", "lower", "upper"):
                table[column] = np.exp(table[column])
            table["std_error"] *= table["estimate"]
        return table

    def _shown(
        self, level: float, adjust: str | None, baseline: Label | None, sensitivity: bool
    ) -> tuple[dict[str, Columns | pd.DataFrame], list[tuple[str, str]]]:
        """The tables of contrasts by their captions, and lines that explain them or their absence."""
        family = self._forward(baseline)
        differences = self._columns(family, level, adjust)
        binary, plural = self._analysis.outcome_kind == "binary", "s" * (len(family.names) > 1)
        intervals = description.interval_name(level, adjust, len(family.names))
        tables, lines = {f"{'Risk difference' if binary else 'Difference'}{plural} ({intervals})": differences}, []
        wanted, absent = flag("sensitivity", sensitivity), "No ratios"
        try:
            if binary:
                ratios = self._ratios("risk", self._forward(baseline, "/"), level, adjust)
                tables[f"Risk ratio{plural} ({intervals})"] = ratios
            if wanted:
                absent = "No E-values"
                tables["Sensitivity to unmeasured confounding"] = self.sensitivity(level, adjust, baseline=baseline)
                lines.append(("E-values", explanation(self._analysis)))
                lines += [("Rosenbaum", rosenbaum.EXPLANATION)] * (self._analysis.rank_sums is not None)
        except InputError as refusal:
            lines.append((absent, str(refusal)))
        return tables, lines


def _restored(text: str) -> Effects:
    """Pickles name this function, so it must stay here."""
    return Effects.from_json(text)


def plot_effects(
    effects: Mapping[str, Effects],
    level: float = 0.95,
    adjust: str | None = "bonferroni",
    *,
    baseline: Label | None = None,
    ax: Any = None,
) -> Any:
    """The differences of several named analyses in one forest plot, as in `Effects.plot`. Returns the axes."""
    from fastmatch.reporting.plots import forest_plot

    if not isinstance(effects, Mapping) or not effects or not all(isinstance(e, Effects) for e in effects.values()):
        raise InputError("plot_effects takes a dict of names and Effects, such as {'matching': effects}.")
    first_name, first = next(iter(effects.items()))
    for name, other in effects.items():
        if not contrasts.same_arms(first.arms, other.arms):
            raise InputError(f"{name!r} has the arms {other.arms}, but {first_name!r} has {first.arms}.")
    shared = all(contrasts.same_label(other.reference, first.reference) for other in effects.values())
    family = contrasts.forward(first.arms, first.reference if shared else None, baseline)
    tables = [(str(name), result._table(family, level, adjust)) for name, result in effects.items()]
    quantities = {description.quantity(result._analysis) for result in effects.values()}
    quantity = quantities.pop() if len(quantities) == 1 else "mean outcome"
    means = zip(contrasts.arm_names(first.arms), decimals(first.means.tolist()), strict=True)
    heading = [f"arm {arm} = {mean}" for arm, mean in means]
    heading[0] = f"{description.mean_name(first._analysis).capitalize()} under {heading[0]}"
    intervals = description.interval_name(level, adjust, len(family.names))
    return forest_plot(tables, f"Difference in {quantity}\n({intervals})", ax, heading if len(effects) == 1 else ())
