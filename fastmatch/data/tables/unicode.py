"""Text as it looks, whatever its code points."""

import re
import unicodedata

# Soft hyphen, joiners, zero-width spaces, marks of direction, variation selectors and the byte-order mark.
_INVISIBLE = re.compile(
    "[\x00-\x08\x7f\u00ad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"
)
_PUNCTUATION = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")
_CYRILLIC_AND_GREEK = str.maketrans("АВСЕНІКМОРТХасеіорхуΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABCEHIKMOPTXaceiopxyABEZHIKMNOPTYXo")


def visible(text: str) -> str:
    """In one Unicode form, with single spaces, and with nothing that does not print."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).translate(_PUNCTUATION)
    return " ".join(text.split())


def folded(text: str) -> str:
    """Without its case too."""
    return visible(text).casefold()


def shape(text: str) -> str:
    """With Latin letters for those of other alphabets that look the same."""
    return visible(text).translate(_CYRILLIC_AND_GREEK)
