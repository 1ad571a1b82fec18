"""A request for a risk or a restricted mean, and its answer. A Survival keeps those that it can store."""

from collections.abc import Mapping
from typing import NamedTuple

from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups


class Question(NamedTuple):
    """One call of `risk` or `restricted_mean`."""

    quantity: str  # RISK or MEAN
    horizon: float
    options: Mapping[str, object]  # for the design's `estimate`

    def __str__(self) -> str:
        arguments = [f"{self.horizon:.10g}", *(f"{name}={value!r}" for name, value in self.options.items())]
        return f"{self.quantity}({', '.join(arguments)})"

    @property
    def names_columns(self) -> bool:
        """Whether its answer rests on columns of the user's table, which may be edited between two calls."""
        return any(self.options.get(name) is not None for name in ("by", "clusters", "outcome_covariates"))

    @property
    def can_be_stored(self) -> bool:
        """Whether it is the same question after a trip through JSON, as it is not with an array or a regressor."""
        return all(map(_survives_json, self.options.values()))


def _survives_json(option: object) -> bool:
    if isinstance(option, list):
        # Distinct texts are the names of columns. With repeats they are a column's values, which are never stored.
        return all(isinstance(item, str) for item in option) and len(set(option)) == len(option)
    return option is None or type(option) in (str, int, float, bool)


class Answer(NamedTuple):
    question: Question
    result: Effects | Subgroups
