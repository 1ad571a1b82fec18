"""What stands behind a Survival: a design and its rows, a stored text, or the results of several imputed tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.pooling import pool
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.endpoint import Endpoint
from fastmatch.results.survival.traces import Traces, pool_traces

Result = Effects | Subgroups
TIES = ("efron", "breslow")


class Question(NamedTuple):
    quantity: str
    horizon: float
    options: dict[str, Any]

    def __str__(self) -> str:
        words = [f"{self.horizon:.10g}", *(f"{name}={value!r}" for name, value in self.options.items())]
        return f"{self.quantity}({', '.join(words)})"


class About(NamedTuple):
    endpoint: Endpoint
    arms: tuple[Label, ...]
    counts: Array  # arms × (censored, cause, competing), of the units that have weight
    warnings: tuple[str, ...]


class Answers(Protocol):
    def traces(self) -> Traces: ...
    def log_hazards(self, ties: str) -> Effects: ...
    def effects(self, question: Question) -> Result: ...


@dataclass(frozen=True)
class Saved:
    curves: Traces
    hazards: dict[str, Effects | str]  # by the rule for ties: the log hazards, or why there are none
    asked: Sequence[Question]

    def traces(self) -> Traces:
        return self.curves

    def log_hazards(self, ties: str) -> Effects:
        if isinstance(found := self.hazards[ties], str):
            raise InputError(found)
        return found

    def effects(self, question: Question) -> Result:
        held = ", ".join(map(str, self.asked)) or "none"
        raise InputError(
            f"A restored Survival has no rows from which to find {question}. It has its curves, its hazard ratios, "
            f"and the results that were asked for before it was stored ({held}). Call design.survival() again."
        )


@dataclass(frozen=True)
class Pooled:
    tables: Sequence[Any]  # each one's Survival
    test: str

    def traces(self) -> Traces:
        each = [table._traces for table in self.tables]
        arms = [pool_traces(own) for own in zip(*(traces.arms for traces in each), strict=True)]
        ticks = min((traces.ticks for traces in each), key=np.max)
        return Traces(arms, ticks, pool([traces.record for traces in each], test=self.test))

    def log_hazards(self, ties: str) -> Effects:
        return pool([table._log_hazards(ties) for table in self.tables], test=self.test)  # type: ignore[no-any-return]

    def effects(self, question: Question) -> Result:
        return pool([table._effects(question) for table in self.tables], test=self.test)  # type: ignore[no-any-return]
