"""What a Subgroups prints: the tables of an Effects, with the rows of each level and then the overall ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fastmatch.reporting.text import as_frame
from fastmatch.results import description
from fastmatch.results.access import analysis_of, imputations_of
from fastmatch.results.contrasts import arm_names
from fastmatch.results.effects import Effects
from fastmatch.results.effects_summary import SummaryOptions, summarise_contrasts
from fastmatch.results.global_test import result_or_reason
from fastmatch.results.record import as_diagnostic
from fastmatch.results.summary_parts import CaptionedTable, Line, Role, SummaryParts, diagnostic_lines

if TYPE_CHECKING:
    import pandas as pd

    from fastmatch.results.subgroups import Subgroups


def summarise_subgroups(subgroups: Subgroups, options: SummaryOptions) -> SummaryParts:
    overall = subgroups.overall
    analysis = analysis_of(overall)
    tables, table_lines = _stacked_contrasts(subgroups, options)
    tests = [
        Line(Role.FINDING, "Global test", result_or_reason(overall.global_test)),
        Line(Role.FINDING, "Interaction", result_or_reason(subgroups.interaction_test)),
    ]
    return SummaryParts(
        title=f"{description.title(analysis)}, by {subgroups.by}",
        facts=description.facts(overall.arms, analysis, imputations_of(overall)),
        means=(description.means_caption(analysis), _means_table(subgroups)),
        contrasts=tables,
        lines=[*tests, *table_lines, *subgroup_diagnostic_lines(subgroups)],
    )


def subgroup_diagnostic_lines(subgroups: Subgroups) -> list[Line]:
    """The overall notes and warnings, and then any that only a level has, reworded to name it."""
    overall_lines = diagnostic_lines(analysis_of(subgroups.overall))
    lines = list(overall_lines)
    for level, effects in subgroups.items():
        for line in diagnostic_lines(analysis_of(effects)):
            if line not in overall_lines:
                message = as_diagnostic(line.text).reworded(f"Where {subgroups.by} = {level}: {line.text}")
                lines.append(line._replace(text=message))
    return lines


def named_rows(subgroups: Subgroups) -> list[tuple[str, Effects]]:
    """Each level's name and effects, and then the overall ones."""
    levels = zip(arm_names(list(subgroups)), subgroups.values(), strict=True)
    return [*levels, ("Overall", subgroups.overall)]


def stack_tables(by: str, named_tables: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """The tables one under another, indexed by their names, with the columns that all of them have."""
    import pandas as pd

    indexed = [table.set_axis(pd.Index([name] * len(table), name=by)) for name, table in named_tables]
    return pd.concat(indexed, join="inner")


def _means_table(subgroups: Subgroups) -> pd.DataFrame:
    import pandas as pd

    rows = named_rows(subgroups)
    heading = description.mean_name(analysis_of(subgroups))
    table = pd.DataFrame(
        [effects.means for _, effects in rows],
        index=pd.Index([name for name, _ in rows], name=subgroups.by),
        columns=pd.MultiIndex.from_product([[heading], arm_names(subgroups.overall.arms)]),
    )
    table.insert(0, ("", "units"), [analysis_of(effects).targets for _, effects in rows])
    counts = [description.supporting_counts(analysis_of(effects)) for _, effects in rows]
    for name in counts[-1]:
        for position, arm in enumerate(arm_names(subgroups.overall.arms)):
            table[name, arm] = pd.Series([of_row[name][position] for of_row in counts], table.index, dtype=object)
    return table


def _stacked_contrasts(subgroups: Subgroups, options: SummaryOptions) -> tuple[list[CaptionedTable], list[Line]]:
    """One table for each caption that any level has. A level's finding names the level, and a legend comes once."""
    by_caption: dict[str, list[tuple[str, pd.DataFrame]]] = {}
    lines = []
    for name, effects in named_rows(subgroups):
        level_tables, level_lines = summarise_contrasts(effects, options, within_levels=True)
        for caption, table in level_tables:
            by_caption.setdefault(caption, []).append((name, as_frame(table)))
        for line in level_lines:
            if line.role is Role.FINDING and effects is not subgroups.overall:
                line = line._replace(text=f"Where {subgroups.by} = {name}: {line.text}")
            if line not in lines:
                lines.append(line)
    return [(caption, stack_tables(subgroups.by, tables)) for caption, tables in by_caption.items()], lines
