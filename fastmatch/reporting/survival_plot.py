"""Each arm's curve of survival or of cumulative incidence, with its band, above a table of the numbers at risk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from fastmatch.arrays import Array
from fastmatch.reporting.plot_layout import AS_TEXT, COLOURS, FONT_SIZE, label_margin, legend_above, new_figure, wrapped
from fastmatch.results.survival.endpoint import Endpoint

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.text import Text

_LINE_STYLES = ("-", "--", "-.", ":")  # they repeat what the colours say, for print in grey
_LONGEST_ROW_NAME = 24  # characters; the legend has the whole name
# The figure, in inches. It grows by a row for each arm.
_PLOT_WIDTH = 5.6
_PLOT_HEIGHT = 4.2
_HEIGHT_PER_ARM = 0.25
# The table of the numbers at risk, in points.
_AXIS_POINTS = 40  # from the plot down to the table's heading
_ROW_POINTS = 12
_HEADING_GAP_POINTS = 20  # from the heading to time zero
_NAME_GAP_POINTS = 12  # from an arm's name to its first count
_HALF_DIGIT_POINTS = 3


def curve_plot(
    tables: Mapping[str, pd.DataFrame], ticks: Array, endpoint: Endpoint, level: float, ax: Axes | None
) -> Axes:
    """Draw the curves and the numbers at risk.

    Args:
        tables: each arm's curve by the arm's name, with the columns time, estimate, lower, upper and at_risk.
        ticks: the times to mark, at which the numbers at risk are shown.
        endpoint: the words for the time and the event.
        level: the confidence level of the bands.
        ax: the axes to draw on, or None for a new figure.
    """
    row_names = [_row_name(name) for name in tables]
    if ax is None:
        figure = new_figure(_PLOT_WIDTH + label_margin(row_names), _PLOT_HEIGHT + _HEIGHT_PER_ARM * len(tables))
        ax = figure.add_subplot()
    curves = []
    for arm, table in enumerate(tables.values()):
        colour = COLOURS[arm % len(COLOURS)]
        curves.append(_draw_curve(ax, table, colour, _LINE_STYLES[arm % len(_LINE_STYLES)]))
        at_risk = table.set_index("time")["at_risk"].reindex(ticks, fill_value=0)
        _write_numbers_at_risk(ax, row_names[arm], at_risk, row=arm + 1, colour=colour)
    heading = _write_below(ax, "At risk", time=0, row=0, shift=-_HEADING_GAP_POINTS, align="right")
    heading.set_fontweight("bold")

    last_time = max(table["time"].iloc[-1] for table in tables.values())
    ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.set_xlim(0, max(ticks[-1], last_time))
    ax.set_ylim(0, None if endpoint.competing else 1.01)  # an incidence may stay far below 1
    ax.set_xlabel(wrapped(f"{endpoint.time} ({endpoint.unit})" if endpoint.unit else endpoint.time), **AS_TEXT)
    ax.set_ylabel(f"{wrapped(endpoint.curve_name)}\n(pointwise {100 * level:g}% bands)", **AS_TEXT)
    ax.tick_params(labelsize=FONT_SIZE)
    ax.spines[["top", "right"]].set_visible(False)
    legend_above(ax, curves, list(tables))
    return ax


def _row_name(name: str) -> str:
    """An arm's name for the table. A long one loses its middle, since arms often differ only at one end."""
    text = wrapped(name, 200)
    if len(text) <= _LONGEST_ROW_NAME:
        return text
    half = _LONGEST_ROW_NAME // 2
    return f"{text[: half - 1]}…{text[-half:]}"


def _draw_curve(ax: Axes, table: pd.DataFrame, colour: str, line_style: str) -> Line2D:
    """Draw one arm's step function and its band. Returns the line, for the legend."""
    times = table["time"].to_numpy()
    ax.fill_between(times, table["lower"], table["upper"], step="post", color=colour, alpha=0.13, linewidth=0)
    (curve,) = ax.step(times, table["estimate"], line_style, where="post", color=colour, linewidth=1.3)
    return curve


def _write_numbers_at_risk(ax: Axes, name: str, at_risk: pd.Series, *, row: int, colour: str) -> None:
    """Write one arm's row of the table. `at_risk` is indexed by time."""
    # The first count is centred on time zero, so the name must clear half of it.
    shift = -_NAME_GAP_POINTS - _HALF_DIGIT_POINTS * len(f"{at_risk.iloc[0]:,}")
    _write_below(ax, name, time=0, row=row, shift=shift, align="right", colour=colour)
    for time, count in at_risk.items():
        _write_below(ax, f"{count:,}", time=time, row=row, shift=0, align="center", colour=colour)


def _write_below(
    ax: Axes, text: str, *, time: float, row: int, shift: int, align: str, colour: str | None = None
) -> Text:
    """Write in a row of the table, `shift` points to the right of a time."""
    return ax.annotate(
        text,
        xy=(time, 0),
        xycoords=("data", "axes fraction"),
        xytext=(shift, -_AXIS_POINTS - _ROW_POINTS * row),
        textcoords="offset points",
        annotation_clip=False,
        horizontalalignment=align,
        verticalalignment="top",
        color=colour,
        **AS_TEXT,
    )
