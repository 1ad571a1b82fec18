"""The effects within each level of a column, and the test that they differ."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array, Label, frozen
from fastmatch.errors import InputError, listed
from fastmatch.reporting.text import Summary, as_frame
from fastmatch.results import contrasts, description
from fastmatch.results.codec.subgroups import StoredSubgroups, read_subgroups, write_subgroups
from fastmatch.results.effects import Effects
from fastmatch.results.global_test import GlobalTest, global_test, in_words
from fastmatch.results.record import Analysis, as_diagnostic
from fastmatch.results.rubin import Imputations

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Subgroups(Mapping[Label, Effects]):
    """A read-only mapping from each level of the column `by` to its `Effects`.

    Attributes:
        covariance: of all the means: those of the first level's arms, then the second's, and so on.
        overall: the effects over all the levels together.
    """

    by: str
    effects: Mapping[Label, Effects]
    covariance: Array
    overall: Effects
    _imputations: Imputations | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "effects", MappingProxyType(dict(self.effects)))
        object.__setattr__(self, "covariance", frozen(np.array(self.covariance, dtype=float)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.to_json(),)

    def __getitem__(self, level: Label) -> Effects:
        if level not in self.effects:
            raise KeyError(f"{self.by} has no level {level!r}. Its levels are {listed(self)}.")
        return self.effects[level]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def means(self) -> Array:
        """A row for each level, and a column for each arm."""
        return np.array([effects.means for effects in self.values()])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the analysis warned of, overall and in any level."""
        return tuple(text for label, text in self._remarks() if label == "Warning")

    def interaction_test(self) -> GlobalTest:
        """The test that every difference between arms is the same in all levels: `.statistic`, `.df`, `.p_value`."""
        if len(self) < 2:
            raise InputError(f"{self.by!r} has one level, so there is no other to compare its effects with.")
        df = min((each._analysis.df for each in self.values() if each._analysis.df is not None), default=None)
        return global_test(self.means.ravel(), self.covariance, self._imputations, df, len(self))

    def summary(
        self,
        level: float = 0.95,
        adjust: str | None = "bonferroni",
        *,
        baseline: Label | None = None,
        sensitivity: bool = False,
    ) -> Summary:
        """What printing shows, with the choices of `Effects.summary`. Intervals are adjusted within a level."""
        import pandas as pd

        whole, analysis = self.overall, self.overall._analysis
        names, results = zip(*self._rows, strict=True)
        spanner = description.mean_name(analysis)
        headings = pd.MultiIndex.from_product([[spanner], contrasts.arm_names(whole.arms)])
        means = pd.DataFrame([each.means for each in results], pd.Index(names, name=self.by), headings)
        means.insert(0, ("", "units"), [each._analysis.targets for each in results])
        tables: dict[str, list[tuple[str, pd.DataFrame]]] = {}
        lines: dict[tuple[str, str], None] = {}
        for name, effects in self._rows:
            shown, said = effects._shown(level, adjust, baseline, sensitivity)
            for caption, table in shown.items():
                caption = re.sub(r"(Bonferroni|max-t)\)$", r"\1 within each level)", caption)
                tables.setdefault(caption, []).append((name, as_frame(table)))
            said = [line for line in said if line[0] != "Rosenbaum"]  # the levels have no such bounds to stand beside
            where = "" if effects is whole else f"Where {self.by} = {name}: "
            lines |= {(label, text if label == "E-values" else where + text): None for label, text in said}
        return Summary(
            f"{description.title(analysis)}, by {self.by}",
            description.facts(whole.arms, analysis, whole._imputations),
            [
                (description.means_caption(analysis), means),
                *((caption, _stacked(self.by, parts)) for caption, parts in tables.items()),
            ],
            [
                ("Global test", in_words(whole.global_test)),
                ("Interaction", in_words(self.interaction_test)),
                *lines,
                *self._remarks(),
            ],
        )

    def plot(
        self, level: float = 0.95, adjust: str | None = "bonferroni", *, baseline: Label | None = None, ax: Any = None
    ) -> Any:
        """A forest plot with a row for each level, and one for all. Returns the matplotlib axes.

        The arguments are those of `Effects.plot`. Intervals are adjusted within a level, not across levels.
        """
        from fastmatch.reporting.plots import forest_plot

        family = self.overall._forward(baseline)
        names = [*(f"{self.by} = {name}" for name, _ in self._rows[:-1]), "Overall"]
        table = _stacked(self.by, [(name, each._table(family, level, adjust)) for name, each in self._rows])
        count = len(family.names)
        tables = [(name, table.iloc[row::count].assign(contrast=names)) for row, name in enumerate(family.names)]
        intervals = description.interval_name(level, adjust, count)
        return forest_plot(tables, f"Difference in {description.quantity(self.overall._analysis)}\n({intervals})", ax)

    def annotated(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Subgroups:
        """The same result with your own notes and warnings put first, to be printed and stored with it."""
        return replace(self, overall=self.overall.annotated(notes=notes, warnings=warnings))

    def to_json(self) -> str:
        """The whole result as JSON, from which `from_json` restores it exactly."""
        return write_subgroups(self._stored())

    @classmethod
    def from_json(cls, text: str | bytes) -> Subgroups:
        """The result that `to_json` wrote."""
        return cls._from_stored(read_subgroups(text))

    def _stored(self) -> StoredSubgroups:
        by_level = {level: effects._stored() for level, effects in self.items()}
        return StoredSubgroups(self.by, by_level, self.covariance, self.overall._stored(), self._imputations)

    @classmethod
    def _from_stored(cls, stored: StoredSubgroups) -> Subgroups:
        by_level = {level: Effects._from_stored(effects) for level, effects in stored.effects.items()}
        return cls(stored.by, by_level, stored.covariance, Effects._from_stored(stored.overall), stored.imputations)

    @property
    def _analysis(self) -> Analysis:
        return self.overall._analysis

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _rows(self) -> list[tuple[str, Effects]]:
        """Each level by its name, then the whole."""
        return [*zip(contrasts.arm_names(list(self)), self.values(), strict=True), ("Overall", self.overall)]

    def _remarks(self) -> list[tuple[str, str]]:
        """Those of the whole, then any that only a level has."""
        remarks = description.remarks(self.overall._analysis)
        return remarks + [
            (label, as_diagnostic(text).reworded(f"Where {self.by} = {level}: {text}"))
            for level, effects in self.items()
            for label, text in description.remarks(effects._analysis)
            if (label, text) not in remarks
        ]


def _stacked(by: str, tables: list[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    import pandas as pd

    return pd.concat([table.set_axis(pd.Index([name] * len(table), name=by)) for name, table in tables], join="inner")


def _restored(text: str) -> Subgroups:
    """Pickles name this function, so it must stay here."""
    return Subgroups.from_json(text)
