"""One result from the analyses of several imputed tables."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar, overload

import numpy as np

from fastmatch.errors import InputError, listed
from fastmatch.results.contrasts import same_arms
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis, as_diagnostic
from fastmatch.results.rubin import Imputations
from fastmatch.results.subgroups import Subgroups

_MUST_AGREE = ("outcome", "treatment", "covariates", "reference", "estimator", "rows", "population")
_WIDENING_KINDS = ("binary", "nonnegative", "real")
_FIGURE = re.compile(r"(?<![\w'=])-?\d[\d,]*(\.\d+)?")  # but not in a label


class _PoolsItself(Protocol):
    """A Survival, which is built on this module."""

    @classmethod
    def _pooled(cls, results: Sequence[Any], test: str) -> Any: ...


_Result = TypeVar("_Result", bound=Effects | Subgroups | _PoolsItself)


@overload
def pool(list_of_effects: Iterable[_Result], *, test: str = "D1") -> _Result: ...
@overload
def pool(list_of_effects: Iterable[dict[str, _Result]], *, test: str = "D1") -> dict[str, _Result]: ...
def pool(list_of_effects: Iterable[Any], *, test: str = "D1") -> Any:
    """Combine the same analysis of each imputed table by Rubin's rules.

    Intervals are t intervals, each with its own degrees of freedom: Barnard and Rubin's, if there are few clusters.

    Args:
        list_of_effects: each table's `Effects`, `Subgroups`, dict of either, or `Survival`. The result is of the same
            kind.
        test: the global and interaction tests are "D1" (from the pooled means and covariances) or "D2" (from each
            table's χ² statistic). The region inverts D1 in either case.
    """
    if not isinstance(test, str) or test not in ("D1", "D2"):
        raise InputError(f"test must be 'D1' or 'D2', not {test!r}.")
    if isinstance(list_of_effects, Mapping):
        raise InputError("pool takes a list with the result of each imputed table, not one table's mapping of results.")
    results = list(list_of_effects) if isinstance(list_of_effects, Iterable) else [list_of_effects]
    if results and isinstance(results[0], Subgroups):
        return _pooled_subgroups(results, test)
    if results and hasattr(results[0], "_pooled"):
        return results[0]._pooled(results, test)
    if results and isinstance(results[0], dict):
        _check_keys(results, dict, "outcomes")
        return {name: pool([result[name] for result in results], test=test) for name in results[0]}
    return _pooled_effects(results, test)


def _check_keys(results: Sequence[Any], kind: type, keys: str) -> None:
    for position, result in enumerate(results):
        if not isinstance(result, kind):
            raise InputError(f"Item 0 is a {kind.__name__}, but item {position} is a {type(result).__name__}.")
        if not same_arms(ours := list(results[0]), theirs := list(results[position])):
            raise InputError(
                f"pool needs the same {keys} in every table, but item 0 has {listed(ours)} and item {position} has "
                f"{listed(theirs)}."
            )


def _pooled_subgroups(results: Sequence[Subgroups], test: str) -> Subgroups:
    _check_keys(results, Subgroups, "subgroups")
    overall = _pooled_effects([result.overall for result in results], test)
    levels = {level: _pooled_effects([result[level] for result in results], test) for level in results[0]}
    means, covariances = [result.means.ravel() for result in results], [result.covariance for result in results]
    joint = Imputations(np.array(means), np.array(covariances), test, counts_differ=False)
    return Subgroups(results[0].by, levels, joint.within + joint.added, overall, joint)


def _pooled_effects(results: Sequence[Effects], test: str) -> Effects:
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
    models = Counter(sorted(analysis.model for analysis in analyses if analysis.model))
    if len(models) > 1:
        chosen = ", ".join(f"{model} in {tables}" for model, tables in models.items())
        notes += (f"The correction was chosen in each imputed table: {chosen}. All are pooled.",)
    spreads = [analysis.outcome_spread for analysis in analyses if analysis.outcome_spread is not None]
    return replace(
        analyses[0],
        arm_sizes=tuple(min(sizes) for sizes in zip(*(analysis.arm_sizes for analysis in analyses), strict=True)),
        targets=min(analysis.targets for analysis in analyses),
        dropped={reason: max(units) for reason, units in _dropped(analyses).items()},
        outcome_kind=max((analysis.outcome_kind for analysis in analyses), key=_WIDENING_KINDS.index),
        notes=notes,
        model=" or ".join(models) or None,
        df=min((analysis.df for analysis in analyses if analysis.df is not None), default=None),
        outcome_spread=float(np.mean(spreads)) if len(spreads) == len(analyses) else None,
        rank_sums=None,
        warnings=_merged_messages([analysis.warnings for analysis in analyses]),
    )


def _merged_messages(by_table: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """A message that differs only in its figures is given once, as in the first table that has it."""
    alike: dict[tuple[str, int], list[str]] = {}
    for messages in by_table:
        seen: Counter[str] = Counter()
        for message in dict.fromkeys(messages):
            form = _FIGURE.sub("#", message)
            seen[form] += 1
            alike.setdefault((form, seen[form]), []).append(message)
    merged = []
    for group in alike.values():
        varies = ", with figures that vary" * (len(set(group)) > 1)
        everywhere = len(group) == len(by_table) and not varies
        prefix = "" if everywhere else f"In {len(group)} of {len(by_table)} imputations{varies}: "
        merged.append(as_diagnostic(group[0]).reworded(prefix + group[0]))
    return tuple(merged)
