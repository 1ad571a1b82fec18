"""One analysis record for several imputed tables, which may have kept different units and given different warnings."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fastmatch.arrays import Label
from fastmatch.diagnostics import UNCODED, Diagnostic
from fastmatch.results.record import OUTCOME_KINDS, Analysis, fewest_df, without_repeats

_Count = TypeVar("_Count", int, float)

_FIGURE = re.compile(r"(?<![\w'=])-?\d[\d,]*(\.\d+)?")  # a number, unless it is in a name, a label or an option


def differing_counts(arms: Sequence[Label], analyses: Sequence[Analysis]) -> list[str]:
    """A phrase such as "92 to 97 units described" for each count on which the tables differ."""
    counts = [("units described", [analysis.targets for analysis in analyses])]
    for reason, units in _dropped_by_reason(analyses).items():
        counts.append((f"dropped ({reason})", units))
    for position, arm in enumerate(arms):
        counts.append((f"in arm {arm}", [analysis.arm_sizes[position] for analysis in analyses]))
    return [f"{min(units):,} to {max(units):,} {name}" for name, units in counts if min(units) != max(units)]


def _dropped_by_reason(analyses: Sequence[Analysis]) -> dict[str, list[int]]:
    """For each reason that any table gives, the units that each table dropped for it."""
    reasons = dict.fromkeys(reason for analysis in analyses for reason in analysis.dropped)
    return {reason: [analysis.dropped.get(reason, 0) for analysis in analyses] for reason in reasons}


def pool_analyses(analyses: Sequence[Analysis], count_ranges: Sequence[str]) -> Analysis:
    """The pooled record. Where the tables differ, it has the fewest units kept and the most dropped.

    `count_ranges` is what `differing_counts` gave.
    """
    notes = _merged_messages([analysis.notes for analysis in analyses])
    if count_ranges:
        text = f"The imputed tables kept different units: {'; '.join(count_ranges)}."
        notes.append(Diagnostic("pooled-units-differ", text))
    models = Counter(sorted(analysis.model for analysis in analyses if analysis.model))
    if len(models) > 1:
        choices = ", ".join(f"{model} in {tables}" for model, tables in models.items())
        text = f"The correction was chosen in each imputed table: {choices}. All are pooled."
        notes.append(Diagnostic("pooled-corrections-differ", text))
    sizes_by_arm = zip(*(analysis.arm_sizes for analysis in analyses), strict=True)
    spreads = [analysis.outcome_spread for analysis in analyses if analysis.outcome_spread is not None]
    return replace(
        analyses[0],
        arm_sizes=tuple(min(sizes) for sizes in sizes_by_arm),
        targets=min(analysis.targets for analysis in analyses),
        dropped={reason: max(units) for reason, units in _dropped_by_reason(analyses).items()},
        outcome_kind=max((analysis.outcome_kind for analysis in analyses), key=OUTCOME_KINDS.index),
        notes=tuple(notes),
        warnings=tuple(_merged_messages([analysis.warnings for analysis in analyses])),
        model=" or ".join(models) or None,
        df=fewest_df(analyses),
        outcome_spread=float(np.mean(spreads)) if len(spreads) == len(analyses) else None,
        rank_sums=None,  # each table has its own pairs
        effective_sizes=_fewest_in_each_arm([analysis.effective_sizes for analysis in analyses]),
        events=_fewest_in_each_arm([analysis.events for analysis in analyses]),
    )


def _fewest_in_each_arm(by_table: Sequence[tuple[_Count, ...] | None]) -> tuple[_Count, ...] | None:
    """Each arm's least count over the tables, or None if some table has no such counts."""
    known = [counts for counts in by_table if counts is not None]
    return tuple(map(min, zip(*known, strict=True))) if len(known) == len(by_table) else None


def _merged_messages(by_table: Sequence[Sequence[str]]) -> list[Diagnostic]:
    """Each message once, as in the first table that has it, saying so if not all the tables gave just that."""
    merged = []
    for versions in _group_versions(by_table):
        message = versions[0]
        figures_vary = len(set(versions)) > 1
        if figures_vary or len(versions) < len(by_table):
            caveat = ", with figures that vary" if figures_vary else ""
            message = message.reworded(f"In {len(versions)} of {len(by_table)} imputations{caveat}: {message}")
        merged.append(message)
    return merged


def _group_versions(by_table: Sequence[Sequence[str]]) -> list[list[Diagnostic]]:
    """The versions of each message, at most one from each table.

    Versions have the same code, and the same *template*, which is the text without its figures. The code alone is not
    enough: warnings of poor balance in two different covariates share it, and neither may be lost. Nothing here
    depends on what the words are.
    """
    tables = [without_repeats(messages) for messages in by_table]
    # Results that were stored without codes may be pooled with new ones, whose codes they then take.
    known_codes = {_template(message): message.code for table in tables for message in table if message.code != UNCODED}
    groups: dict[tuple[str, str, int], list[Diagnostic]] = {}
    for table in tables:
        occurrences: Counter[tuple[str, str]] = Counter()  # one table may have several messages that look alike
        for message in table:
            template = _template(message)
            code = known_codes.get(template, UNCODED) if message.code == UNCODED else message.code
            occurrences[code, template] += 1
            groups.setdefault((code, template, occurrences[code, template]), []).append(Diagnostic(code, message))
    return list(groups.values())


def _template(message: str) -> str:
    return _FIGURE.sub("#", message)
