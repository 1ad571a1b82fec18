"""What a call asks for, and what a first look at its table finds."""

from collections.abc import Callable
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.formula import Formula
from fastmatch.data.rows import Rows
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.table import Table, as_names, is_name
from fastmatch.limits import MOST_ARMS


def _names(given: Any) -> list[str]:
    if is_name(given):
        return [str(given)]
    if isinstance(getattr(given, "name", None), str):
        return [given.name]
    if isinstance(given, list | tuple | np.ndarray) and length_hint(given) > MOST_ARMS:
        return []  # values, not names
    names: Any = as_names(given) or ([] if hasattr(given, "collect") else getattr(given, "columns", []))
    return list(map(str, names))


class Request(NamedTuple):
    treatment: Any
    covariates: Any
    data: Any = None
    exact: Any = None
    missing: str = "raise"
    sampling_weights: Any = None
    reserved: tuple[tuple[str, Any], ...] = ()  # the role and the name or values of each column that is used later
    scores: Any = None  # if it names columns, `.` leaves them out
    may_stay: bool = False  # whether a large cohort's vectors may stay on the workers of a cluster

    @property
    def formula(self) -> Formula | None:
        """Once it has been parsed."""
        return self.covariates if isinstance(self.covariates, Formula) else None

    @property
    def not_covariates(self) -> tuple[str, ...]:
        """The names of the columns that have another role."""
        roles = [self.treatment, self.exact, self.scores, *(given for _, given in self.others)]
        return tuple(name for given in roles for name in _names(given))

    @property
    def others(self) -> list[tuple[str, Any]]:
        """The single columns besides the treatment. Their missing values count like any other."""
        weights = [] if self.sampling_weights is None else [("sampling_weights", self.sampling_weights)]
        return [*weights, *self.reserved]


class Digest(NamedTuple):
    """The treatment and the exact columns stay on the workers, and a few of their rows stand for all."""

    kept: Array | None  # of those few
    expand: Callable[[Array], Any]  # from a code for each that is kept, to a code for each unit


class Source(NamedTuple):
    """A table after one look at every row."""

    table: Table
    treatment: Column
    others: list[Any]  # columns; with a digest, their names
    exact: list[Column]
    covariates: list[str]
    found: ColumnSummary
    rows: Callable[[int], tuple[Rows, list[str]]]  # given the number of arms: the kept rows and their column names
    digest: Digest | None = None
