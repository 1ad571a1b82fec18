"""The curves with their bands, over the numbers at risk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fastmatch.arrays import Array
from fastmatch.reporting.plots import AS_TEXT, COLOURS, legend_above, margin, new_figure, wrapped
from fastmatch.results.survival.endpoint import Endpoint

if TYPE_CHECKING:
    import pandas as pd

_STYLES = ("-", "--", "-.", ":")
_ROW, _BELOW = 12, 40  # points: a row of the numbers at risk, and the room for the axis above them


def curve_plot(tables: Mapping[str, pd.DataFrame], ticks: Array, endpoint: Endpoint, level: float, ax: Any) -> Any:
    """`tables` holds each arm's curve by its name."""
    names = [wrapped(name, 200) for name in tables]
    names = [name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}" for name in names]
    if ax is None:
        ax = new_figure(5.6 + margin(names), 4.2 + 0.25 * len(names)).add_subplot()
    handles = []

    def write(text: str, x: float, row: int, shift: int, **style: Any) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "annotation_clip": False}
        ax.annotate(text, (x, 0), (shift, -_BELOW - _ROW * row), va="top", **place, **AS_TEXT, **style)

    for at, (name, table) in enumerate(zip(names, tables.values(), strict=True)):
        colour, time = COLOURS[at % len(COLOURS)], table["time"].to_numpy()
        ax.fill_between(time, table["lower"], table["upper"], step="post", color=colour, alpha=0.13, linewidth=0)
        handles += ax.step(time, table["estimate"], _STYLES[at % len(_STYLES)], where="post", color=colour, lw=1.3)
        counts = table.set_index("time")["at_risk"].reindex(ticks, fill_value=0)
        write(name, 0, at + 1, -12 - 3 * len(f"{counts.iloc[0]:,}"), ha="right", color=colour)
        for tick, count in counts.items():
            write(f"{count:,}", tick, at + 1, 0, ha="center", color=colour)
    write("At risk", 0, 0, -20, ha="right", fontweight="bold")
    ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.set_xlim(0, max(ticks[-1], *(table["time"].iloc[-1] for table in tables.values())))
    ax.set_ylim(0, None if endpoint.competing else 1.01)
    ax.set_xlabel(wrapped(endpoint.time + (f" ({endpoint.unit})" if endpoint.unit else "")), **AS_TEXT)
    ax.set_ylabel(f"{wrapped(endpoint.curve)}\n(pointwise {100 * level:g}% bands)", **AS_TEXT)
    ax.tick_params(labelsize=AS_TEXT["fontsize"])
    ax.spines[["top", "right"]].set_visible(False)
    legend_above(ax, handles, list(tables))
    return ax
