"""Numbers as people write them: with either decimal mark, and with thousands set apart.

A *mark* is the decimal mark, "." or ",". A number is *plain* if it is written as a program writes it: with a decimal
point, and nothing between its thousands. *Cells* are an Arrow array of text.
"""

import re

import pyarrow as pa
import pyarrow.compute as pc

# How programs write a missing value, in lower case: R, spreadsheets, pandas, SQL, Stata and SAS, and MySQL's \N. Beside
# numbers these mean missing; beside labels they may be labels. "None" and "-" are not here, since they often mean zero.
_SPREADSHEET_ERRORS = ("#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!")
MISSING_LIKE = ("na", "n/a", "<na>", "nan", "null", ".", "\\n", *_SPREADSHEET_ERRORS)

# What sets thousands apart under either mark: a space, the Swiss apostrophes, and no-break and thin spaces.
_THOUSANDS_SPACERS = " '’\u00a0\u2009\u202f"
_OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−", "0123456789.,+--")
# A reading is tried on this many cells before the whole column. More would rule out a few more readings early, and add
# to the cost of every column.
_FIRST_CELLS = 200


def _number_pattern(mark: str) -> str:
    """A regular expression for a whole cell that is a number with this decimal mark.

    Thousands must come in groups of exactly three, with no leading zero. It is this strictness that lets 1,5 and 0,125
    prove a decimal comma, and keeps a date such as 1.2.2020 from being a number.
    """
    grouped = f"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_THOUSANDS_SPACERS}][0-9]{{3}})+"  # 1,234,567
    whole_part = f"[0-9]+|{grouped}"
    if mark == ".":
        whole_part += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # India's 12,34,567
    digits = f"(?:{whole_part})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"  # 12, 12., 12.5 or .5
    exponent = "(?:[eE][+-]?[0-9]+)?"
    return f"^[+-]?(?:(?:{digits}){exponent}|(?i:inf|infinity))$"


_NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in ".,"}
_ANY_NUMBER = re.compile("|".join(_NUMBER_PATTERNS.values()))


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either mark."""
    return _ANY_NUMBER.match(cell if cell.isascii() else cell.translate(_TO_ASCII)) is not None


def first_present(cells: pa.Array) -> list[str]:
    """The first few cells that are present: enough to rule out most readings without a pass over the column."""
    first_cells: list[str] = cells[:_FIRST_CELLS].drop_null().to_pylist()
    if not first_cells:
        first_cells = cells.drop_null()[:_FIRST_CELLS].to_pylist()
    return first_cells


def in_ascii(cells: pa.Array) -> pa.Array:
    """The cells with full-width digits and signs, and the typographic minus, in their ASCII forms."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    return pa.array([None if cell is None else cell.translate(_TO_ASCII) for cell in cells.to_pylist()], cells.type)


def are_numbers(cells: pa.Array, mark: str) -> pa.Array:
    """Which cells are numbers if `mark` is the decimal mark."""
    return pc.match_substring_regex(cells, _NUMBER_PATTERNS[mark])


def possible_marks(cells: pa.Array) -> list[str]:
    """The decimal marks under which every cell that is present is a number: none, one or both."""
    return [mark for mark in ".," if _all_numbers(cells[:_FIRST_CELLS], mark) and _all_numbers(cells, mark)]


def _all_numbers(cells: pa.Array, mark: str) -> bool:
    return bool(pc.all(are_numbers(cells, mark), min_count=0).as_py())


def plain_floats(cells: pa.Array) -> pa.Array | None:
    """The cells as correctly rounded floats, or None unless all are plain numbers."""
    try:
        pc.cast(cells[:_FIRST_CELLS], pa.float64())  # a cast that fails is slow on a long column
        return pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None


def made_plain(cells: pa.Array, mark: str) -> pa.Array:
    """Numbers with this decimal mark, rewritten as plain ones."""
    thousands_separator = f"[{_OTHER_MARK[mark]}{_THOUSANDS_SPACERS}]"
    if pc.any(pc.match_substring_regex(cells, thousands_separator)).as_py():
        cells = pc.replace_substring_regex(cells, thousands_separator, "")
    return pc.replace_substring(cells, ",", ".") if mark == "," else cells
