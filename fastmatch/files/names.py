"""Finding the columns asked for among a file's column names."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fastmatch.data.tables.unicode import folded as folded
from fastmatch.errors import InputError, listed
from fastmatch.files.request import Request, option
from fastmatch.limits import MOST_FILE_COLUMNS


class Chosen(NamedTuple):
    position: int
    name: str
    as_text: bool


def position_of(name: str, names: Sequence[str], kind: str = "column") -> int:
    """Where a name is: by its exact spelling, or else whatever its case and padding."""
    found = [at for at, other in enumerate(names) if other.strip() == name.strip()]
    found = found or [at for at, other in enumerate(names) if folded(other) == folded(name)]
    if not found:
        raise InputError(f"There is no {kind} {name!r}. The {kind}s are {listed(names, 40)}.")
    if len(found) > 1:
        raise InputError(
            f"{name!r} could be any of the {kind}s {listed(at + 1 for at in found)}, named "
            f"{listed(names[at] for at in found)}. Spell it exactly or, if the names are the same, rename one."
        )
    return found[0]


def check_column_count(columns: int) -> None:
    if columns > MOST_FILE_COLUMNS:
        raise InputError(
            f"It has {columns:,} columns; the limit is {MOST_FILE_COLUMNS:,}. Save one row for each unit, with only "
            "the columns in use."
        )


def placeholder(position: int) -> str:
    return f"column {position + 1}"


def _refuse_repeats(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"More than one column is named {listed(repeated)}. "
            f"Rename them, or read only other columns with {option('columns')}."
        )


def choose(header: Sequence[str], request: Request) -> list[Chosen]:
    """The columns to read, in the order and under the names they are returned."""
    check_column_count(len(header))
    names = [name.strip() or placeholder(at) for at, name in enumerate(header)]
    if request.columns is None:
        wanted = dict(enumerate(names))
        _refuse_repeats(names)
    else:
        wanted = {}
        for name in request.columns:
            at = position_of(name, names)
            if at in wanted:
                raise InputError(f"{wanted[at]!r} and {name!r} are the same column. Ask for it once.")
            wanted[at] = name
        if request.rest:
            wanted |= {at: name for at, name in enumerate(names) if at not in wanted and header[at].strip()}
            _refuse_repeats(wanted.values())
    as_text = {position_of(name, names) for name in request.text}
    if unread := [names[at] for at in sorted(as_text - wanted.keys())]:
        raise InputError(f"{option('text')} names {listed(unread)}, which {option('columns')} leaves out.")
    return [Chosen(at, name, at in as_text) for at, name in wanted.items()]
