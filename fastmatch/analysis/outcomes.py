"""One outcome or several: telling which the user gave, and giving the results back in the same form."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

from fastmatch.data.tables.names import as_names
from fastmatch.data.tables.table import open_table
from fastmatch.errors import InputError, listed, warn
from fastmatch.input_types import ColumnLike, TableLike
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups

# What an `estimate` returns.
Results: TypeAlias = Effects | Subgroups | dict[str, Effects] | dict[str, Subgroups]


class Outcomes(NamedTuple):
    """The `outcome` argument of an `estimate`."""

    columns: Sequence[ColumnLike]
    names: list[str] | None  # if the user listed columns, and so expects a dict

    @classmethod
    def from_argument(cls, outcome: ColumnLike, data: TableLike | None) -> "Outcomes":
        names = _listed_names(outcome, data)
        return cls(names or [outcome], names)

    def gathered(self, results: Sequence[Effects | Subgroups]) -> Results:
        """The one result, or a dict of them by name."""
        if self.names is None:
            return results[0]
        return dict(zip(self.names, results, strict=True))  # type: ignore[return-value]  # all are of one kind


def raise_warnings(results: Sequence[Effects | Subgroups], already_raised: Collection[str] = ()) -> None:
    """Raise each of the results' warnings once."""
    warnings = dict.fromkeys(warning for result in results for warning in result.warnings)
    warn(*(warning for warning in warnings if warning not in already_raised))


def _listed_names(outcome: ColumnLike, data: TableLike | None) -> list[str] | None:
    """The names, if `outcome` lists columns. A list of text may instead be one outcome's values, as yes and no."""
    if data is None or isinstance(outcome, str) or not hasattr(outcome, "__len__"):
        return None
    items = as_names(outcome)
    if items is None:
        return None
    names = [item for item in items if isinstance(item, str)]
    if len(names) < len(items):
        return None
    if not names:
        raise InputError("The list of outcomes is empty. Name at least one.")
    if len(set(names)) == len(names):
        return names
    if all(name in open_table(data).names for name in set(names)):
        raise InputError(f"The outcomes {listed(names)} name a column twice. List each once.")
    return None
