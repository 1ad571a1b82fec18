"""The designs that users hold: a match, or a set of weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from fastmatch.analysis.base import BaseDesign
from fastmatch.analysis.stages import estimated, matched, method_for, outcome_names, workers_can_estimate
from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.pairs import list_pairs, list_sets
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.design.weights import Weights
from fastmatch.errors import warn
from fastmatch.estimators.interface import Estimator
from fastmatch.estimators.matching import MatchingEstimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.weighting import WeightingEstimator
from fastmatch_kernels.blas import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

    from fastmatch.distributed.match import DistributedMatch
    from fastmatch.results.survival.result import Survival

_PARTS = ("by", "clusters", "outcome_covariates")


def announced(result: Any, known: tuple[str, ...] = ()) -> Any:
    """The result, once its warnings are raised."""
    each = result.values() if isinstance(result, dict) else [result]
    warn(*dict.fromkeys(message for own in each for message in own.warnings if message not in known))
    return result


class _Estimating(BaseDesign, ABC):
    _DEFAULTS: ClassVar[EstimateOptions]
    _OPTIONS: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def _method(self) -> Estimator: ...

    def _method_for(self, estimator: EstimateOptions, parts: dict[str, Any]) -> Estimator:
        return self._method

    def _estimate(self, outcome: Any, **options: Any) -> Any:
        """As `estimate`, but it raises no warnings."""
        parts = {name: options.pop(name, None) for name in _PARTS}
        if unknown := options.keys() - set(self._OPTIONS):
            raise TypeError(f"estimate() got an unexpected keyword argument {min(unknown)!r}")
        estimator = self._DEFAULTS._replace(**options).checked(**parts)
        names = outcome_names(outcome, self._core.scored.cohort.table.data)
        method = self._method_for(estimator, parts)
        with self._running.workers("Estimating") as workers:
            results = estimated(method, names or [outcome], estimator, workers, **parts)
        return results[0] if names is None else dict(zip(names, results, strict=True))

    def survival(
        self, time: Any, event: Any, *, cause: Any = None, censored: Any = None, censoring_covariates: Any = None,
        clusters: Any = None,
    ) -> "Survival":  # fmt: skip
        """Each arm's curve of the time to an event, from which come risks, restricted means and hazard ratios.

        Args:
            time: each unit's time to its event or to censoring, as numbers or durations: a column, or the values.
            event: how that time ended: 0 and 1, no and yes, or codes.
            cause: the code of the event to study. Other events compete with it, and the curves are its incidence.
            censored: the code of censoring, if it is not 0, False, "no" or "censored".
            censoring_covariates: columns or a formula on which censoring depends. Without them it may depend on the
                arm alone.
            clusters: as for `estimate`. They count in the bands, and in every result.
        """
        from fastmatch.estimators.survival.fitted import Host, fit_survival

        core = self._local
        host = Host(core.scored.cohort, core.weights, core.warnings, self._estimate, self._running)
        return fit_survival(host, time, event, cause, censored, censoring_covariates, clusters)


@dataclass(frozen=True, repr=False, eq=False)
class Matching(_Estimating):
    """A match, made by `fastmatch.match`. Arrays follow the input's row order, dropped rows included.

    A pickled design is for passing between processes of one version. To keep a result, store its `Effects`.
    """

    _core: Matches
    _DEFAULTS, _OPTIONS = EstimateOptions(), EstimateOptions._fields

    @cached_property
    def _matches(self) -> Matches:
        """With the links in this process. If they are on the workers, the caller searches for itself."""
        core: Any = self._core
        if isinstance(core, Matches):
            return core
        with self._running.workers("Matching") as workers, one_blas_thread(core.scored.cohort.rows.width):
            found: Matches = matched(self._scored, core.options, workers)
        return found

    @cached_property
    def _scored(self) -> ScoredCohort:
        with self._running.workers("Fetching scores") as workers:
            return cast("DistributedMatch", self._core).scored_on_caller(workers)

    @property
    def _is_on_workers(self) -> bool:
        core: Any = self._core
        return not isinstance(core, Matches) and bool(core.is_at_hand)

    @cached_property
    def _local(self) -> Matches:
        if not self._is_on_workers:
            return self._matches
        return replace(self._core, scored=self._scored, weights=np.asarray(self._core.weights))

    def __getstate__(self) -> dict[str, Any]:
        return {"_core": self._matches, "_running": self._running}

    @cached_property
    def _method(self) -> Estimator:
        return MatchingEstimator(self._matches)

    def _method_for(self, estimator: EstimateOptions, parts: dict[str, Any]) -> Estimator:
        on_workers = self._is_on_workers and workers_can_estimate(estimator, *parts.values())
        return method_for(self._core) if on_workers else self._method

    @cached_property
    def _counts(self) -> Array:
        return self._matches.match_counts()

    @property
    def counts(self) -> Array:
        """ψ: for each input row and arm, the targets of that arm that the row serves, itself excluded."""
        return self._by_input_row(self._counts, 0)

    @property
    def retained(self) -> Array:
        """A mask of the input rows that are targets and were kept."""
        core = self._core if self._is_on_workers else self._matches
        return self._by_input_row(np.asarray(core.retained), False)

    def pairs(self) -> "pd.DataFrame":
        """One row for each target, arm and donor: `unit`, `arm`, `donor`, `weight` and `distance`.

        Units and donors are positions in the input, from 0. In its own arm a target is its own donor.
        """
        with self._running.workers("Listing pairs"):
            return list_pairs(self._matches)

    def sets(self) -> "pd.DataFrame":
        """For replace=False: one row for each matched unit, with its set and arm. Each set's target comes first."""
        return list_sets(self._matches)

    def estimate(
        self,
        outcome: Any,
        *,
        correction: Any = "auto",
        variance: str = "joint",
        variance_matches: int | None = None,
        residuals: bool | None = None,
        by: Any = None,
        clusters: Any = None,
        outcome_covariates: Any = None,
    ) -> Any:
        """The effects on an outcome: `Effects`, or with `by`, `Subgroups`; for a list of names, a dict of those.

        Args:
            outcome: a column of the table that was matched, a list of columns, or one value for each of its rows.
                Numbers, booleans, or yes and no.
            correction: the outcome model that removes what the match left. "auto" is "linear" unless a check finds
                that it fits badly, and then "boosted". Also "quadratic", "logistic", "poisson", None, or a regressor
                with `fit` and `predict`, a copy of which is cross-fitted to each arm. "matched-linear" weights each
                donor by its use, as R's Matching and Stata do.
            variance: "joint", for the effect in the targets' population; "sample", for the effect in these very
                units; or the paper's "published" and "randomization", with which "auto" stays linear.
                "homoskedastic" takes σ² as one number. "estimated-scores" counts the fit of the logit, for scalar
                matching with `correction=None`.
            variance_matches: J, the neighbours behind each σ². By default 4, or 1 for the published variance.
                With "sample", 0 takes σ² as one number.
            residuals: whether σ² comes from the correction's residuals. By default it does, except for the published
                variance.
            by: a column or values whose levels are subgroups of the targets.
            clusters: a column or values. Units that share one may depend on each other.
            outcome_covariates: the correction's own columns or formula, in place of the covariates.
        """
        found = self._estimate(
            outcome, correction=correction, variance=variance, variance_matches=variance_matches, residuals=residuals,
            by=by, clusters=clusters, outcome_covariates=outcome_covariates,
        )  # fmt: skip
        return announced(found, self._core.warnings)


@dataclass(frozen=True, repr=False, eq=False)
class Weighting(_Estimating):
    """Inverse probability or overlap weights, made by `fastmatch.weight`."""

    _core: Weights
    _DEFAULTS, _OPTIONS = EstimateOptions(None), ("correction",)

    @cached_property
    def _method(self) -> Estimator:
        return WeightingEstimator(self._core)

    def estimate(
        self,
        outcome: Any,
        correction: Any = None,
        *,
        by: Any = None,
        clusters: Any = None,
        outcome_covariates: Any = None,
    ) -> Any:
        """The effects by weighting alone, or with a correction, doubly robust. See `Matching.estimate`."""
        found = self._estimate(
            outcome, correction=correction, by=by, clusters=clusters, outcome_covariates=outcome_covariates
        )
        return announced(found, self._core.warnings)
