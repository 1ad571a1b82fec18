"""The interface of every design: all that balance, corrections, subgroups, clusters, survival and the report ask.

A design is made without seeing any outcome. It answers three questions.

1. Who are the *targets*, the units whose effects are wanted? They are the reference arm's units, or everyone, unless
   `target_weights` says otherwise.
2. What weight has each unit in its own arm's mean? See `weights` and `subgroup_weights`.
3. What does the fitting of those weights add to the variance? See `fitting_term`.

It need not have scores. A new kind of design subclasses `Design`, fills in its fields and gives a `description`. The
other members have defaults, which take the weights as known.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import Groups
from fastmatch.design.scores.lasso import LassoScores
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.running import RunOptions
from fastmatch_kernels.threads import Workers


class MeanSensitivity(NamedTuple):
    """How an estimate's means would answer to a small change in the design. Each mean is here times its N."""

    group: Array  # each unit's subgroup; empty if there is only one
    to_weights: Array  # for each unit: the derivative of its own subgroup's and arm's mean in the log of its weight
    targets: Array  # each unit's weight as a target
    fitted: Array  # the outcome model's values, units × arms; no columns without a model
    levels: Array  # subgroups × arms. The means' derivative in a unit's target weight is its `fitted` less these.


class FittingTerm(NamedTuple):
    """What each unit adds to the means' error by way of the design's fitted coefficients.

    Let d be a unit's regressors: 1, then its centred covariates. The coefficients solve the estimating equations
    Σ residuals[k] · d = 0, one for each k. A unit then adds Σₖ residuals[k] · (directions[mean, k] · d) to each mean.
    """

    residuals: Array  # units × equations
    directions: Array  # means × equations × regressors, where the means run over arms within subgroups


@dataclass(frozen=True, kw_only=True, eq=False)
class Design(ABC):
    """A cohort, with the targets and the weights that a design has chosen in it."""

    kind: ClassVar[str] = "weighting"  # as a stored result names its estimator

    cohort: Cohort
    reference: int | None  # the arm whose units are the targets (ATT); None if everyone is (ATE)
    weights: Array  # each unit's weight in its arm's mean, with any sampling weight
    target_count: int
    dropped: dict[str, int]  # for each reason, the number of units that the effects do not describe
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    # Who the targets are.

    @cached_property
    def target_arms(self) -> list[int]:
        return list(range(len(self.cohort.arms))) if self.reference is None else [self.reference]

    @cached_property
    def donor_arms(self) -> list[int]:
        """The arms whose units stand in for targets of another arm."""
        return [arm for arm in range(len(self.cohort.arms)) if arm != self.reference]

    @property
    def reference_label(self) -> Label | None:
        return None if self.reference is None else self.cohort.arms[self.reference]

    @property
    def target_weights(self) -> Array | None:
        """Each unit's weight as a target. None stands for its sampling weight in a target arm, and 0 elsewhere."""
        return None

    @property
    def untrimmed_cohort(self) -> Cohort:
        """Every complete row, before the design dropped any. Balance describes these as "before"."""
        return self.cohort

    # What weight each unit has.

    @property
    def weights_are_relative(self) -> bool:
        """Whether each arm's weights must be rescaled to the targets' total. If not, they already estimate it."""
        return True

    @cached_property
    def effective_sizes(self) -> Array:
        """(Σ weights)² / Σ weights² in each arm: how many equally weighted units would be as precise."""
        arm = self.cohort.arm
        return np.asarray(np.bincount(arm, self.weights) ** 2 / np.bincount(arm, self.weights * self.weights))

    def subgroup_weights(self, by: Groups | None, workers: Workers) -> SubgroupWeights:
        """Each unit's weight for the targets of each level of `by`. By default a unit serves only its own level."""
        if by is None:
            return SubgroupWeights.within(self.weights)
        self._check_arms_in_each_level(by)
        return SubgroupWeights.within(self.weights, by.code, len(by.levels))

    def _check_arms_in_each_level(self, by: Groups) -> None:
        arms = len(self.cohort.arms)
        sizes = np.bincount(by.code * arms + self.cohort.arm, self.weights > 0, len(by.levels) * arms).reshape(-1, arms)
        has_targets = sizes[:, self.target_arms].any(1, keepdims=True)
        too_small = np.argwhere((sizes < 2) & has_targets)
        if len(too_small):
            level, arm = too_small[0]
            raise InputError(
                f"Arm {self.cohort.arms[arm]!r} has under two units with {by.name} = {by.levels[level]!r}, so it "
                "cannot be weighted to that subgroup. Merge levels, or match instead."
            )

    # What the fitting adds to the variance.

    def fitting_term(self, sensitivity: MeanSensitivity, workers: Workers) -> FittingTerm | Diagnostic:
        """The units' contributions through the fitted weights; or, if the weights count as known, a note to say so."""
        return Diagnostic("known-weights", "The weights count as known in the variance.")

    # What it may also have.

    @property
    def scores(self) -> Array | None:
        """Each unit's probability of each arm, if the design has scores."""
        return None

    @property
    def lasso(self) -> LassoScores | None:
        """The fitted lasso, if one gave the scores."""
        return None

    @property
    def set_numbers(self) -> Array | None:
        """Each unit's matched set, or −1 for none, if the design has sets."""
        return None

    @property
    def stratum_numbers(self) -> Array | None:
        """Each unit's stratum, or −1 for none, if the design has strata."""
        return None

    def in_pairs(self, values: Array) -> Array | None:
        """The units' values as arms × sets, if each set has one unit of each arm."""
        return None

    def in_memory(self, running: RunOptions) -> "Design":
        """The same design, with its vectors as plain arrays in this process."""
        return self

    # How it describes itself.

    @property
    @abstractmethod
    def description(self) -> str:
        """A few words for the first line of its printed form, such as "Overlap weights"."""

    @property
    def population(self) -> str | None:
        """Whom the effects describe, in words, if that is not simply the cohort or the reference arm."""
        return None

    @property
    def keywords(self) -> dict[str, object]:
        """The keyword arguments that repeat the design, as JSON values."""
        return {"reference": self.reference_label, "missing": self.cohort.missing}

    @property
    def balance_remedy(self) -> str:
        """What to try when the covariates are left unbalanced. It names no option that the call has or would refuse."""
        return "another design"

    @property
    def overlap_remedies(self) -> list[str]:
        """What to try when a few units carry an arm, on the same terms."""
        return ["another design"]

    def balance_remedy_within(self, by: Groups) -> str:
        """What to try when they are left unbalanced within a subgroup."""
        return f"products with {by.name!r} as covariates"


def alternatives(remedies: Sequence[str]) -> str:
    """Some remedies as one phrase: "a", "a or b", or "a, b, or c"."""
    if len(remedies) < 3:
        return " or ".join(remedies)
    return f"{', '.join(remedies[:-1])}, or {remedies[-1]}"
