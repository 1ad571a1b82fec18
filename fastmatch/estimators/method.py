"""The interface of every way to estimate: from a design and a modelled outcome to means and their covariance."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

from fastmatch.arrays import Array
from fastmatch.cohort.cohort import Cohort
from fastmatch.cohort.groups import Groups
from fastmatch.cohort.outcome import Outcome
from fastmatch.design.interface import Design
from fastmatch.design.loads import Loads
from fastmatch.estimators.choices import Estimator
from fastmatch.models.corrections import Modelled
from fastmatch.models.fit import Setting
from fastmatch_kernels.threads import Workers


class Estimate(NamedTuple):
    means: Array  # subgroups × arms, less the outcome's level
    covariance: Array  # of the means, subgroup by subgroup
    df: list[float] | None = None  # of each subgroup, with clusters
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Method(ABC):
    """It lives as long as its design, and keeps the work that no outcome changes."""

    name: str
    design: Design

    @cached_property
    def plain_setting(self) -> Setting:
        return self.setting(self.design.scored.cohort)

    @property
    def population(self) -> str | None:
        return self.design.scored.population

    def rank_sums(self, outcome: Outcome) -> Any:
        """What Rosenbaum's bounds need, where the design has pairs."""
        return None

    @abstractmethod
    def setting(self, cohort: Cohort) -> Setting:
        """For an outcome model on this cohort's covariates."""

    @abstractmethod
    def loads(self, by: Groups | None, workers: Workers) -> Loads: ...

    @abstractmethod
    def options(self, estimator: Estimator) -> dict[str, Any]:
        """The keyword arguments that repeat the call."""

    @abstractmethod
    def estimate(self, modelled: Modelled, estimator: Estimator, loads: Loads, clusters: Groups | None) -> Estimate: ...
