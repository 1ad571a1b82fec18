"""The one exception and the one warning."""

import re
import sys
import warnings
from collections.abc import Iterable

from fastmatch.diagnostics import Diagnostic, code_of

_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")""")


def _cut(text: str, most: int, kept: int) -> str:
    return text if len(text) <= most else f"{text[: kept * 3 // 4]}…{text[-kept // 4 :]}"


def _shortened(message: str) -> str:
    """A cell or a name of any length may have been quoted."""
    if len(message) <= 400:
        return message
    return _cut(_QUOTED.sub(lambda found: _cut(found[0], 400, 80), _cut(message, 20_000, 20_000)), 4_000, 800)


class InputError(ValueError):
    """Input that fastmatch refuses. The message names the column, arm or option, and what to do."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(_shortened(own) if isinstance(own, str) else own for own in args))


class NeedsCorrection(InputError):
    """The refusal of an uncorrected estimate, which a correction would allow."""


class FastmatchWarning(UserWarning):
    """A result that stands but needs care."""

    @property
    def code(self) -> str:
        """The stable name of what is wrong, such as "poor-overlap"."""
        return code_of(self.args[0] if self.args else "")


def warn(*messages: str) -> None:
    """Raise each warning at the first caller outside this package."""
    if not messages:
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "fastmatch",
        "contextlib",
    ):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(FastmatchWarning(Diagnostic(code_of(message), _shortened(message))), stacklevel=level)


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    shown = [_cut(repr(name), 100, 60) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
