"""Reads the fields of a JSON object, and refuses any that is missing, or of the wrong type or shape."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.diagnostics import UNCODED, Diagnostic, code_of

_Value = TypeVar("_Value")
_LABEL_TYPES = (str, int, float, bool)

# How far a covariance may be from symmetric and positive semidefinite, relative to its largest entry. A tighter limit
# would refuse true results for their rounding, and a looser one would let more damage through.
_COVARIANCE_TOLERANCE = 1e-8


def require(condition: object, name: str) -> None:
    """Refuse the field `name` unless the condition holds."""
    if not condition:
        raise ValueError(f"{name!r} is missing or invalid")


def codes_field(name: str, messages: Sequence[str]) -> dict[str, list[str]]:
    """The optional field that holds the messages' codes, in their order. It is left out if none has a code."""
    codes = [code_of(message) for message in messages]
    return {} if all(code == UNCODED for code in codes) else {name: codes}


class Fields:
    """One JSON object. Each method gives a field's value, or raises a ValueError that names the field.

    Types are compared exactly, since Python would otherwise take `true` for an integer.
    """

    def __init__(self, parsed: object) -> None:
        # Anything but an object has no fields, so the first that is asked for is reported as missing.
        self._values: dict[str, Any] = parsed if isinstance(parsed, dict) else {}

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def holds(self, name: str, *types: type) -> bool:
        """Whether the field is there, with one of the types."""
        return name in self._values and type(self._values[name]) in types

    def value(self, name: str, *types: type[_Value]) -> _Value:
        require(self.holds(name, *types), name)
        return cast(_Value, self._values[name])

    def nullable(self, name: str, *types: type[_Value]) -> _Value | None:
        """A field that must be there, but may be null."""
        return None if self.holds(name, type(None)) else self.value(name, *types)

    def optional(self, name: str, *types: type[_Value]) -> _Value | None:
        """A field that may be null or left out."""
        return self.nullable(name, *types) if name in self else None

    def items(self, name: str, *types: type[_Value]) -> tuple[_Value, ...]:
        """A list, each of whose items has one of the types."""
        items = tuple(self.value(name, list))
        require(all(type(item) in types for item in items), name)
        return items

    def nullable_label(self, name: str) -> Label | None:
        return cast(Label | None, self.nullable(name, *_LABEL_TYPES))

    def labels(self, name: str) -> tuple[Label, ...]:
        return cast(tuple[Label, ...], self.items(name, *_LABEL_TYPES))

    def nested(self, name: str) -> "Fields":
        return Fields(self.value(name, dict))

    def nested_list(self, name: str) -> list["Fields"]:
        return [Fields(item) for item in self.items(name, dict)]

    def diagnostics(self, name: str, codes_name: str) -> tuple[Diagnostic, ...]:
        """Messages with their codes. Any code is accepted, since a later release may know more of them."""
        texts = self.items(name, str)
        codes = self.items(codes_name, str) if codes_name in self else (UNCODED,) * len(texts)
        require(len(codes) == len(texts), codes_name)
        return tuple(map(Diagnostic, codes, texts))

    def numbers(self, name: str, shape: tuple[int, ...] | None = None) -> Array:
        """An array of finite floats. Without a shape, it is a vector of any length but zero."""
        numbers = self._cells(name, shape, {int, float}).astype(float)
        require(np.isfinite(numbers).all(), name)
        return numbers

    def counts(self, name: str, shape: tuple[int, ...]) -> Array:
        """An array of integers, none of them negative."""
        counts = self._cells(name, shape, {int}).astype(np.int64)
        require((counts >= 0).all(), name)
        return counts

    def covariances(self, name: str, shape: tuple[int, ...]) -> Array:
        """A symmetric, positive semidefinite matrix, or a stack of them."""
        matrices = self.numbers(name, shape)
        tolerance = _COVARIANCE_TOLERANCE * np.abs(matrices).max()
        require(np.abs(matrices - matrices.swapaxes(-1, -2)).max() <= tolerance, name)
        require(np.linalg.eigvalsh(matrices).min() >= -tolerance, name)
        return matrices

    def _cells(self, name: str, shape: tuple[int, ...] | None, types: set[type]) -> Array:
        cells = np.array(self.value(name, list), dtype=object)
        require(cells.size > 0 and cells.shape == (shape or (cells.size,)), name)
        require(set(map(type, cells.flat)) <= types, name)
        return cells
