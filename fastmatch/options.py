"""Checks of single options."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fastmatch.errors import InputError, listed


def choice(name: str, value: Any, allowed: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise InputError(f"{name}={value!r} is not known. Choose one of {listed(allowed)}.")


def whole_number(name: str, value: Any, most: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def as_texts(name: str, value: Any) -> list[str]:
    """One string, or several."""
    texts = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{name} must be a string or a list of strings; got {value!r}.")
    return texts
