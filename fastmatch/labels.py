"""The label of a combination of several columns' values, such as a subgroup of `by=["sex", "site"]`.

It is text, so that it prints, is stored and is pooled as any other label is.

    >>> combined_label(["female", 3.0])
    'female, 3'
    >>> combined_label(["female", "Paris, Texas"])
    'female, "Paris, Texas"'
"""

from collections.abc import Iterable

import numpy as np

SEPARATOR = ", "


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
    text = str(label)
    if "," in text or '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text
