"""Table 1: a tidy frame that prints as journals lay it out."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fastmatch.arrays import Array
from fastmatch.reporting.text import Figures, Summary, text_table

_WIDEST = 120  # characters; beyond it, after goes below before
_LEGEND = (
    "Mean (SD), or the percentage of a 0/1 column. SMD is the largest standardised difference between two arms. "
    "After, the units are those with any weight, and every figure is weighted."
)


class TableOne(pd.DataFrame):  # type: ignore[misc]
    """Whatever is derived from it is a plain frame; and once it is edited, it prints as one."""

    _internal_names_set = frozenset({*pd.DataFrame._internal_names_set, "_made"})

    def __init__(self, tidy: pd.DataFrame, layout: Summary) -> None:
        super().__init__(tidy, copy=True)
        self._made = tidy, layout

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.DataFrame, (self.copy(),)

    def __repr__(self) -> str:
        tidy, layout = self._made
        return repr(layout if tidy.equals(self) else self.copy())

    def _repr_html_(self) -> Any:
        tidy, layout = self._made
        return (layout if tidy.equals(self) else self.copy())._repr_html_()


def journal_layout(
    arms: Sequence[str], covariates: Sequence[str], binary: Array, counts: Array, cells: Array, differences: Array
) -> Summary:
    """Each array but `binary` holds before and after.

    Args:
        counts: units and effective sizes × stages × arms.
        cells: means and standard deviations × stages × arms × covariates.
        differences: stages × covariates.
    """
    rows = pd.Index(["Units", "Effective size", *covariates], dtype=object)
    stages = {}
    for stage, name in enumerate(("Before", "After")):
        columns = [
            [f"{count:,.0f}" for count in counts[:, stage, arm]]
            + [_cell(cells[:, stage, arm, at], _places(cells[..., at]), own) for at, own in enumerate(binary)]
            for arm in range(len(arms))
        ]
        columns.append(["", "", *(f"{difference:.3f}" for difference in differences[stage])])
        figures = [list(map(Figures, row)) for row in zip(*columns, strict=True)]
        stages[name] = pd.DataFrame(figures, rows, [*arms, "SMD"], object)
    together = pd.concat(stages, axis=1)
    fits = max(map(len, text_table(together).splitlines())) <= _WIDEST
    tables = [("", together)] if fits else list(stages.items())
    return Summary("Table 1. The covariates in each arm", [], tables, [("Key", _LEGEND)])


def _places(cells: Array) -> int:
    """Enough for three digits of the covariate's standard deviation."""
    size = float(cells[1, 0].max()) or float(abs(cells[0]).max()) or 1.0
    return max(0, 2 - math.floor(math.log10(size)))


def _cell(cell: Array, places: int, binary: bool) -> str:
    mean, sd = cell
    if binary:
        return f"{mean:z.1%}"
    if places > 8 or max(abs(mean), sd) >= 1e12:
        return f"{mean:.3e} ({sd:.2e})"
    return f"{mean:z,.{places}f} ({sd:,.{places}f})"
