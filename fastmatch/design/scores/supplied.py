"""Scores that the user supplies, as the names of columns in `data=` or as a table of their own.

The work is to tell which column belongs to which arm, since a wrong guess would give a wrong answer silently. Names
decide where they can, and position otherwise. With two arms, a single column is the probability of the second.
"""

import copy
import re
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.data.tables.column_summary import check_length
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.names import as_names
from fastmatch.data.tables.spelling import describe_row
from fastmatch.design.scores.probabilities import checked_logits, prediction_warnings
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.input_types import Scores


class SuppliedScores(NamedTuple):
    logits: Array  # units × arms
    notes: list[str]  # how the columns were read
    warnings: list[str]


def supplied_logits(scores: Scores, cohort: Cohort) -> SuppliedScores:
    """The logit scores of a table of probabilities, with notes and warnings about it."""
    arms = cohort.arms
    names = _names_in_arm_order(scores, cohort)
    probabilities = _read_probabilities(_columns_in_arm_order(scores, names, cohort), cohort)
    notes: list[str] = []
    if probabilities.shape[1] == 1:
        _check_single_column(probabilities[:, 0], cohort)
        notes.append(Diagnostic("score-columns", f"The scores are each unit's probability of arm {arms[1]}."))
        probabilities = np.column_stack([1 - probabilities, probabilities])
    elif names is not None:
        sources = ", ".join(f"{name} for arm {arm}" for name, arm in zip(names, arms, strict=True))
        notes.append(Diagnostic("score-columns", f"The scores are the columns {sources}."))
    logits = checked_logits(probabilities, cohort)
    return SuppliedScores(logits, notes, prediction_warnings(probabilities, cohort))


def _names_in_arm_order(scores: Scores, cohort: Cohort) -> list[str] | None:
    """The columns of `data=` that `scores=` names, in the arms' order. It is None if `scores=` holds the values.

    Names such as p_B and p_A go to the arms that they end in. Any others are taken to be in the arms' order.
    """
    arms = cohort.arms
    listed_names = None if cohort.table.data is None else as_names(scores)
    if listed_names is None:
        return None
    names = [name for name in listed_names if isinstance(name, str)]
    if len(names) < len(listed_names):
        return None
    if len(names) == 1 and len(arms) == 2:
        return names
    if len(names) != len(arms) or len(set(names)) != len(names):
        raise InputError(f"scores= (--scores) needs one column for each of the arms {listed(arms, 20)}, in that order.")
    labels = [str(arm) for arm in arms]
    if sorted(names) == sorted(labels):
        return labels

    name_of_arm = {}
    for name in names:
        endings = [arm for arm in arms if _ends_in(name, arm)]
        if endings:
            longest_ending = max(endings, key=lambda arm: len(str(arm)))
            name_of_arm[longest_ending] = name
    if len(name_of_arm) == len(arms):
        return [name_of_arm[arm] for arm in arms]
    _refuse_misplaced_names(names, arms)
    return names


def _refuse_misplaced_names(names: list[str], arms: tuple[Label, ...]) -> None:
    """Where position must decide, no column may be named after an arm other than that of its place."""
    for name, arm_in_place in zip(names, arms, strict=True):
        other_arms = [arm.casefold() for arm in arms if isinstance(arm, str) and arm != arm_in_place]
        if _last_word(name) in other_arms:
            raise InputError(
                f"scores= (--scores) has {name!r} in the place of arm {arm_in_place!r}. The order is "
                f"{listed(arms, 20)}."
            )


def _last_word(name: str) -> str:
    return re.split(r"[\W_]", name.strip().casefold())[-1]


def _ends_in(name: str, arm: Label) -> bool:
    """Whether a column's name ends in an arm's label, in any case. A number must be whole: p11 does not end in 1."""
    label = str(arm).casefold()
    not_after_digit = r"(?<!\d)" if label[:1].isdigit() else ""
    return re.search(not_after_digit + re.escape(label) + "$", name.strip().casefold()) is not None


def _columns_in_arm_order(scores: Scores, ordered_names: list[str] | None, cohort: Cohort) -> list[Column]:
    """A column for each arm, or the single one of two arms. A table's own names must be the arms' labels, if any."""
    arms = cohort.arms
    # Reading leaves a record in the table, which the cohort shares with other calls.
    columns = copy.copy(cohort.table).columns("scores", ordered_names or scores, "")
    if len(columns) == 1 and len(arms) == 2:
        _refuse_column_of_first_arm(columns[0].name, arms)
        return columns
    if len(columns) != len(arms):
        raise InputError(f"scores= needs one column for each of the arms {listed(arms)}, but has {len(columns)}.")

    names = [column.name for column in columns]
    labels = [str(arm) for arm in arms]
    # Columns without names are called 0, 1 and so on, which must not be taken for arms with those labels.
    is_list_of_rows = isinstance(scores, list | tuple) and len(scores) != len(arms)
    has_names = not (isinstance(scores, np.ndarray) or is_list_of_rows)
    if has_names and sorted(names) == sorted(labels):
        return [columns[names.index(label)] for label in labels]
    positions = [str(position) for position in range(len(arms))]
    if ordered_names is None and names not in (labels, positions):
        raise InputError(
            f"The columns of scores= are {listed(names)}, but the arms are {listed(arms)}. Name the columns after "
            "the arms, or pass an array in the arms' order."
        )
    return columns


def _refuse_column_of_first_arm(name: str, arms: tuple[Label, ...]) -> None:
    has_name = name != "0"  # which is what a column without one is called
    if has_name and str(arms[0]).casefold() in (name.casefold(), _last_word(name)):
        raise InputError(
            f"A single column of scores= is the probability of the second arm, {arms[1]!r}, but {name!r} is "
            "named after the first. Pass one minus it, or both columns."
        )


def _check_single_column(scores: Array, cohort: Cohort) -> None:
    """Refuse a score outside 0 to 1 before its complement is formed, so that the message quotes what the user gave."""
    is_outside = ~((scores > 0) & (scores < 1))  # so that NaN is outside too
    if is_outside.any():
        place = describe_row(int(cohort.to_input_rows(is_outside, False).argmax()))
        raise InputError(
            f"scores= holds {scores[is_outside][0]:g} for arm {cohort.arms[1]!r} in {place}. Scores must lie strictly "
            "between 0 and 1. Pass each unit's probability, not its weight or logit, and leave out units that lack "
            "overlap."
        )


def _read_probabilities(columns: list[Column], cohort: Cohort) -> Array:
    """The columns' values for the units in use, with NaN for any that is missing."""
    values = []
    for column in columns:
        check_length("scores", len(column.values), cohort.treatment, cohort.input_rows)
        if column.levels is not None:
            raise InputError(f"Column {column.name!r} of scores= holds text. It must hold probabilities.")
        values.append(column.values if column.missing is None else np.where(column.missing, np.nan, column.values))
    probabilities = np.column_stack(values).astype(np.float64)
    return probabilities if cohort.kept is None else probabilities[cohort.kept]
