"""The arms."""

from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.tables.columns import Column, as_codes, label_order
from fastmatch.data.tables.spelling import check_spelling
from fastmatch.data.tables.unicode import visible
from fastmatch.errors import InputError, listed
from fastmatch.limits import MOST_ARMS

_GLANCE = 2_000  # rows


def read_arms(column: Column) -> tuple[Array, tuple[Label, ...]]:
    """Each unit's arm code, and the labels in order."""
    if len(column.values) > 100 * _GLANCE:  # counting every value of a continuous column would take long
        seen = len(np.unique(column.values[:: len(column.values) // _GLANCE]))
        if column.levels is None and seen > MOST_ARMS:
            raise InputError(
                f"The treatment {column.name!r} looks continuous: it has over {MOST_ARMS} different values, which is "
                "the limit. Cut it into fewer arms."
            )
    codes, labels = as_codes(column)
    name, arms = column.name, len(labels)
    if column.levels is None and arms > 10:
        fractional = arms > 20 and any(label != int(label) for label in labels[:1000] if np.isfinite(label))
        if arms > MOST_ARMS or fractional or np.bincount(codes).min() < 2:
            raise InputError(
                f"The treatment {name!r} looks continuous: it has {arms:,} different values. "
                f"Cut it into at most {MOST_ARMS} arms, or make it a categorical if each value is an arm."
            )
    if arms > MOST_ARMS:
        raise InputError(
            f"The treatment {name!r} has {arms:,} arms; the limit is {MOST_ARMS}. Merge or leave out some."
        )
    if arms < 2:
        raise InputError(f"The treatment {name!r} has the single arm {listed(labels)}. Effects need at least two.")
    if any(isinstance(label, float) and not np.isfinite(label) for label in labels):
        raise InputError(f"The treatment {name!r} has an infinite value. Correct it, or mark it as missing.")
    if not column.declared:
        check_spelling(name, labels)
    ordered = labels if column.ordered else sorted(labels, key=label_order)
    if ordered != labels:
        codes = np.array([ordered.index(label) for label in labels], np.int32)[codes]
    return codes, tuple(ordered)


def find_reference(reference: Any, arms: tuple[Label, ...]) -> int | None:
    if reference is None:
        return None
    label = reference.item() if isinstance(reference, np.generic) else reference
    if isinstance(label, str) and label not in arms:
        alike = [arm for arm in arms if isinstance(arm, str) and visible(arm) == visible(label)]
        label = alike[0] if len(alike) == 1 else label
    if not isinstance(label, str | int | float) or label not in arms:
        raise InputError(f"reference={reference!r} is not an arm. The arms are {listed(arms, 20)}.")
    return arms.index(label)
