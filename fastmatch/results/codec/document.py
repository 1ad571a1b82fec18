"""A stored result as a whole: its text, its kind and its format number."""

import json
from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np

from fastmatch.errors import InputError
from fastmatch.results.codec.fields import Fields, require

_Stored = TypeVar("_Stored")


class Kind(NamedTuple):
    """A kind of stored result."""

    name: str  # of its class, as the field "kind" holds it
    newest_format: int  # that this release reads
    subject: str  # how a sentence about it begins


class NewerFormat(InputError):
    """The refusal of a text that a later release wrote."""


def to_text(record: dict[str, object]) -> str:
    """The record as strict JSON, which has no NaN and no infinity."""
    try:
        return json.dumps(record, allow_nan=False, default=_as_json_value)
    except ValueError as error:
        raise InputError("JSON cannot hold an arm, option or estimate that is infinite or not a number.") from error


def _as_json_value(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not a JSON value")


def from_text(text: str | bytes, kind: Kind, decode: Callable[[Fields], _Stored]) -> _Stored:
    """Parse the text and decode it. Whatever is wrong with it is raised as an InputError."""
    try:
        return decode(Fields(json.loads(text, parse_constant=_refuse_constant)))
    except NewerFormat as refusal:
        raise InputError(str(refusal)) from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"This is not the text of {kind.name}.to_json(): {error}.") from error


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"it holds {name}")


def checked_format(fields: Fields, kind: Kind) -> int:
    """The format number of a record, which must be of this kind and no newer than this release."""
    version = fields.value("format", int)
    stored_kind = fields.optional("kind", str) or "Effects"  # which alone is written without its kind
    if stored_kind != kind.name:
        raise ValueError(f"it is that of {stored_kind}.to_json()")
    if version > kind.newest_format:
        raise NewerFormat(
            f"{kind.subject} in format {version}, and this version reads up to {kind.newest_format}. Upgrade fastmatch."
        )
    require(version >= 1, "format")
    return version
