"""Numbers written with a sign or a unit, such as $52,000, 51.2% or 70 kg."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.tables.columns import Column
from fastmatch.errors import InputError

FEW = 10  # this many amounts, such as doses, may well be meant as categories
_SIGNS = "$¢£¤¥\u20a0-\u20c0"
_CODES = "USD|EUR|GBP|CHF|CAD|AUD|JPY|CNY|INR|Rs\\.?|kr\\.?"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<minus>[-−+])?(?P<sign>[A-Z]{{0,2}}[{_SIGNS}]|{_CODES})?\s*"
    r"(?P<number>[-−+]?(?:\d{1,3}(?:[ '’\u00a0\u2009\u202f]\d{3})+|\d*)[\d.,]*(?<=\d)(?:[eE][-+]?\d+)?)"
    # Without a space, 12A and 4th are codes.
    rf"(?P<unit>\s*[{_SIGNS}%‰°℃℉][CF]?|(?:\s+[^\W\d]|(?!st$|nd$|rd$|th$)(?=[a-zµμ][^\d]|[ghmsykKL]$)[^\W\d])"
    r"(?:[^\W\d]|[/.²³^ ]|(?<=m)[23]|(?<=\^)[23]){0,15})?(?(open)\))"
)


class Amounts(NamedTuple):
    unit: str
    mark: str  # of decimals


def _split(label: Label) -> tuple[str, str]:
    """The unit and the number; both are empty unless the label is an amount."""
    found = _AMOUNT.fullmatch(label.strip()) if isinstance(label, str) and len(label) < 80 else None
    if found is None or not (found["sign"] or found["unit"]):
        return "", ""
    unit = (found["sign"] or "") + (found["unit"] or "").strip()
    minus = "-" if found["open"] else found["minus"] or ""
    return re.sub(r"(?<=[a-z]{2})s$", "", unit), minus + found["number"]  # 1 year, 2 years


def shared_unit(labels: Collection[Label]) -> str:
    """The sign or unit of every label, if there is one."""
    unit = ""
    for label in labels:
        own = _split(label)[0]
        if not own or (unit and own.casefold() != unit.casefold()):
            return ""
        unit = min(unit or own, own)
    return unit


def check_mixed(name: str, labels: Collection[Label], remedy: str) -> None:
    """Refuse a column that is mostly amounts, but not all in one unit."""
    units = {label: _split(label)[0] for label in labels}
    counts = Counter(sorted(filter(None, units.values())))
    if counts and counts.most_common(1)[0][1] > FEW and counts.total() > len(labels) / 2:
        unit = counts.most_common(1)[0][0]
        example = min(str(label) for label, own in units.items() if own == unit)
        other = min((str(label) for label, own in units.items() if own != unit), default=None)
        if other is None:
            raise InputError(f"{name!r} holds numbers with {unit!r}, such as {example!r}. Take {unit!r} off them.")
        raise _mixed(name, example, other, remedy)


def _mixed(name: str, example: str, other: Label, remedy: str = "") -> InputError:
    return InputError(
        f"{name!r} holds amounts such as {example!r}, but also {other!r}. Write every value in one unit, or mark "
        f"the others as missing. {remedy}".strip()
    )


def find_amounts(name: str, labels: Collection[Label]) -> Amounts | None:
    if not (unit := shared_unit(labels)):
        return None
    import pyarrow as pa

    from fastmatch.data.tables import numerals

    numbers = [_split(label)[1] for label in labels]
    marks = numerals.possible_marks(numerals.in_ascii(pa.array(numbers)))
    if len(marks) == 1:
        return Amounts(unit, marks[0])
    marked = [label for label, number in zip(labels, numbers, strict=True) if "." in number or "," in number]
    points = all("." in number for number in numbers) and "€" not in unit
    if marks and (not marked or points or (unit[-1] in "$£¥₹" and not any("." in number for number in numbers))):
        return Amounts(unit, ".")
    raise InputError(
        f"{name!r} holds numbers with {unit!r}, such as {min(map(str, marked or labels))!r}, whose marks could set "
        f"apart decimals or thousands. Write them as plain numbers, without {unit!r}."
    )


def read_amounts(column: Column, amounts: Amounts | None) -> Column:
    """The column as numbers. Labels that no row uses are ignored."""
    if amounts is None or column.levels is None:
        return column
    import pyarrow as pa

    from fastmatch.data.tables import numerals

    parts = [_split(label) for label in column.levels]
    cells = numerals.in_ascii(
        pa.array([number * (unit.casefold() == amounts.unit.casefold()) for unit, number in parts])
    )
    fits = np.asarray(numerals.fits(cells, amounts.mark))
    numbers: Array = np.full(len(parts), np.nan)
    numbers[fits] = numerals.made_plain(cells.filter(fits), amounts.mark).cast(pa.float64())
    values = numbers[column.values]
    unread = np.isnan(values) if column.missing is None else np.isnan(values) & ~column.missing
    if unread.any():
        raise _mixed(column.name, f"1 {amounts.unit}", column.levels[column.values[unread.argmax()]])
    return Column(column.name, values, column.missing, notes=(amounts_note(column.name, amounts),))


def amounts_note(name: str, amounts: Amounts) -> str:
    comma = ", with a decimal comma" if amounts.mark == "," else ""
    return f"{name!r} is read as numbers, without its {amounts.unit!r}{comma}."
