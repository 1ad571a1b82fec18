"""What a call asks for, and what a first look at its table finds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fastmatch.cohort.rows import Rows
from fastmatch.tables.census import Survey
from fastmatch.tables.columns import Column
from fastmatch.tables.table import Table


class Request(NamedTuple):
    treatment: Any
    covariates: Any
    data: Any = None
    exact: Any = None
    missing: str = "raise"
    sampling_weights: Any = None
    reserved: tuple[tuple[str, Any], ...] = ()  # the role and the name or values of each column that is used later

    @property
    def others(self) -> list[tuple[str, Any]]:
        """The single columns besides the treatment. Their missing values count like any other."""
        weights = [] if self.sampling_weights is None else [("sampling_weights", self.sampling_weights)]
        return [*weights, *self.reserved]


class Source(NamedTuple):
    """A table after one look at every row."""

    table: Table
    treatment: Column
    others: list[Column]
    exact: list[Column]
    covariates: list[str]
    found: Survey
    rows: Callable[[int], tuple[Rows, list[str]]]  # given the number of arms: the kept rows and their column names
