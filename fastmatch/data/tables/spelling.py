"""Catches text that is not what it seems: a spelling variant, a number, a date or an identifier."""

import re
from collections.abc import Collection
from typing import NamedTuple

from fastmatch.arrays import Label
from fastmatch.data.tables.amounts import FEW, check_mixed
from fastmatch.data.tables.unicode import folded, shape
from fastmatch.errors import InputError

_NUMBER = re.compile(r"\s*[-+−]?(\d[\d,]*+(\.\d*+(,\d+)?)?|\.\d+)([eE][-+]?\d+)?\s*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d\d?,? \d{4})([T ].*)?"
)
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|seqn|mrn|uuid|identifier)$)|[a-z]I[dD]$")
_FEW = 20  # levels that can be codes
_AS_CATEGORY = "If these really are categories, make the column a categorical (--categorical in the command)."


class Level(NamedTuple):
    rows: int
    first_row: int


def where(row: int) -> str:
    return f"row {row + 1:,} (position {row:,})"


def check_spelling(name: str, labels: Collection[Label]) -> None:
    for key in (folded,) if all(str(label).isascii() for label in labels) else (folded, shape):
        seen: dict[str, Label] = {}
        for label in labels:
            if (other := seen.setdefault(key(str(label)), label)) is not label:
                first, second = sorted([other, label], key=repr)
                how = "differ only in case, spacing or type"
                if str(first).casefold().split() != str(second).casefold().split():
                    how = f"print alike but are spelt {first!a} and {second!a}"
                raise InputError(
                    f"{name!r} has both {first!r} and {second!r}, which {how}. Spell them alike. {_AS_CATEGORY}"
                )


def is_number(label: Label) -> bool:
    return not isinstance(label, str) or _NUMBER.fullmatch(label) is not None


def _first_date(levels: dict[Label, Level]) -> str | None:
    """One of the labels, if most are dates."""
    dates = [str(label) for label in levels if not is_number(label) and _DATE.fullmatch(str(label))]
    return min(dates) if len(dates) > max(len(levels) / 2, 1) else None


def _stray_word(levels: dict[Label, Level]) -> str | None:
    """The first word and its row, if the column is otherwise numeric."""
    words = {label: level for label, level in levels.items() if not is_number(label)}
    numbers = len(levels) - len(words)
    rare = sum(level.rows for level in words.values()) <= 0.05 * sum(level.rows for level in levels.values())
    if not (words and numbers >= 2 and (rare or numbers > max(_FEW // 2, len(words)))):
        return None
    word = min(words, key=lambda label: words[label].first_row)
    return f"{word!r} in {where(words[word].first_row)}"


def check_labels(name: str, levels: dict[Label, Level]) -> None:
    """Refuse text that is no set of labels: dates, or numbers with a stray word."""
    if date := _first_date(levels):
        raise InputError(
            f"{name!r} holds dates, such as {date!r}. Turn it into a number, such as days since a start or a year. "
            f"{_AS_CATEGORY}"
        )
    if word := _stray_word(levels):
        raise InputError(
            f"{name!r} is numeric but for {word}. Correct each such value, or mark it as missing. {_AS_CATEGORY}"
        )


def check_text(name: str, levels: dict[Label, Level]) -> None:
    """Refuse a text column that should not become indicator columns."""
    if len(levels) > FEW and not _first_date(levels):
        check_mixed(name, levels, _AS_CATEGORY)
    check_labels(name, levels)
    if len(levels) > _FEW and all(map(is_number, levels)):
        raise InputError(f"{name!r} holds numbers stored as text. Convert it to numbers. {_AS_CATEGORY}")
    rows = sum(level.rows for level in levels.values())
    if len(levels) > max(_FEW, rows / 2):
        raise InputError(
            f"{name!r} has a different text in most rows, such as {min(map(str, levels))!r}. If it is a measurement, "
            "convert it to numbers or a few groups; if it is an identifier, leave it out."
        )
    check_spelling(name, levels)


def named_like_identifier(name: str) -> bool:
    return _IDENTIFIER.search(name) is not None
