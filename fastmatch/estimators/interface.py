"""The interface of every way to estimate: from a design and a modelled outcome to means and their covariance."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import Groups
from fastmatch.data.outcome import Outcome
from fastmatch.design.interface import Design
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.options import EstimateOptions
from fastmatch_kernels.threads import Workers


class Estimate(NamedTuple):
    means: Array  # subgroups × arms, less the outcome's level
    covariance: Array  # of the means, subgroup by subgroup
    df: list[float] | None = None  # of each subgroup, with clusters
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Estimator(ABC):
    """It lives as long as its design, and keeps the work that no outcome changes."""

    name: str
    design: Design

    @cached_property
    def plain_setting(self) -> ModelContext:
        return self.context(self.design.scored.cohort)

    @property
    def population(self) -> str | None:
        return self.design.scored.population

    def rank_sums(self, outcome: Outcome) -> Any:
        """What Rosenbaum's bounds need, where the design has pairs."""
        return None

    @abstractmethod
    def context(self, cohort: Cohort) -> ModelContext:
        """For an outcome model on this cohort's covariates."""

    @abstractmethod
    def subgroup_weights(self, by: Groups | None, workers: Workers) -> SubgroupWeights: ...

    @abstractmethod
    def options(self, estimator: EstimateOptions) -> dict[str, Any]:
        """The keyword arguments that repeat the call."""

    @abstractmethod
    def estimate(
        self,
        models: OutcomeModels,
        estimator: EstimateOptions,
        subgroup_weights: SubgroupWeights,
        clusters: Groups | None,
    ) -> Estimate: ...
