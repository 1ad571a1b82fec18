"""The exception and the warning that users see, and what keeps their messages readable."""

import re
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

from fastmatch.diagnostics import Diagnostic, code_of

# Text between single or double quotes, as `repr` writes it. An apostrophe within a word opens none.
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")""")
# In characters. A message may quote a cell or a name of any length, and must still fit on a screen.
_LONGEST_QUOTE, _LONGEST_MESSAGE, _LONGEST_SEARCHED = 400, 4_000, 20_000


class InputError(ValueError):
    """Input that fastmatch refuses. The message names the column, arm or option, and what to do.

    Args:
        *args: the message, as for any exception.

    Examples:
        >>> import fastmatch as fm
        >>> try:
        ...     fm.match([0, 1, 0, 1], [[1.0], [2.0], [3.0], [4.0]], matches=0)
        ... except fm.InputError as error:
        ...     print(error)
        matches must be a whole number from 1 to 1,000; got 0.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(_shortened(argument) if isinstance(argument, str) else argument for argument in args))


class NeedsCorrection(InputError):
    """The refusal of an uncorrected estimate, which a correction would allow."""


class FastmatchWarning(UserWarning):
    """A result that stands but needs care. The same warnings are kept in the result's `warnings`.

    Examples:
        >>> import warnings
        >>> import fastmatch as fm
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", fm.FastmatchWarning)
        ...     effects = fm.estimate([1, 3, 2, 5, 4, 7], list("ababab"), [1, 2, 3, 4, 6, 5], correction=None)
        >>> effects.warnings[0]
        "The arms 'a', 'b' have fewer than 10 units, too few for the intervals to hold."
        >>> effects.warnings[0].code
        'few-units'
    """

    @property
    def code(self) -> str:
        """What is wrong, under a name that no release changes.

        Returns:
            One of the codes that the manual's page on warnings lists, such as "poor-overlap".

        Examples:
            >>> import warnings
            >>> import fastmatch as fm
            >>> with warnings.catch_warnings(record=True) as caught:
            ...     warnings.simplefilter("always", fm.FastmatchWarning)
            ...     effects = fm.estimate([1, 3, 2, 5, 4, 7], list("ababab"), [1, 2, 3, 4, 6, 5], correction=None)
            >>> caught[0].message.code
            'few-units'
        """
        return code_of(self.args[0] if self.args else "")


def warn(*messages: str) -> None:
    """Raise each warning, with its code, at the first caller outside this package."""
    if not messages:
        return
    level = _level_of_caller()
    for message in messages:
        warnings.warn(FastmatchWarning(Diagnostic(code_of(message), _shortened(message))), stacklevel=level)


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    shown = [_without_middle(repr(name), longest=100, kept=60) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def _level_of_caller() -> int:
    """The `stacklevel` that takes `warn` past this package, and past any context manager that it is in."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and _package_of(frame) in ("fastmatch", "contextlib"):
        level += 1
        frame = frame.f_back
    return level


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _shortened(message: str) -> str:
    """The message with the middle of any long quotation left out, and then its own middle if it is still too long."""
    if len(message) <= _LONGEST_QUOTE:
        return message
    message = _without_middle(message, longest=_LONGEST_SEARCHED, kept=_LONGEST_SEARCHED)
    message = _QUOTED.sub(lambda quote: _without_middle(quote[0], longest=_LONGEST_QUOTE, kept=80), message)
    return _without_middle(message, longest=_LONGEST_MESSAGE, kept=800)


def _without_middle(text: str, longest: int, kept: int) -> str:
    return text if len(text) <= longest else f"{text[: kept * 3 // 4]}…{text[-kept // 4 :]}"
