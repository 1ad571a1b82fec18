"""Table 1 of a paper: each covariate's mean and spread in each arm, before and after matching or weighting.

A program wants it *tidy*, with a row for each covariate and arm. A reader wants it as journals lay it out, with a
column for each arm. `TableOne` is the first and prints as the second. *Before* and *after* are its two *stages*.
"""

from collections.abc import Sequence

import pandas as pd

from fastmatch.arrays import Array
from fastmatch.reporting.text import Figures, Summary, decimal_places, text_table

_STAGES = ("Before", "After")
_WIDEST_TABLE = 120  # characters; a wider table would wrap on a terminal, so the stages then go one below the other
# A mean that needs more decimals than this, or is as large as this, is shorter with an exponent.
_MOST_DECIMALS = 8
_LARGEST_PLAIN_NUMBER = 1e12
_LEGEND = (
    "Mean (SD), or the percentage of a 0/1 column. SMD is the largest standardised difference between two arms. "
    "After, the units are those with any weight, and every figure is weighted."
)


class TableOne(pd.DataFrame):  # type: ignore[misc]
    """A tidy frame that prints in the journals' layout.

    Whatever is derived from it is a plain frame. Once it is edited it prints as one too, because the layout would no
    longer show its values.
    """

    # pandas takes any other attribute for a column.
    _internal_names_set = frozenset({*pd.DataFrame._internal_names_set, "_unedited", "_layout"})

    def __init__(self, tidy: pd.DataFrame, layout: Summary) -> None:
        super().__init__(tidy, copy=True)
        self._unedited = tidy
        self._layout = layout

    def __reduce__(self) -> tuple[type[pd.DataFrame], tuple[pd.DataFrame]]:
        """It is pickled as a plain frame, which opens without fastmatch."""
        return pd.DataFrame, (self.copy(),)

    def _shown_as(self) -> Summary | pd.DataFrame:
        return self._layout if self._unedited.equals(self) else self.copy()

    def __repr__(self) -> str:
        return repr(self._shown_as())

    def _repr_html_(self) -> str | None:
        return self._shown_as()._repr_html_()


def journal_layout(
    arms: Sequence[str], covariates: Sequence[str], binary: Array, counts: Array, cells: Array, differences: Array
) -> Summary:
    """Table 1 with a row for each covariate, and in each stage a column for each arm and one for the difference.

    Args:
        arms: the names of the arms.
        covariates: the names of the covariates.
        binary: whether each covariate holds only 0 and 1, and so is shown as a percentage.
        counts: the numbers of units, then the effective sizes; each is stages × arms.
        cells: the means, then the standard deviations; each is stages × arms × covariates.
        differences: the largest standardised difference between two arms, as stages × covariates.
    """
    units, effective_sizes = counts
    means, sds = cells
    places = [_covariate_places(means[..., covariate], sds[..., covariate]) for covariate in range(len(covariates))]
    row_names = pd.Index(["Units", "Effective size", *covariates], dtype=object)
    frames = {}
    for stage, stage_name in enumerate(_STAGES):
        rows = [[*(f"{size:,.0f}" for size in sizes[stage]), ""] for sizes in (units, effective_sizes)]
        for covariate, difference in enumerate(differences[stage]):
            by_arm = zip(means[stage, :, covariate], sds[stage, :, covariate], strict=True)
            texts = [_mean_and_sd(mean, sd, places[covariate], binary[covariate]) for mean, sd in by_arm]
            rows.append([*texts, f"{difference:.3f}"])
        figures = [[Figures(text) for text in row] for row in rows]
        frames[stage_name] = pd.DataFrame(figures, index=row_names, columns=[*arms, "SMD"], dtype=object)
    side_by_side = pd.concat(frames, axis=1)
    width = max(len(line) for line in text_table(side_by_side).splitlines())
    tables = [("", side_by_side)] if width <= _WIDEST_TABLE else list(frames.items())
    return Summary(title="Table 1. The covariates in each arm", above=[], _tables=tables, below=[("Key", _LEGEND)])


def _covariate_places(means: Array, sds: Array) -> int:
    """The decimals of one covariate's row, from its means and standard deviations (each stages × arms).

    They show three digits of its largest standard deviation before; or of its largest mean, if it does not vary.
    """
    size = float(sds[0].max()) or float(abs(means).max()) or 1.0
    return decimal_places(size, digits=3)


def _mean_and_sd(mean: float, sd: float, places: int, binary: bool) -> str:
    # The z in a format turns −0.0 into 0.0.
    if binary:
        return f"{mean:z.1%}"
    if places > _MOST_DECIMALS or max(abs(mean), sd) >= _LARGEST_PLAIN_NUMBER:
        return f"{mean:.3e} ({sd:.2e})"
    return f"{mean:z,.{places}f} ({sd:,.{places}f})"
