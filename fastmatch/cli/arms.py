"""Finds the arm that a word on the command line means. A word is text, but an arm may be a number or a boolean."""

from decimal import Decimal, InvalidOperation

from fastmatch.arrays import Label
from fastmatch.distributed.lazy_tables import AnySeries, distinct_values
from fastmatch.errors import InputError, listed
from fastmatch.files.names import folded

_BOOLEAN_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_MOST_LISTED_ARMS = 20


def find_arm(flag: str, word: str, treatment: AnySeries) -> Label:
    """The arm of the treatment that is spelt as `word`, or else the only one that it can mean.

    A refusal names `flag`, which the word was given to.
    """
    arms = sorted(distinct_values(treatment), key=lambda arm: (isinstance(arm, str), arm))  # numbers before text
    candidates = [arm for arm in arms if str(arm) == word]
    if not candidates:
        candidates = [arm for arm in arms if _can_mean(word, arm)]
    if len(candidates) != 1:
        raise InputError(f"{flag} {word!r} is not an arm. The arms are {listed(arms, _MOST_LISTED_ARMS)}.")
    return candidates[0]


def _can_mean(word: str, arm: Label) -> bool:
    """Whether the word is another spelling of the arm, as "placebo" is of "Placebo", "yes" of True, and "2.0" of 2."""
    if isinstance(arm, str):
        return folded(word) == folded(arm)
    if isinstance(arm, bool):
        return _BOOLEAN_WORDS.get(folded(word)) is arm
    try:
        return Decimal(word) == arm if isinstance(arm, int) else float(word) == arm  # a float would round a long code
    except (ValueError, InvalidOperation):
        return False
