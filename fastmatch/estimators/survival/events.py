"""Reads each unit's time, and how its follow-up ended."""

from typing import Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label, extremes, for_kernels
from fastmatch.data.cohort import Cohort
from fastmatch.data.tables.columns import Column, as_codes, label_order
from fastmatch.data.tables.spelling import where
from fastmatch.errors import InputError, listed
from fastmatch.results.survival.endpoint import Endpoint
from fastmatch_kernels.survival.steps import CAUSE, CENSORED, COMPETING

_WORDS = {"no": 0.0, "false": 0.0, "censored": 0.0, "yes": 1.0, "true": 1.0}
_MOST_CODES = 100


class Events(NamedTuple):
    endpoint: Endpoint
    time: Array
    status: Array
    notes: tuple[str, ...]


def read_events(cohort: Cohort, time: Any, event: Any, cause: Any, censored: Any) -> Events:
    times, events = cohort.column("time", time), cohort.column("event", event)
    for role, given in (("time", time), ("event", event)):
        if isinstance(given, str) and given in (cohort.treatment, *cohort.covariates, *cohort.exact):
            other = "the treatment" if given == cohort.treatment else "a covariate or an exact column"
            raise InputError(f"The {role} {given!r} is also {other}. Give it one role.")
    if isinstance(time, str) and isinstance(event, str) and time == event:
        raise InputError(f"{time!r} is both the time and the event. Name one column for each.")
    values = _times(cohort, times)
    codes, labels = as_codes(events)
    statuses = _statuses(events.name, labels, cause, censored)
    own = labels[statuses.index(CAUSE)]
    name = events.name if cause is None and _meaning(own) == 1 else f"{events.name} = {_shown(own)}"
    rivals = [label for label, status in zip(labels, statuses, strict=True) if status == COMPETING]
    notes = (f"Competing events: {events.name} = {_codes(rivals)}.",) if rivals else ()
    endpoint = Endpoint(times.name, times.unit, name, cause is not None)
    return Events(endpoint, values, np.array(statuses, np.int8).take(codes), notes)


def _times(cohort: Cohort, column: Column) -> Array:
    if column.levels is not None or column.values.dtype.kind == "b":
        raise InputError(
            f"The time {column.name!r} holds text, categories or booleans. It must be numbers or durations, and it "
            "comes before the event."
        )
    values = for_kernels(column.values)
    low, high = extremes(values)
    if low < 0:
        row = where(int(cohort.to_input_rows(values < 0, False).argmax()))
        raise InputError(
            f"The time {column.name!r} is negative in {np.count_nonzero(values < 0):,} rows, first in {row}. It must "
            "run from the start of treatment: correct those rows, or leave them out before the design."
        )
    if high == 0:
        raise InputError(f"The time {column.name!r} is zero in every row. It must be each unit's length of follow-up.")
    return values


def _meaning(label: Label) -> float | str:
    """So that 1, 1.0, "1", True and "Yes" are one code."""
    text = str(label).strip().casefold()
    try:
        return _WORDS[text] if text in _WORDS else float(text)
    except ValueError:
        return text


def _shown(label: Label) -> Label:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _codes(labels: list[Label]) -> str:
    return listed(map(_shown, sorted(labels, key=label_order)))


def _statuses(name: str, labels: list[Label], cause: Any, censored: Any) -> list[int]:
    for option, code in (("cause", cause), ("censored", censored)):
        if not isinstance(code, Label | np.generic | None):
            raise InputError(f"{option} must be one code of {name!r}; got {code!r}. Recode the column to join several.")
    if len(labels) > _MOST_CODES:
        raise InputError(
            f"The event {name!r} has {len(labels):,} different values. It must be 0 and 1, or a few codes."
        )
    meanings, unseen = list(map(_meaning, labels)), 0.0 if censored is None else _meaning(censored)
    seen, holds = set(meanings) - {unseen}, f"The event {name!r} holds {_codes(labels)}"
    if unseen not in meanings:
        if unseen != 0:
            raise InputError(f"{holds}, and not censored={censored!r}. Pass censored=0 if no unit is censored.")
        if censored is None and seen != {1}:
            raise InputError(
                f"{holds}, with no 0 to mark censoring. Pass censored= with the code that marks it (censored=1 for "
                "the usual coding of 1 and 2), or censored=0 if no unit is censored; and cause= if there are "
                "several kinds of event."
            )
    if not seen:
        raise InputError(f"{holds}: every unit is censored, so there is no event to study.")
    if cause is None and len(seen) > 1:
        raise InputError(f"{holds}. Pass cause= with the code of the event to study; the other events compete with it.")
    wanted = next(iter(seen)) if cause is None else _meaning(cause)
    if wanted not in seen:
        problem = "marks censoring" if wanted == unseen else "is not among them"
        raise InputError(f"{holds}, and cause={cause!r} {problem}. Pass the code of an event.")
    return [CENSORED if meaning == unseen else CAUSE if meaning == wanted else COMPETING for meaning in meanings]
