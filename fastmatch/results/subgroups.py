"""The effects within each level of a column, and the test that they differ."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array, Label, frozen
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import listed
from fastmatch.labels import combined_label
from fastmatch.reporting.text import Summary
from fastmatch.results import description
from fastmatch.results.access import analysis_of
from fastmatch.results.codec.subgroups import StoredSubgroups, read_subgroups, write_subgroups
from fastmatch.results.effects import Effects
from fastmatch.results.effects_summary import SummaryOptions
from fastmatch.results.global_test import GlobalTest
from fastmatch.results.interaction import interaction_test
from fastmatch.results.record import Analysis, as_diagnostics
from fastmatch.results.rubin import Imputations
from fastmatch.results.subgroups_summary import named_rows, stack_tables, subgroup_diagnostic_lines, summarise_subgroups
from fastmatch.results.summary_parts import Role

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Subgroups(Mapping[Label, Effects]):
    """A read-only mapping from each level of a column to its `Effects`, made by passing `by=` to an estimate.

    With several columns in `by=`, a level is text such as "f, north", and `result["f", "north"]` finds it too.

    Attributes:
        by: the column's name.
        effects: each level's effects.
        covariance: that of all the means: those of the first level's arms, then the second's, and so on.
        overall: the effects over all the levels together.

    Examples:
        >>> import fastmatch as fm
        >>> from causaldata import nhefs_complete
        >>> smokers = nhefs_complete.load_pandas().data
        >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
        >>> list(by_sex)
        ['0', '1']
        >>> by_sex["1"].versus(0).round(1)
            contrast  estimate  std_error  lower  upper  p_value
        0  1.0 - 0.0       2.8        0.7    1.4    4.3      0.0
    """

    by: str
    effects: Mapping[Label, Effects]
    covariance: Array
    overall: Effects
    _imputations: Imputations | None = None  # of all the means, in the order of `covariance`

    def __post_init__(self) -> None:
        object.__setattr__(self, "effects", MappingProxyType(dict(self.effects)))
        object.__setattr__(self, "covariance", frozen(np.array(self.covariance, dtype=float)))

    def __reduce__(self) -> tuple[Callable[[str], Subgroups], tuple[str]]:
        return _restored, (self.to_json(),)

    def __getitem__(self, level: Label | tuple[Label, ...]) -> Effects:
        if isinstance(level, tuple):  # one value for each of several columns
            level = combined_label(level)
        if level not in self.effects:
            raise KeyError(f"{self.by} has no level {level!r}. Its levels are {listed(self)}.")
        return self.effects[level]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def means(self) -> Array:
        """Each arm's mean within each level.

        Returns:
            An array with a row for each level, and a column for each arm.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> by_sex.means.round(1)
            array([[1.7, 5.5],
                   [1.9, 4.7]])
        """
        return np.array([effects.means for effects in self.values()])

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """What the analysis warned of, overall and in any level.

        Returns:
            The messages, each with its `code`. One that only a level has begins by naming that level.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> by_sex.warnings[-1]
            "Where sex = 0: Poor balance in the subgroup: ..."
        """
        return as_diagnostics(line.text for line in subgroup_diagnostic_lines(self) if line.role is Role.WARNING)

    def interaction_test(self) -> GlobalTest:
        """The test that every difference between arms is the same in all levels.

        A level with under 10 targets, or an effective size under 5 in some arm, is too small to judge. It is left out,
        and the test says so.

        Returns:
            The test, with its `statistic`, `df` and `p_value`, as for `Effects.global_test`.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> round(by_sex.interaction_test().p_value, 2)
            0.35
        """
        return interaction_test(self)

    def summary(
        self,
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        baseline: Label | None = None,
        sensitivity: bool = False,
    ) -> Summary:
        """What printing shows, with your choices. Intervals are adjusted within a subgroup, not across subgroups.

        Args:
            level: the confidence level.
            adjust: "bonferroni" or "max-t" for intervals that hold all at once, or None for one at a time.
            baseline: the arm to subtract from each other. By default, the contrasts are those that printing shows.
            sensitivity: whether to add the E-values.

        Returns:
            A summary to print, or to show in a notebook.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> print(by_sex.summary(level=0.9))
            Effects of qsmk on wt82_71, by sex
            ...
            Difference (90% interval)
            ...
        """
        return summarise_subgroups(self, SummaryOptions(level, adjust, baseline, sensitivity)).laid_out()

    def plot(
        self,
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        baseline: Label | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """A forest plot with a row for each subgroup, and one for all. Intervals are adjusted within a row.

        Args:
            level: the confidence level.
            adjust: "bonferroni" or "max-t" for intervals that hold all at once, or None for one at a time.
            baseline: the arm to subtract from each other. By default, the contrasts are those that printing shows.
            ax: the matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> [label.get_text() for label in by_sex.plot().get_yticklabels()]
            ['sex = 0', 'sex = 1', 'Overall']
        """
        from fastmatch.reporting.plots import forest_plot

        family = self.overall._shown_contrasts(baseline)
        rows = named_rows(self)
        row_labels = [*(f"{self.by} = {name}" for name, _ in rows[:-1]), "Overall"]
        stacked = stack_tables(self.by, [(name, effects._table(family, level, adjust)) for name, effects in rows])
        # Each contrast becomes one series of the plot, with the subgroups as its rows.
        count = len(family.names)
        series = [
            (contrast, stacked.iloc[position::count].assign(contrast=row_labels))
            for position, contrast in enumerate(family.names)
        ]
        intervals = description.interval_name(level, adjust, count)
        return forest_plot(series, f"Difference in {description.quantity(self._analysis)}\n({intervals})", ax)

    def annotated(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Subgroups:
        """The same result with your own notes and warnings put first, to be printed and stored with it.

        Args:
            notes: one text or several.
            warnings: one text or several. They are not raised. A plain string gets the code "uncoded".

        Returns:
            A new result, whose `overall` has them. This one is unchanged.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> by_sex.annotated(warnings="These subgroups were not planned.").warnings[0]
            'These subgroups were not planned.'
        """
        return replace(self, overall=self.overall.annotated(notes=notes, warnings=warnings))

    def to_json(self) -> str:
        """The whole result as JSON.

        Returns:
            Text from which `from_json` restores the result exactly, in this release or any later one.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> by_sex.to_json()
            '{"format": 2, "kind": "Subgroups", "by": "sex", ...}'
        """
        return write_subgroups(self._stored())

    @classmethod
    def from_json(cls, text: str | bytes) -> Subgroups:
        """Restore a stored result.

        Args:
            text: what `to_json` wrote, in this release or an earlier one.

        Returns:
            The result, whole.

        Examples:
            >>> import fastmatch as fm
            >>> from causaldata import nhefs_complete
            >>> smokers = nhefs_complete.load_pandas().data
            >>> by_sex = fm.estimate("wt82_71", "qsmk", ["age", "wt71"], data=smokers, correction="linear", by="sex")
            >>> list(fm.Subgroups.from_json(by_sex.to_json()))
            ['0', '1']
        """
        return cls._from_stored(read_subgroups(text))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _analysis(self) -> Analysis:
        return analysis_of(self.overall)

    def _stored(self) -> StoredSubgroups:
        by_level = {level: effects._stored() for level, effects in self.items()}
        return StoredSubgroups(self.by, by_level, self.covariance, self.overall._stored(), self._imputations)

    @classmethod
    def _from_stored(cls, stored: StoredSubgroups) -> Subgroups:
        by_level = {level: Effects._from_stored(effects) for level, effects in stored.effects.items()}
        return cls(stored.by, by_level, stored.covariance, Effects._from_stored(stored.overall), stored.imputations)


def _restored(text: str) -> Subgroups:
    """Pickles name this function, so it must stay here."""
    return Subgroups.from_json(text)
