"""Ties words on the command line to the arms in the data."""

from typing import Any

from fastmatch.arrays import Label
from fastmatch.errors import InputError, listed
from fastmatch.files.names import folded

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def find_arm(typed: str, treatment: Any) -> Label:
    """The arm with this spelling, or else the only one with this meaning. `treatment` is a pandas or Dask column."""
    distinct = treatment.dropna().drop_duplicates()
    labels = (distinct.compute() if hasattr(distinct, "compute") else distinct).tolist()
    arms: list[Label] = sorted(labels, key=lambda arm: (isinstance(arm, str), arm))
    found = [arm for arm in arms if str(arm) == typed] or [arm for arm in arms if _means(typed, arm)]
    if len(found) != 1:
        raise InputError(f"--reference {typed!r} is not an arm. The arms are {listed(arms, 20)}.")
    return found[0]


def _means(typed: str, arm: Label) -> bool:
    if isinstance(arm, str):
        return folded(typed) == folded(arm)
    if isinstance(arm, bool):
        return _TRUTH.get(folded(typed)) is arm
    try:
        return float(typed) == arm
    except ValueError:
        return False
