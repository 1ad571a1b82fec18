"""One outcome on one match: the sums from which the means and every variance are made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.sites import is_large
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.imputed import Imputed, impute
from fastmatch.estimators.variances.conditional import reuse_sums
from fastmatch.estimators.variances.neighbourhoods import Neighbourhoods
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.variance.tally import SiteSummary, summarise

if TYPE_CHECKING:
    from fastmatch.estimators.options import EstimateOptions

_Result = TypeVar("_Result")


class ArmResiduals(NamedTuple):
    """One arm's residuals, or its outcomes if there is no model."""

    by_unit: Array
    by_site: SiteSummary


@dataclass
class MatchedOutcome:
    """Each sum is worked out when a formula first asks for it."""

    matches: Matches
    models: OutcomeModels
    options: EstimateOptions
    subgroup_weights: SubgroupWeights
    neighbourhoods: Neighbourhoods
    _residuals: dict[tuple[str | None, int], ArmResiduals] = field(default_factory=dict)

    @property
    def fit(self) -> Fit:
        """The correction."""
        return self.models.fit(self.options.model)

    @cached_property
    def imputed(self) -> Imputed:
        """The means and the scatter of Ŷ."""
        return impute(self, self.fit)

    def reuse_sums(self) -> Array:
        """Σ (LL′ − diag Q) σ² of each arm, as arms × subgroups × subgroups."""
        return reuse_sums(self)

    def neighbours(self) -> dict[int, Links]:
        """For each arm: the neighbours of each site that needs a σ²."""
        return self.neighbourhoods.find(self.options, self.models.workers)

    def residuals(self, fit: Fit, arm: int) -> ArmResiduals:
        if (fit.name, arm) not in self._residuals:
            sites = self.matches.sites[arm]
            by_unit = fit.residuals.take(sites.rows)
            self._residuals[fit.name, arm] = ArmResiduals(by_unit, summarise(sites.site, sites.units, by_unit))
        return self._residuals[fit.name, arm]

    def for_each_arm(self, task: Callable[[int], _Result], arms: list[int], threaded: bool = True) -> list[_Result]:
        """The task's result for each of these arms. Only a large cohort repays threads."""
        return self.models.workers.map(task, arms, threaded and is_large(self.matches.cohort))
