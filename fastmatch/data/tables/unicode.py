"""Text as it looks, whatever its code points.

Text pasted from a page or typed on another keyboard can print exactly as other text does and yet differ from it. Two
such labels would silently be two arms. The forms made here serve only to compare texts; the user's labels are never
changed.
"""

import re
import unicodedata

# Characters that print nothing: controls, the soft hyphen, joiners, zero-width spaces, marks of direction, variation
# selectors and the byte-order mark. Accents are not among them, since they can tell two real words apart.
_INVISIBLE = re.compile(
    "[\x00-\x08\x7f\u00ad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"
)
# The dashes and curly quotes that word processors put for the typed ones.
_PUNCTUATION = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")
# Only letters that most fonts draw just like a Latin one. To add those that are merely similar would refuse α beside a.
_CYRILLIC_AND_GREEK = str.maketrans("АВСЕНІКМОРТХасеіорхуΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABCEHIKMOPTXaceiopxyABEZHIKMNOPTYXo")


def visible(text: str) -> str:
    """The text in one Unicode form, with single spaces, and with nothing that does not print."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).translate(_PUNCTUATION)
    return " ".join(text.split())


def folded(text: str) -> str:
    """The visible text, without its case."""
    return visible(text).casefold()


def in_latin_letters(text: str) -> str:
    """The visible text, with Latin letters for their look-alikes. Case is kept: Н looks like H, but н not like h."""
    return visible(text).translate(_CYRILLIC_AND_GREEK)
