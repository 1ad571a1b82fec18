"""Checks of single options, and the way to name an option in a message."""

from collections.abc import Collection, Iterable
from typing import TypeGuard

import numpy as np

from fastmatch.errors import InputError, listed


class Spelling:
    """How messages write options: here as Python's keyword arguments. The command has its own, for flags."""

    def name(self, option: str) -> str:
        """An option as the subject of a sentence, such as `strata`."""
        return option

    def any_value(self, option: str) -> str:
        """An option with whatever value, such as `trim=`."""
        return f"{option}="

    def value(self, option: str, value: object) -> str:
        """An option with one value, such as `method='vector'`."""
        return f"{option}={value!r}"


KEYWORDS = Spelling()


def choice(name: str, value: object, allowed: Collection[str | None]) -> None:
    """Refuse a value that is not among those allowed."""
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise InputError(f"{name}={value!r} is not known. Choose one of {listed(allowed)}.")


def is_whole(value: object) -> TypeGuard[float]:
    """Whether the value is an integer, or a float with no fraction, as R sends its counts. A boolean is neither."""
    if isinstance(value, float | np.floating):
        return float(value).is_integer()
    return isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64)


def whole_number(name: str, value: object, most: int, least: int = 1) -> int:
    """The value as an int, if it is a whole number in the range."""
    if not is_whole(value) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """The value as a bool, if it is one of Python's or NumPy's."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def as_texts(name: str, value: object) -> list[str]:
    """One string, or several, as a list."""
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    texts = [item for item in items if isinstance(item, str)]
    if len(texts) < len(items):
        raise InputError(f"{name} must be a string or a list of strings; got {value!r}.")
    return texts
