"""One result from the analyses of several imputed tables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fastmatch.errors import InputError
from fastmatch.results.contrasts import same_arms
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis
from fastmatch.results.rubin import Imputations

_MUST_AGREE = ("outcome", "treatment", "covariates", "reference", "estimator", "rows")
_WIDENING_KINDS = ("binary", "nonnegative", "real")


def pool(list_of_effects: Iterable[Effects], *, test: str = "D1") -> Effects:
    """Combine the same analysis of each imputed table by Rubin's rules.

    Intervals are t intervals, each with its own degrees of freedom. The global test is "D1" (from the pooled means
    and covariances) or "D2" (from each table's χ² statistic). The region inverts D1 in either case.
    """
    if not isinstance(test, str) or test not in ("D1", "D2"):
        raise InputError(f"test must be 'D1' or 'D2', not {test!r}.")
    results = list(list_of_effects) if isinstance(list_of_effects, Iterable) else [list_of_effects]
    _check_poolable(results)
    analyses = [result._analysis for result in results]
    ranges = _differing_counts(results)
    imputations = Imputations(
        np.array([result.means for result in results]),
        np.array([result.covariance for result in results]),
        test,
        counts_differ=bool(ranges),
    )
    means, covariance = imputations.means.mean(axis=0), imputations.within + imputations.added
    return Effects(results[0].arms, means, covariance, _merged(analyses, ranges), imputations)


def _check_poolable(results: Sequence[Effects]) -> None:
    for position, result in enumerate(results):
        if not isinstance(result, Effects):
            raise InputError(f"pool takes a list of Effects, but item {position} is a {type(result).__name__}.")
        if result._imputations is not None:
            raise InputError(f"Item {position} is already pooled. Pool the results of all the tables in one call.")
    if len(results) < 2:
        raise InputError(f"pool needs the Effects of at least two imputed tables, not {len(results)}.")
    first = results[0]
    for position, result in enumerate(results[1:], 1):
        ours, theirs = first._analysis, result._analysis
        pairs = [(name, getattr(ours, name), getattr(theirs, name)) for name in _MUST_AGREE]
        pairs += [(name, ours.options.get(name), theirs.options.get(name)) for name in ours.options | theirs.options]
        different = [] if same_arms(first.arms, result.arms) else [("arms", first.arms, result.arms)]
        different += [pair for pair in pairs if pair[1] != pair[2]]
        if different:
            name, expected, found = different[0]
            raise InputError(
                f"pool needs the same analysis of every table, but items 0 and {position} differ in {name}: "
                f"{expected!r} against {found!r}."
            )


def _dropped(analyses: Sequence[Analysis]) -> dict[str, list[int]]:
    reasons = dict.fromkeys(reason for analysis in analyses for reason in analysis.dropped)
    return {reason: [analysis.dropped.get(reason, 0) for analysis in analyses] for reason in reasons}


def _differing_counts(results: Sequence[Effects]) -> list[str]:
    analyses = [result._analysis for result in results]
    counts = [("units described", [analysis.targets for analysis in analyses])]
    counts += [(f"dropped ({reason})", units) for reason, units in _dropped(analyses).items()]
    counts += [(f"in arm {arm}", [a.arm_sizes[j] for a in analyses]) for j, arm in enumerate(results[0].arms)]
    return [f"{min(units):,} to {max(units):,} {name}" for name, units in counts if min(units) != max(units)]


def _merged(analyses: Sequence[Analysis], ranges: Sequence[str]) -> Analysis:
    """Where the tables differ, the fewest units kept and the most dropped."""
    notes = _merged_messages([analysis.notes for analysis in analyses])
    if ranges:
        notes += (f"The imputed tables kept different units: {'; '.join(ranges)}.",)
    return replace(
        analyses[0],
        arm_sizes=tuple(min(sizes) for sizes in zip(*(analysis.arm_sizes for analysis in analyses), strict=True)),
        targets=min(analysis.targets for analysis in analyses),
        dropped={reason: max(units) for reason, units in _dropped(analyses).items()},
        outcome_kind=max((analysis.outcome_kind for analysis in analyses), key=_WIDENING_KINDS.index),
        notes=notes,
        warnings=_merged_messages([analysis.warnings for analysis in analyses]),
    )


def _merged_messages(by_table: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    tally = Counter(message for messages in by_table for message in dict.fromkeys(messages))
    return tuple(
        message if tables == len(by_table) else f"In {tables} of {len(by_table)} imputations: {message}"
        for message, tables in tally.items()
    )
