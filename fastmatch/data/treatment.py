"""The arms: the distinct values of the treatment. An arm's *label* is that value, and its *code* is its position."""

from decimal import Decimal

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.data.tables.long_numbers import exact_label
from fastmatch.data.tables.spelling import check_spelling
from fastmatch.data.tables.unicode import visible
from fastmatch.errors import InputError, listed
from fastmatch.limits import MOST_ARMS

# Counting every value of a long continuous column would be slow, so a sample of its rows is counted first.
_LONG_COLUMN_ROWS = 200_000
_SAMPLE_ROWS = 2_000

# A numeric treatment looks continuous if it has more values than the first of these and one occurs only once, or more
# than the second and some are fractions. Lower limits would refuse real doses. A categorical is never doubted.
_MOST_ARMS_WITH_A_LONE_UNIT = 10
_MOST_ARMS_WITH_FRACTIONS = 20

# A treatment with more labels than this is about to be refused for having too many, so they need not all be examined.
_MOST_LABELS_EXAMINED = 1_000

_MOST_ARMS_SHOWN = 20


def read_arms(column: Column) -> tuple[Array, tuple[Label, ...]]:
    """Each unit's arm code, and the arms' labels: in a categorical's own order, or else sorted. None may be missing."""
    if column.levels is None and len(column.values) > _LONG_COLUMN_ROWS:
        _check_sample_is_not_continuous(column)
    codes, labels = as_codes(column)
    if column.levels is None and _looks_continuous(codes, labels):
        raise InputError(
            f"The treatment {column.name!r} looks continuous: it has {len(labels):,} different values. "
            f"Cut it into at most {MOST_ARMS} arms, or make it a categorical if each value is an arm."
        )
    _check_labels(column, labels)
    return codes, tuple(labels)


def _check_sample_is_not_continuous(column: Column) -> None:
    sample = column.values[:: len(column.values) // _SAMPLE_ROWS]
    if len(np.unique(sample)) > MOST_ARMS:
        raise InputError(
            f"The treatment {column.name!r} looks continuous: it has over {MOST_ARMS} different values, which is "
            "the limit. Cut it into fewer arms."
        )


def _looks_continuous(codes: Array, numbers: list[Label]) -> bool:
    if len(numbers) <= _MOST_ARMS_WITH_A_LONE_UNIT:
        return False
    if len(numbers) > MOST_ARMS or np.bincount(codes).min() < 2:
        return True
    has_fractions = any(number != int(number) for number in numbers if np.isfinite(number))
    return has_fractions and len(numbers) > _MOST_ARMS_WITH_FRACTIONS


def _check_labels(column: Column, labels: list[Label]) -> None:
    name = column.name
    if len(labels) > MOST_ARMS:
        raise InputError(
            f"The treatment {name!r} has {len(labels):,} arms; the limit is {MOST_ARMS}. Merge or leave out some."
        )
    if len(labels) < 2:
        raise InputError(f"The treatment {name!r} has the single arm {listed(labels)}. Effects need at least two.")
    if any(isinstance(label, float) and not np.isfinite(label) for label in labels):
        raise InputError(f"The treatment {name!r} has an infinite value. Correct it, or mark it as missing.")
    if not column.declared:
        check_spelling(name, labels)


def check_no_arm_is_lost(all_rows: Column, complete_rows: Column) -> None:
    """Refuse to drop incomplete rows if a whole arm would go. The arguments are the treatment before and after."""
    _, remaining_labels = as_codes(complete_rows)
    if len(remaining_labels) > _MOST_LABELS_EXAMINED:
        return
    labelled_rows = all_rows if all_rows.missing is None else all_rows.subset(~all_rows.missing)
    _, labels = as_codes(labelled_rows)
    remaining = set(remaining_labels)
    for label in labels:
        if label not in remaining:
            raise InputError(
                f"Every unit of arm {label!r} has a missing value, so the arm would vanish. Impute, use other "
                "columns, or leave the arm out yourself."
            )


def find_reference(reference: object, arms: tuple[Label, ...]) -> int | None:
    """The code of the arm that `reference=` names, or None if there is no reference.

    Text that only prints like one arm's label, as when its accents are encoded differently, names that arm.
    """
    if reference is None:
        return None
    label = reference.item() if isinstance(reference, np.generic) else reference
    if isinstance(label, str) and label not in arms:
        lookalikes = [arm for arm in arms if isinstance(arm, str) and visible(arm) == visible(label)]
        if len(lookalikes) == 1:
            label = lookalikes[0]
    if isinstance(label, Decimal):
        label = exact_label(label)
    if isinstance(label, float) and label not in arms:
        label = _arm_in_lower_precision(label, arms)
    if not isinstance(label, str | int | float) or label not in arms:
        raise InputError(f"reference={reference!r} is not an arm. The arms are {listed(arms, _MOST_ARMS_SHOWN)}.")
    return arms.index(label)


def _arm_in_lower_precision(number: float, arms: tuple[Label, ...]) -> float:
    """The arm that is written as this number in a float32 or float16 column, where 0.3 is held as 0.30000001."""
    for precision in (np.float32, np.float16):
        with np.errstate(over="ignore"):
            rounded = precision(number)
        if float(rounded) in arms and float(str(rounded)) == number:
            return float(rounded)
    return number
