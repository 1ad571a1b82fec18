"""The label of a combination of several columns' values, such as a subgroup of `by=["sex", "site"]`.

It is text, so that it prints, is stored and is pooled as any other label is.

    >>> combined_label(["female", 3.0])
    'female, 3'
    >>> combined_label(["female", np.float32(0.3)])
    'female, 0.3'
    >>> combined_label(["female", "Paris, Texas"])
    'female, "Paris, Texas"'
"""

from collections.abc import Iterable

import numpy as np

SEPARATOR = ", "

_LARGEST_FRACTION = 2**23  # A float32 from here on is a whole number.


def combined_label(parts: Iterable[object]) -> str:
    return SEPARATOR.join(map(label_as_part, parts))


def label_as_part(label: object) -> str:
    """One column's share of a combined label.

    A whole number reads alike whether a gap made its column one of floats or not. Text with a comma is quoted as in a
    CSV file, so that two combinations cannot have the same label.
    """
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    elif isinstance(label, float) and abs(label) < _LARGEST_FRACTION and float(np.float32(label)) == label:
        label = np.float32(label)  # which prints as 0.3, and not as 0.30000001192092896
    text = str(label)
    if "," in text or '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text
