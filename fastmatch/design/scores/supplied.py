"""Scores that the user supplies as a table."""

import copy
import re
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.cohort.cohort import Cohort
from fastmatch.errors import InputError, listed
from fastmatch.tables.census import check_length
from fastmatch.tables.spelling import where
from fastmatch.tables.table import as_names


def score_columns(scores: Any, cohort: Cohort) -> list[str] | None:
    """The names in the arms' order, if `scores` names columns.

    Columns such as p_B, p_A go to the arms that they end in. Any others are taken to be in the arms' order.
    """
    names, arms = as_names(scores) if cohort.table.data is not None else None, cohort.arms
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    if len(names) != len(arms) or len(set(names)) != len(names):
        raise InputError(f"scores= (--scores) needs one column for each of the arms {listed(arms, 20)}, in that order.")
    if sorted(names) == sorted(map(str, arms)):
        return list(map(str, arms))
    by_arm = {}
    for name in names:
        if endings := [arm for arm in arms if _ends_in(name, arm)]:
            by_arm[max(endings, key=lambda arm: len(str(arm)))] = name
    if len(by_arm) == len(arms):
        return [by_arm[arm] for arm in arms]
    for name, own in zip(names, arms, strict=True):
        last_word = re.split(r"[\W_]", name.strip().casefold())[-1]
        if any(isinstance(arm, str) and arm != own and arm.casefold() == last_word for arm in arms):
            raise InputError(
                f"scores= (--scores) has {name!r} in the place of arm {own!r}. The order is {listed(arms, 20)}."
            )
    return names


def _ends_in(name: str, arm: Label) -> bool:
    label = str(arm).casefold()
    boundary = r"(?<!\d)" if label[:1].isdigit() else ""
    return re.search(boundary + re.escape(label) + "$", name.strip().casefold()) is not None


def supplied_logits(scores: Any, cohort: Cohort) -> tuple[Array, list[str], list[str]]:
    """The logit scores of a table of probabilities, with notes and warnings about it."""
    names, notes = score_columns(scores, cohort), []
    if names is not None:
        sources = (f"{name} for arm {arm}" for name, arm in zip(names, cohort.arms, strict=True))
        notes.append(f"The scores are the columns {', '.join(sources)}.")
    return checked_logits(_from_table(names or scores, names is not None, cohort), cohort), notes, []


def checked_logits(table: Array, cohort: Cohort) -> Array:
    def first(rows: Any) -> str:
        return where(int(cohort.to_input_rows(rows, False).argmax()))

    outside = ~((table > 0) & (table < 1))
    if outside.any():
        row, arm = np.argwhere(outside)[0]
        raise InputError(
            f"scores= holds {table[row, arm]:g} for arm {cohort.arms[arm]!r} in {first(outside.any(1))}. Scores must "
            "lie strictly between 0 and 1: smooth or regularise the model, or leave out units that lack overlap."
        )
    off = np.abs(table.sum(1) - 1) > 1e-5
    if off.any():
        raise InputError(
            f"scores= must sum to one over the arms, but {first(off)} sums to {table[off.argmax()].sum():.7g}. "
            "Divide each row by its sum."
        )
    return np.ascontiguousarray(np.log(table) - np.log1p(-table))


def _from_table(scores: Any, in_order: bool, cohort: Cohort) -> Array:
    arms = cohort.arms
    columns = copy.copy(cohort.table).columns("scores", scores, "")
    if len(columns) != len(arms):
        raise InputError(f"scores= needs one column for each of the arms {listed(arms)}, but has {len(columns)}.")
    names, labels = [column.name for column in columns], [str(arm) for arm in arms]
    unnamed = isinstance(scores, np.ndarray) or (isinstance(scores, list | tuple) and len(scores) != len(arms))
    if sorted(names) == sorted(labels) and not unnamed:
        columns = [columns[names.index(label)] for label in labels]
    elif not in_order and names not in (labels, [str(at) for at in range(len(arms))]):
        raise InputError(
            f"The columns of scores= are {listed(names)}, but the arms are {listed(arms)}. Name the columns after "
            "the arms, or pass an array in the arms' order."
        )
    for column in columns:
        check_length("scores", len(column.values), cohort.treatment, cohort.input_rows)
        if column.levels is not None:
            raise InputError(f"Column {column.name!r} of scores= holds text. It must hold probabilities.")
    values = [
        column.values if column.missing is None else np.where(column.missing, np.nan, column.values)
        for column in columns
    ]
    table = np.column_stack(values).astype(np.float64)
    return table if cohort.kept is None else table[cohort.kept]
