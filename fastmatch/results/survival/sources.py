"""Where a Survival gets its numbers: a design and its rows, a stored text, or the results of several imputed tables.

The source that has rows is `FittedSource`, among the estimators.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.pooled_effects import pool_effects, pool_effects_or_subgroups
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.answers import Question
from fastmatch.results.survival.curves import Curves, pool_curves
from fastmatch.results.survival.endpoint import Endpoint

if TYPE_CHECKING:
    from fastmatch.results.survival.result import Survival

TIE_RULES = ("efron", "breslow")


class FollowUp(NamedTuple):
    """What is known of a time-to-event outcome before anything is estimated."""

    endpoint: Endpoint
    arms: tuple[Label, ...]
    counts: Array  # arms × (censored, cause, competing), of the units that have weight
    warnings: tuple[str, ...]  # those already raised, which no later result raises again


class SurvivalSource(Protocol):
    """What a Survival asks for, each when it is first needed."""

    def curves(self) -> Curves:
        """Each arm's curve, with its standard errors."""

    def log_hazards(self, ties: str) -> Effects:
        """Each arm's log hazard, up to a constant, under one of the TIE_RULES."""

    def effects(self, question: Question) -> Effects | Subgroups:
        """The effects on a risk or a restricted mean."""


@dataclass(frozen=True)
class StoredSource:
    """It gives what was stored, and having no rows, refuses the rest."""

    stored_curves: Curves
    stored_log_hazards: dict[str, Effects | str]  # by the rule for ties: the log hazards, or why there are none
    answered: Sequence[Question]  # the Survival itself keeps their answers

    def curves(self) -> Curves:
        return self.stored_curves

    def log_hazards(self, ties: str) -> Effects:
        fit_or_refusal = self.stored_log_hazards[ties]
        if isinstance(fit_or_refusal, str):
            raise InputError(fit_or_refusal)
        return fit_or_refusal

    def effects(self, question: Question) -> Effects | Subgroups:
        answered = ", ".join(map(str, self.answered)) or "none"
        raise InputError(
            f"A restored Survival has no rows from which to find {question}. It has its curves, its hazard ratios, "
            f"and the results that were asked for before it was stored ({answered}). Call design.survival() again."
        )


@dataclass(frozen=True)
class PooledSource:
    """It asks each imputed table's Survival, and pools what they give."""

    results: Sequence[Survival]
    test: str

    def curves(self) -> Curves:
        by_table = [result._curves for result in self.results]
        by_arm = zip(*(curves.arms for curves in by_table), strict=True)
        return Curves(
            arms=[pool_curves(arm_curves) for arm_curves in by_arm],
            ticks=min((curves.ticks for curves in by_table), key=np.max),
            record=pool_effects([curves.record for curves in by_table], self.test),
        )

    def log_hazards(self, ties: str) -> Effects:
        return pool_effects([result._log_hazards(ties) for result in self.results], self.test)

    def effects(self, question: Question) -> Effects | Subgroups:
        return pool_effects_or_subgroups([result._effects(question) for result in self.results], self.test)
