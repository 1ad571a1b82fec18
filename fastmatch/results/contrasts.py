"""The arms' labels, and the usual families of contrasts between them.

A *contrast* is a weighted sum of the arms' means. A *family* is the contrasts that one table shows, and over which
its intervals are adjusted. The `sign` in a contrast's name is "-" for a difference, and "/" for a ratio, which is a
difference on the log scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError, listed

# Labels that tell which of two arms is the control. They decide only which way round a difference is shown.
_CONTROL_LABELS = ("0", "0.0", "false", "no", "none", "control", "placebo", "untreated", "unexposed", "usual care")
_TREATED_LABELS = ("treated", "treatment", "exposed", "intervention")


class Family(NamedTuple):
    """Named contrasts."""

    names: list[str]
    weights: Array  # contrasts × arms


def same_label(first: object, second: object) -> bool:
    """Equality that tells False from 0, which Python's does not."""
    if isinstance(first, np.generic):
        first = first.item()
    if isinstance(second, np.generic):
        second = second.item()
    if not isinstance(first, Label) or not isinstance(second, Label):
        return first is second
    return isinstance(first, bool) == isinstance(second, bool) and first == second


def same_arms(first: Sequence[Label], second: Sequence[Label]) -> bool:
    """Whether they are the same labels in the same order."""
    return len(first) == len(second) and all(map(same_label, first, second))


def arm_position(arms: Sequence[Label], arm: object) -> int:
    """Where an arm that the user named stands among the arms."""
    for position, label in enumerate(arms):
        if same_label(label, arm):
            return position
    # R and other hosts send 0 and 1 for False and True. An arm with just that label has come first.
    if isinstance(arm, int | float | np.bool_ | np.number) and arm in arms:
        return arms.index(arm)
    raise InputError(f"There is no arm {arm!r}. The arms are {listed(arms)}.")


def arm_names(arms: Sequence[Label]) -> list[str]:
    """The labels as text, quoted if that is needed to tell 1 from "1"."""
    names = [str(arm) for arm in arms]
    return names if len(set(names)) == len(names) else [repr(arm) for arm in arms]


def pairwise_weights(arm_count: int) -> Array:
    """A row for arm j minus arm k, for every j before k."""
    first, second = np.triu_indices(arm_count, 1)
    identity = np.eye(arm_count)
    return np.asarray(identity[first] - identity[second])


def pairwise(arms: Sequence[Label], sign: str = "-") -> Family:
    """Arm j against arm k, for every j before k."""
    names = arm_names(arms)
    pairs = [f"{first} {sign} {second}" for j, first in enumerate(names) for second in names[j + 1 :]]
    return Family(pairs, pairwise_weights(len(arms)))


def versus(arms: Sequence[Label], baseline: int, sign: str = "-") -> Family:
    """Each other arm against the one at the position `baseline`."""
    names = arm_names(arms)
    identity = np.eye(len(arms))
    others = [j for j in range(len(arms)) if j != baseline]
    return Family([f"{names[j]} {sign} {names[baseline]}" for j in others], identity[others] - identity[baseline])


def versus_mean(arms: Sequence[Label]) -> Family:
    """Each arm minus the unweighted mean of all."""
    return Family([f"{name} - mean" for name in arm_names(arms)], np.eye(len(arms)) - 1 / len(arms))


def shown_contrasts(arms: Sequence[Label], reference: Label | None, baseline: Label | None, sign: str = "-") -> Family:
    """The contrasts that are printed and plotted: against the baseline, or else the way round that a reader expects."""
    if baseline is not None:
        return versus(arms, arm_position(arms, baseline), sign)
    if len(arms) == 2:
        control = _control_by_label(arms[0], arms[1])
        if control is not None:
            return versus(arms, control, sign)
        if reference is None:
            return versus(arms, 0, sign)
    if reference is None:
        return pairwise(arms, sign)
    return _reference_versus_others(arms, arm_position(arms, reference), sign)


def _control_by_label(first: Label, second: Label) -> int | None:
    """The position of the control among two arms, or None if their labels do not tell."""
    if _treated_rank(first) == _treated_rank(second):
        return None
    return 0 if _treated_rank(first) < _treated_rank(second) else 1


def _treated_rank(arm: Label) -> int:
    """1 for a label that names a treatment, −1 for one that names a control, and 0 for any other."""
    word = str(arm).casefold()
    if word in _TREATED_LABELS:
        return 1
    return -1 if word in _CONTROL_LABELS else 0


def _reference_versus_others(arms: Sequence[Label], reference: int, sign: str) -> Family:
    names = arm_names(arms)
    pairs = [f"{names[reference]} {sign} {name}" for j, name in enumerate(names) if j != reference]
    return Family(pairs, -versus(arms, reference).weights)
