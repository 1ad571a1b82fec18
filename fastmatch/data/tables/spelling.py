"""Catching text that is not what it seems: a spelling variant, a number, a date or an identifier.

A text covariate becomes an indicator for each *level*, that is, each distinct label. That would go through without an
error for "Male" beside "male", or for ages with one "unknown", and adjust for the wrong thing. The checks here refuse
such columns. A false alarm is cheap, since the user overrules it by making the column a categorical.
"""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from fastmatch.arrays import Label
from fastmatch.data.tables.amounts import MOST_AMOUNT_CATEGORIES, check_mixed_amounts
from fastmatch.data.tables.unicode import folded, in_latin_letters
from fastmatch.errors import InputError

# What looks like a number: 12, 1,234.5, 1.234,5, .5 or 1e-3. It is looser than the patterns of numerals.py, since it
# only decides what to refuse and reads no value. `*+` never backtracks, so a long run of digits takes linear time.
_NUMBER = re.compile(r"\s*[-+−]?(\d[\d,]*+(\.\d*+(,\d+)?)?|\.\d+)([eE][-+]?\d+)?\s*")
# A date must have a day, a month and a year. With fewer parts it could be a range such as 18-25, or a wave such as
# 2020-1.
_DATE = re.compile(
    r"""
    \s*
    (
        \d{4}[-/.]\d\d?[-/.]\d\d?                 # 2020-01-31
        | \d\d?[-/.]\d\d?[-/.]\d{2,4}             # 31/01/2020 or 1.31.20
        | \d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}     # 31jan2020 or 31 January 20
        | [A-Za-z]{3,9}\.?[ ]\d\d?,?[ ]\d{4}      # Jan. 31, 2020
    )
    ([T ].*)?                                     # and any time of day
    """,
    re.VERBOSE,
)
# A name whose last word is one for an identifier: id, patient_id or patientId, NHANES' seqn, or a medical record
# number. It must be a word of its own, or lipid and opioid would count.
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|seqn|mrn|uuid|identifier)$)|[a-z]I[dD]$")

# Up to this many levels can be codes, even if all are digits or most rows have their own. A lower limit would refuse
# the numbered sites of a trial, and a higher one would let a measurement that is stored as text become indicators.
_MOST_CODES = 20
# Words among numbers are strays if they fill at most this share of the rows, or if the numbers have more levels than
# this and than the words. Otherwise the column is taken for categories, such as 0, 1, 2 and "3+".
_MOST_SHARE_OF_STRAYS = 0.05
_MOST_NUMBERED_CATEGORIES = 10

_AS_CATEGORY = "If these really are categories, make the column a categorical (--categorical in the command)."


class Level(NamedTuple):
    """How many rows have a label, or a fault such as a missing value, and the position of the first."""

    rows: int
    first_row: int


def describe_row(row: int) -> str:
    """A row's position for a message, counted both from one and, as Python does, from zero."""
    return f"row {row + 1:,} (position {row:,})"


def check_spelling(name: str, labels: Collection[Label]) -> None:
    """Refuse two labels that a reader would take for the same one."""
    _refuse_labels_alike(name, labels, folded)
    if not all(str(label).isascii() for label in labels):
        _refuse_labels_alike(name, labels, in_latin_letters)


def _refuse_labels_alike(name: str, labels: Collection[Label], simplify: Callable[[str], str]) -> None:
    label_of_form: dict[str, Label] = {}
    for label in labels:
        earlier_label = label_of_form.setdefault(simplify(str(label)), label)
        if earlier_label is label:
            continue
        first, second = sorted([earlier_label, label], key=repr)
        if str(first).casefold().split() == str(second).casefold().split():
            difference = "differ only in case, spacing or type"
        else:
            difference = f"print alike but are spelt {first!a} and {second!a}"
        raise InputError(
            f"{name!r} has both {first!r} and {second!r}, which {difference}. Spell them alike. {_AS_CATEGORY}"
        )


def is_number(label: Label) -> bool:
    """Whether a label is a number, or text that looks like one."""
    return not isinstance(label, str) or _NUMBER.fullmatch(label) is not None


def _example_date(levels: dict[Label, Level]) -> str | None:
    """One of the labels, if most of them and at least two are dates. A single one may be a code."""
    dates = [str(label) for label in levels if not is_number(label) and _DATE.fullmatch(str(label))]
    return min(dates) if len(dates) > max(len(levels) / 2, 1) else None


def _describe_stray_word(levels: dict[Label, Level]) -> str | None:
    """The first word and its row, if the column is otherwise numeric."""
    words = {label: level for label, level in levels.items() if not is_number(label)}
    number_count = len(levels) - len(words)
    if not words or number_count < 2:
        return None
    words_are_rare = _count_rows(words) <= _MOST_SHARE_OF_STRAYS * _count_rows(levels)
    numbers_are_many = number_count > max(_MOST_NUMBERED_CATEGORIES, len(words))
    if not (words_are_rare or numbers_are_many):
        return None
    first_word = min(words, key=lambda label: words[label].first_row)
    return f"{first_word!r} in {describe_row(words[first_word].first_row)}"


def _count_rows(levels: dict[Label, Level]) -> int:
    return sum(level.rows for level in levels.values())


def check_labels(name: str, levels: dict[Label, Level]) -> None:
    """Refuse text that is no set of labels: dates, or numbers with a stray word."""
    if date := _example_date(levels):
        raise InputError(
            f"{name!r} holds dates, such as {date!r}. Turn it into a number, such as days since a start or a year. "
            f"{_AS_CATEGORY}"
        )
    if stray_word := _describe_stray_word(levels):
        raise InputError(
            f"{name!r} is numeric but for {stray_word}. Correct each such value, or mark it as missing. {_AS_CATEGORY}"
        )


def check_text(name: str, levels: dict[Label, Level]) -> None:
    """Refuse a text column that should not become indicator columns. The most specific cause is tried first."""
    if len(levels) > MOST_AMOUNT_CATEGORIES and not _example_date(levels):
        check_mixed_amounts(name, levels, _AS_CATEGORY)
    check_labels(name, levels)
    if len(levels) > _MOST_CODES and all(map(is_number, levels)):
        raise InputError(f"{name!r} holds numbers stored as text. Convert it to numbers. {_AS_CATEGORY}")
    # With under two rows to a level on average, few units have anyone to be compared with.
    if len(levels) > max(_MOST_CODES, _count_rows(levels) / 2):
        raise InputError(
            f"{name!r} has a different text in most rows, such as {min(map(str, levels))!r}. If it is a measurement, "
            "convert it to numbers or a few groups; if it is an identifier, leave it out."
        )
    check_spelling(name, levels)


def named_like_identifier(name: str) -> bool:
    return _IDENTIFIER.search(name) is not None
