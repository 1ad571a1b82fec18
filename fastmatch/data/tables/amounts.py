"""Reading *amounts*: numbers written with a currency sign or a unit, such as $52,000, 51.2% or 70 kg.

Left as text, such a column would become one indicator for each value. It is read as numbers only if all its labels have
the same unit, since nothing here converts pounds to kilograms. Below, "unit" covers currency signs too.
"""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.tables.columns import Column
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError

# Up to this many distinct amounts, such as doses, may well be meant as categories. A lower limit would force a straight
# line through a few doses, and a higher one would spend an indicator on each value of a coarse measurement.
MOST_AMOUNT_CATEGORIES = 10
_TOO_LONG_FOR_AMOUNT = 80  # characters; free text is spared the pattern, whose cost grows faster than its length

_CURRENCY_SIGNS = "$¢£¤¥\u20a0-\u20c0"  # with Unicode's block of currency signs, which holds € and ₹
# Before a number only these letters count. Any letters would make amounts of codes such as ICD10 and "site 12".
_CURRENCY_CODES = r"USD|EUR|GBP|CHF|CAD|AUD|JPY|CNY|INR|Rs\.?|kr\.?"
_LETTER = r"[^\W\d]"
_AMOUNT = re.compile(
    rf"""
    (?P<bracket>\()?                     # accountants write a loss as ($5)
    (?P<sign>[-−+])?
    (?P<currency>[A-Z]{{0,2}}[{_CURRENCY_SIGNS}]|{_CURRENCY_CODES})?  # $, US$ or USD
    \s*
    (?P<number>
        [-−+]?
        (?:\d{{1,3}}(?:[ '’\u00a0\u2009\u202f]\d{{3}})+|\d*)  # thousands may be set apart by spaces or apostrophes
        [\d.,]*(?<=\d)                   # any points and commas: what they mean is settled for the whole column
        (?:[eE][-+]?\d+)?
    )
    (?P<unit>
        \s*[{_CURRENCY_SIGNS}%‰°℃℉][CF]?  # a symbol: €, % or °C
        |
        (?:
            \s+{_LETTER}                 # After a space, any word is a unit.
            |                            # Without one, 4th and 12A are codes. So the word must be no ordinal, and
            (?!st$|nd$|rd$|th$)          # be a small letter with more to follow (cm), or a usual single letter (g).
            (?=[a-zµμ][^\d]|[ghmsykKL]$)
            {_LETTER}
        )
        (?:{_LETTER}|[/.²³^ ]|(?<=m)[23]|(?<=\^)[23]){{0,15}}  # digits only as powers: kg/m2, but not 5ft 3in
    )?
    (?(bracket)\))
    """,
    re.VERBOSE,
)
# The s of a plural, so that 1 year and 2 years share a unit. It must follow two letters, so that ms is not m.
_PLURAL_ENDING = re.compile(r"(?<=[a-z]{2})s$")
_DECIMAL_POINT_CURRENCIES = "$£¥₹"


class Amounts(NamedTuple):
    """How the amounts of one column are written."""

    unit: str
    decimal_mark: str


class _Amount(NamedTuple):
    """The two parts of a label."""

    unit: str
    number: str


_NO_AMOUNT = _Amount(unit="", number="")


def _parse_amount(label: Label) -> _Amount:
    """The label's unit and number; both are empty unless it is an amount. A bare number is none."""
    if not isinstance(label, str) or len(label) >= _TOO_LONG_FOR_AMOUNT:
        return _NO_AMOUNT
    match = _AMOUNT.fullmatch(label.strip())
    if match is None or not (match["currency"] or match["unit"]):
        return _NO_AMOUNT
    unit = (match["currency"] or "") + (match["unit"] or "").strip()
    sign = "-" if match["bracket"] else match["sign"] or ""
    return _Amount(_PLURAL_ENDING.sub("", unit), sign + match["number"])


def shared_unit(labels: Collection[Label]) -> str:
    """The unit that every label has, whatever its case, or "" if there is none."""
    shared = ""
    for label in labels:
        unit = _parse_amount(label).unit
        if not unit or (shared and unit.casefold() != shared.casefold()):
            return ""
        shared = min(shared or unit, unit)  # of kg and Kg, the same one in any order of rows
    return shared


