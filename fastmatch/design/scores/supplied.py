"""Scores that the user supplies as a table."""

import copy
import math
import re
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.data.tables.column_summary import check_length
from fastmatch.data.tables.spelling import where
from fastmatch.data.tables.table import as_names
from fastmatch.errors import InputError, listed

_SURPRISE = math.log(1_000)


def score_columns(scores: Any, cohort: Cohort) -> list[str] | None:
    """The names in the arms' order, if `scores` names columns.

    Columns such as p_B, p_A go to the arms that they end in. Any others are taken to be in the arms' order.
    """
    names, arms = as_names(scores) if cohort.table.data is not None else None, cohort.arms
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    if len(names) == 1 and len(arms) == 2:
        return names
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
        if any(isinstance(arm, str) and arm != own and arm.casefold() == _last_word(name) for arm in arms):
            raise InputError(
                f"scores= (--scores) has {name!r} in the place of arm {own!r}. The order is {listed(arms, 20)}."
            )
    return names


def _last_word(name: str) -> str:
    return re.split(r"[\W_]", name.strip().casefold())[-1]


def _ends_in(name: str, arm: Label) -> bool:
    label = str(arm).casefold()
    boundary = r"(?<!\d)" if label[:1].isdigit() else ""
    return re.search(boundary + re.escape(label) + "$", name.strip().casefold()) is not None


def supplied_logits(scores: Any, cohort: Cohort) -> tuple[Array, list[str], list[str]]:
    """The logit scores of a table of probabilities, with notes and warnings about it."""
    names, arms, notes = score_columns(scores, cohort), cohort.arms, []
    table = _from_table(names or scores, names is not None, cohort)
    if table.shape[1] == 1:
        notes.append(f"The scores are each unit's probability of arm {arms[1]}.")
        table = np.column_stack([1 - table, table])
    elif names is not None:
        sources = (f"{name} for arm {arm}" for name, arm in zip(names, arms, strict=True))
        notes.append(f"The scores are the columns {', '.join(sources)}.")
    return checked_logits(table, cohort), notes, _fit_warnings(table, cohort)


def _fit_warnings(table: Array, cohort: Cohort) -> list[str]:
    """True scores pass both checks in 998 cohorts of 1,000 or more."""
    arms, logs = cohort.arms, np.log(table)
    size, doubts = len(arms), []
    # With sampling weights, scores may be meant for the sample or for the population.
    for weights in [np.ones(len(table)), *([] if cohort.sampling is None else [cohort.sampling])]:
        weights = weights * (weights.sum() / (weights @ weights))
        totals = np.bincount(cohort.arm, weights, size)
        fits = np.column_stack([np.bincount(cohort.arm, weights * own, size) for own in logs.T])  # arms × columns
        shortfall = totals @ np.log(totals / totals.sum()) - fits.trace()
        worse = shortfall > (size - 1) / 2 + math.sqrt((size - 1) * _SURPRISE) + _SURPRISE  # χ²'s tail bound
        order = np.arange(size)
        if (fits.argmax(1) != order).any():
            from scipy.optimize import linear_sum_assignment

            order = linear_sum_assignment(fits, maximize=True)[1]
        if fits[np.arange(size), order].sum() - fits.trace() > math.lgamma(size + 1) + _SURPRISE:
            doubts.append(
                f"The scores seem to be in the wrong order: their columns fit best as the arms "
                f"{listed((arms[at] for at in np.argsort(order)), 20)}, but were taken as {listed(arms, 20)}."
                + (f" A single column must be the probability of {arms[1]!r}." if size == 2 else "")
            )
        elif worse:
            doubts.append(
                "The scores predict the arms worse than the arms' shares do. Check that their rows are in the table's "
                f"order and their columns in the order {listed(arms, 20)}, and that their model is calibrated."
            )
        else:
            return []
    return doubts[:1]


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
    single = len(columns) == 1 and len(arms) == 2
    if len(columns) != len(arms) and not single:
        raise InputError(f"scores= needs one column for each of the arms {listed(arms)}, but has {len(columns)}.")
    names, labels = [column.name for column in columns], [str(arm) for arm in arms]
    unnamed = isinstance(scores, np.ndarray) or (isinstance(scores, list | tuple) and len(scores) != len(arms))
    if single:
        positional = names[0] == "0"  # what a column without a name is called
        if not positional and labels[0].casefold() in (names[0].casefold(), _last_word(names[0])):
            raise InputError(
                f"A single column of scores= is the probability of the second arm, {arms[1]!r}, but {names[0]!r} is "
                "named after the first. Pass one minus it, or both columns."
            )
    elif sorted(names) == sorted(labels) and not unnamed:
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
