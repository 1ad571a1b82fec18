"""What a Survival prints: who was counted, the curves at round times, the hazard ratios, and any risks and means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fastmatch.diagnostics import Diagnostic
from fastmatch.reporting.text import Figures, Summary, as_frame
from fastmatch.results import description
from fastmatch.results.access import analysis_of, imputations_of
from fastmatch.results.contrasts import arm_names
from fastmatch.results.effects import Effects
from fastmatch.results.effects_summary import SummaryOptions, summarise_effects
from fastmatch.results.global_test import result_or_reason
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.subgroups_summary import summarise_subgroups
from fastmatch.results.summary_parts import CaptionedTable, Line, Role, SummaryParts, diagnostic_lines
from fastmatch.results.survival.curves import Curves
from fastmatch.results.survival.hazards import has_arm
from fastmatch.results.survival.sources import FollowUp

if TYPE_CHECKING:
    import pandas as pd

    from fastmatch.results.survival.result import Survival

_Section = tuple[list[CaptionedTable], list[Line]]  # tables, and the lines that go below all the tables

_PLACE_BELOW_TABLES = {Role.FINDING: 0, Role.LEGEND: 0, Role.NOTE: 1, Role.WARNING: 2}
_UNWEIGHTED_UNITS = Diagnostic(
    "unweighted-units-uncounted", "Events, censoring and numbers at risk leave out the units that have no weight."
)


def summarise_survival(survival: Survival, options: SummaryOptions, results: Sequence[Effects | Subgroups]) -> Summary:
    """The summary of the curves and the hazard ratios, and then of these risks and restricted means."""
    follow_up = survival._follow_up
    analysis = analysis_of(survival)
    facts = description.facts(follow_up.arms, analysis, imputations_of(survival))
    facts += _counts_by_arm(follow_up, analysis.effective_sizes)
    caption = f"{follow_up.endpoint.curve_name} (pointwise {100 * options.level:g}% intervals)"
    curves_table = _curves_at_round_times(follow_up, survival._curves, options.level)

    lines = diagnostic_lines(analysis)
    if follow_up.counts.sum() < sum(analysis.arm_sizes):
        lines.insert(0, Line(Role.NOTE, "Note", _UNWEIGHTED_UNITS))
    sections = [_hazard_section(survival, options), *(_result_section(result, options, facts) for result in results)]
    tables = []
    for section_tables, section_lines in sections:
        tables += section_tables
        lines += section_lines
    if options.sensitivity and not results:
        lines.append(Line(Role.FINDING, "No E-values", "They need a risk or a restricted mean, at a time."))

    parts = SummaryParts(
        title=f"Effects of {analysis.treatment} on time to {follow_up.endpoint.event}",
        facts=facts,
        means=(caption, curves_table),
        contrasts=tables,
        # The sections share most of their notes and warnings, which print once.
        lines=sorted(dict.fromkeys(lines), key=lambda line: _PLACE_BELOW_TABLES[line.role]),
    )
    return parts.laid_out()


def _counts_by_arm(follow_up: FollowUp, effective_sizes: Sequence[float] | None) -> list[tuple[str, str]]:
    """Lines that give each arm's effective size, which older results lack, and say how its follow-up ended."""

    def by_arm(counts: Sequence[float]) -> str:
        return ", ".join(
            f"{name} ({count:,.0f})" for name, count in zip(arm_names(follow_up.arms), counts, strict=True)
        )

    censored, events, competing = follow_up.counts.T
    lines = [] if effective_sizes is None else [("Effective size", by_arm(effective_sizes))]
    lines.append(("Events", by_arm(events)))
    if follow_up.endpoint.competing:
        lines.append(("Competing", by_arm(competing)))
    lines.append(("Censored", by_arm(censored)))
    return lines


def _curves_at_round_times(follow_up: FollowUp, curves: Curves, level: float) -> pd.DataFrame:
    """A row for each round time after zero, and a column for each arm."""
    import pandas as pd

    endpoint = follow_up.endpoint
    times = curves.ticks[1:]
    columns = [[Figures(f"{time:,.10g}") for time in times]]
    for curve in curves.arms:
        rows = curve.table(endpoint.competing, level).set_index("time").reindex(times).itertuples()
        columns.append([_band_cell(row.estimate, row.lower, row.upper) for row in rows])
    headings = [endpoint.unit or endpoint.time, *arm_names(follow_up.arms)]
    return pd.DataFrame(zip(*columns, strict=True), columns=headings, dtype=object)


def _band_cell(estimate: float, lower: float, upper: float) -> Figures:
    """An estimate with its band, or a dash after the end of the arm's follow-up."""
    if any(map(math.isnan, (estimate, lower, upper))):
        return Figures("-")
    return Figures(f"{estimate:.3f} ({lower:.3f}, {upper:.3f})")


def _hazard_section(survival: Survival, options: SummaryOptions) -> _Section:
    log_hazards = survival._log_hazards_or_refusal("efron")
    if isinstance(log_hazards, str):
        return [], [Line(Role.FINDING, "No hazard ratios", log_hazards)]
    if has_arm(survival.arms, options.baseline) and not has_arm(log_hazards.arms, options.baseline):
        text = f"Every ratio to the baseline {options.baseline!r} is zero or infinite. Choose another baseline."
        return [], [Line(Role.FINDING, "No hazard ratios", text)]
    table = survival._hazard_ratio_table(options.baseline, options.level, options.adjust, "efron")
    table = table.dropna(subset="estimate")  # a warning names the arms that have no ratio
    noun = "Cause-specific hazard ratio" if survival._follow_up.endpoint.competing else "Hazard ratio"
    intervals = description.interval_name(options.level, options.adjust, len(table))
    test = Line(Role.FINDING, "Equal hazards", result_or_reason(log_hazards.global_test))
    caption = f"{description.plural(noun, len(table))} ({intervals})"
    return [(caption, table)], [test, *diagnostic_lines(analysis_of(log_hazards))]


def _result_section(
    result: Effects | Subgroups, options: SummaryOptions, facts_shown: Sequence[tuple[str, str]]
) -> _Section:
    """A risk's or a mean's summary, with its outcome named wherever it could be taken for another's."""
    parts = (
        summarise_subgroups(result, options) if isinstance(result, Subgroups) else summarise_effects(result, options)
    )
    outcome = analysis_of(result).outcome
    tables = [parts.means, *((f"{caption}: {outcome}", table) for caption, table in parts.contrasts)]
    new_facts = [Line(Role.FINDING, label, text) for label, text in parts.facts if (label, text) not in facts_shown]
    lines = [
        line._replace(text=f"{outcome}: {line.text}") if line.role is Role.FINDING else line
        for line in [*new_facts, *parts.lines]
    ]
    return [(caption, as_frame(table)) for caption, table in tables], lines