def check_mixed_amounts(name: str, labels: Collection[Label], remedy: str) -> None:
    """Refuse text that was not read as numbers though most of its labels are amounts, many of them in one unit.

    It takes both, so that a set of categories is not refused because some are doses.
    """
    unit_of_label = {label: _parse_amount(label).unit for label in labels}
    counts = Counter(sorted(unit for unit in unit_of_label.values() if unit))  # sorted, so that ties ignore row order
    if counts.total() <= len(labels) / 2:
        return
    commonest_unit, count = counts.most_common(1)[0]
    if count <= MOST_AMOUNT_CATEGORIES:
        return
    example = min(str(label) for label, unit in unit_of_label.items() if unit == commonest_unit)
    exception = min((str(label) for label, unit in unit_of_label.items() if unit != commonest_unit), default=None)
    if exception is None:
        raise InputError(
            f"{name!r} holds numbers with {commonest_unit!r}, such as {example!r}. Take {commonest_unit!r} off them."
        )
    raise _mixed_units_error(name, example, exception, remedy)


def _mixed_units_error(name: str, example: str, exception: Label, remedy: str = "") -> InputError:
    return InputError(
        f"{name!r} holds amounts such as {example!r}, but also {exception!r}. Write every value in one unit, or mark "
        f"the others as missing. {remedy}".strip()
    )


def find_amounts(name: str, labels: Collection[Label]) -> Amounts | None:
    """How these labels are written, or None unless they are all amounts in one unit."""
    unit = shared_unit(labels)
    if not unit:
        return None
    import pyarrow as pa

    from fastmatch.data.tables import numerals

    numbers = [_parse_amount(label).number for label in labels]
    marks = numerals.possible_marks(numerals.in_ascii(pa.array(numbers)))
    if len(marks) == 1:
        return Amounts(unit, decimal_mark=marks[0])
    marked_labels = [label for label, number in zip(labels, numbers, strict=True) if "." in number or "," in number]
    if marks and (not marked_labels or _implies_decimal_point(numbers, unit)):
        return Amounts(unit, decimal_mark=".")
    raise InputError(
        f"{name!r} holds numbers with {unit!r}, such as {min(map(str, marked_labels or labels))!r}, whose marks could "
        f"set apart decimals or thousands. Write them as plain numbers, without {unit!r}."
    )


def _implies_decimal_point(numbers: list[str], unit: str) -> bool:
    """Whether custom settles numbers that could have either mark. A wrong yes is off by a factor of a thousand.

    If every number has a point, as 1.250 kg does, these are three decimals; but euros are often written 1.250 € for
    thousands. If none has, the comma of $52,000 sets apart thousands, in the currencies that are written that way.
    """
    if all("." in number for number in numbers):
        return "€" not in unit
    return unit[-1] in _DECIMAL_POINT_CURRENCIES and not any("." in number for number in numbers)


def read_amounts(column: Column, amounts: Amounts | None) -> Column:
    """The column as numbers, if `amounts` says how it is written. Labels that no row uses are ignored."""
    if amounts is None or column.levels is None:
        return column
    import pyarrow as pa

    from fastmatch.data.tables import numerals

    expected_unit = amounts.unit.casefold()
    parsed = map(_parse_amount, column.levels)
    cells = pa.array([amount.number if amount.unit.casefold() == expected_unit else "" for amount in parsed])
    cells = numerals.in_ascii(cells)
    is_number = np.asarray(numerals.are_numbers(cells, amounts.decimal_mark))
    number_of_level: Array = np.full(len(column.levels), np.nan)
    number_of_level[is_number] = numerals.made_plain(cells.filter(is_number), amounts.decimal_mark).cast(pa.float64())

    values = number_of_level[column.values]
    is_unread = np.isnan(values)
    if column.missing is not None:
        is_unread &= ~column.missing
    if is_unread.any():
        first_unread = column.levels[column.values[is_unread.argmax()]]
        read_labels = [str(label) for label, is_read in zip(column.levels, is_number, strict=True) if is_read]
        if not read_labels:
            raise InputError(
                f"{column.name!r} holds amounts in {amounts.unit!r}, but also {first_unread!r}. Correct it."
            )
        raise _mixed_units_error(column.name, min(read_labels), first_unread)
    return Column(column.name, values, column.missing, notes=(amounts_note(column.name, amounts),))


def amounts_note(name: str, amounts: Amounts) -> Diagnostic:
    comma = ", with a decimal comma" if amounts.decimal_mark == "," else ""
    return Diagnostic("amounts-read-as-numbers", f"{name!r} is read as numbers, without its {amounts.unit!r}{comma}.")
