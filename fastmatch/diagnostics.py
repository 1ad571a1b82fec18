"""Warnings and notes: each is a text for people, a code for programs, and a remedy.

The wording of a diagnostic may improve from one release to the next, but its code never changes. So code decides by
the code, and never reads the text.
"""

from collections.abc import Iterable
from typing import Self

from fastmatch.remedies import REMEDIES

UNCODED = "uncoded"


class Diagnostic(str):
    """A warning or a note. It is a string, which also has a stable `code`."""

    __slots__ = ("code",)
    code: str

    def __new__(cls, code: str, text: str) -> Self:
        diagnostic = super().__new__(cls, text)
        diagnostic.code = code
        return diagnostic

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str(self))

    @property
    def remedy(self) -> str:
        """What to do about any diagnostic of this code. The text itself often says more exactly."""
        return REMEDIES.get(self.code, REMEDIES[UNCODED])  # a later release may have stored a code that is new

    def reworded(self, text: str) -> "Diagnostic":
        """The same diagnostic in other words, as when it must say which subgroup it is about."""
        return Diagnostic(self.code, text)


def code_of(message: object) -> str:
    """The code of a diagnostic, or "uncoded" for a plain string."""
    return message.code if isinstance(message, Diagnostic) else UNCODED


def has_code(messages: Iterable[str], code: str) -> bool:
    return any(code_of(message) == code for message in messages)
