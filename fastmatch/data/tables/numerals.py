"""Numbers as people write them: with either decimal mark, and with thousands set apart."""

import re

import pyarrow as pa
import pyarrow.compute as pc

# In lower case. Beside numbers these mean a missing value; beside labels they may be labels.
_ERROR_CELLS = ("#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!")
MISSING_LIKE = ("na", "n/a", "<na>", "nan", "null", ".", "\\n", *_ERROR_CELLS)

_SPACERS = " '’\u00a0\u2009\u202f"
_OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−", "0123456789.,+--")
_PROBE = 200


def _pattern(mark: str) -> str:
    thousands = f"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_SPACERS}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    digits = f"(?:[0-9]+|{thousands}{lakhs})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return f"^[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))$"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_ANY_NUMBER = re.compile("|".join(_PATTERNS.values()))


def is_number(cell: str) -> bool:
    return _ANY_NUMBER.match(cell if cell.isascii() else cell.translate(_TO_ASCII)) is not None


def probe(cells: pa.Array) -> list[str]:
    """The first few cells that are present: enough to rule out most readings without a pass over the column."""
    first: list[str] = cells[:_PROBE].drop_null().to_pylist() or cells.drop_null()[:_PROBE].to_pylist()
    return first


def in_ascii(cells: pa.Array) -> pa.Array:
    """Full-width digits and the typographic minus as their plain forms."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    return pa.array([cell and cell.translate(_TO_ASCII) for cell in cells.to_pylist()], cells.type)


def fits(cells: pa.Array, mark: str) -> pa.Array:
    """Which cells are numbers if `mark` is the decimal mark."""
    return pc.match_substring_regex(cells, _PATTERNS[mark])


def possible_marks(cells: pa.Array) -> list[str]:
    """The decimal marks under which every cell is a number."""
    return [
        mark for mark in ".," if all(pc.all(fits(part, mark), min_count=0).as_py() for part in (cells[:_PROBE], cells))
    ]


def plain_floats(cells: pa.Array) -> pa.Array | None:
    """The cells as correctly rounded floats, if all are written as a program writes them."""
    try:
        pc.cast(cells[:_PROBE], pa.float64())  # a cast that fails is slow on a long column
        return pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None


def made_plain(cells: pa.Array, mark: str) -> pa.Array:
    """Numbers with this decimal mark, rewritten with a point and no separators."""
    separators = f"[{_OTHER_MARK[mark]}{_SPACERS}]"
    if pc.any(pc.match_substring_regex(cells, separators)).as_py():
        cells = pc.replace_substring_regex(cells, separators, "")
    return pc.replace_substring(cells, ",", ".") if mark == "," else cells
