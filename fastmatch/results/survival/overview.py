"""What a Survival prints."""

from collections.abc import Sequence

from fastmatch.reporting.text import Figures, Summary
from fastmatch.results import contrasts, description
from fastmatch.results.survival.curves import Curves
from fastmatch.results.survival.sources import FollowUp

_REMARKS = ("Note", "Warning")


def overview(about: FollowUp, traces: Curves, level: float) -> Summary:
    """Who was counted, and the curves at round times."""
    import pandas as pd

    (endpoint, arms, counts, _), analysis = about, traces.record._analysis
    names, times = contrasts.arm_names(arms), traces.ticks[1:]
    columns = [[Figures(f"{time:,.10g}") for time in times]]
    for trace in traces.arms:
        rows = trace.table(endpoint.competing, level).set_index("time").reindex(times).itertuples()
        cells = (f"{row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})" for row in rows)
        columns.append([Figures("-" if "nan" in cell else cell) for cell in cells])
    table = pd.DataFrame(zip(*columns, strict=True), columns=[endpoint.unit or endpoint.time, *names], dtype=object)
    tallies = [
        (label, ", ".join(f"{name} ({count:,})" for name, count in zip(names, counts[:, status], strict=True)))
        for label, status in (("Events", 1), ("Competing", 2), ("Censored", 0))
        if status != 2 or endpoint.competing
    ]
    below = description.remarks(analysis)
    if counts.sum() < sum(analysis.arm_sizes):
        below.insert(0, ("Note", "Events, censoring and numbers at risk leave out the units that have no weight."))
    return Summary(
        f"Effects of {analysis.treatment} on time to {endpoint.event}",
        [*description.facts(arms, analysis, traces.record._imputations), *tallies],
        [(f"{endpoint.curve} (pointwise {100 * level:g}% intervals)", table)],
        below,
    )


def named_part(part: Summary, outcome: str, whole: Summary) -> Summary:
    """A risk's or a mean's own summary, with its outcome on every table and line that does not name it."""
    tables = [(caption if outcome in caption else f"{caption}: {outcome}", table) for caption, table in part.tables]
    lines = [*(line for line in part.above if line not in whole.above), *part.below]
    lines = [(label, text if label in (*_REMARKS, "E-values") else f"{outcome}: {text}") for label, text in lines]
    return Summary("", [], tables, lines)


def joined(parts: Sequence[Summary]) -> Summary:
    lines = dict.fromkeys(line for part in parts for line in part.below)
    ordered = sorted(lines, key=lambda line: _REMARKS.index(line[0]) if line[0] in _REMARKS else -1)
    return Summary(parts[0].title, parts[0].above, [table for part in parts for table in part.tables], ordered)
