"""The designs that users hold: a match, or a set of weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from fastmatch.analysis.base import BaseDesign
from fastmatch.analysis.stages import estimated, outcome_names
from fastmatch.arrays import Array
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.pairs import list_pairs, list_sets
from fastmatch.design.weights import Weights
from fastmatch.errors import warn
from fastmatch.estimators.by_matching import ByMatching
from fastmatch.estimators.by_weighting import ByWeighting
from fastmatch.estimators.choices import Estimator
from fastmatch.estimators.method import Method

if TYPE_CHECKING:
    import pandas as pd

    from fastmatch.survival.result import Survival

_PARTS = ("by", "clusters", "outcome_covariates")


def announced(result: Any, known: tuple[str, ...] = ()) -> Any:
    """The result, once its warnings are raised."""
    each = result.values() if isinstance(result, dict) else [result]
    warn(*dict.fromkeys(message for own in each for message in own.warnings if message not in known))
    return result


class _Estimating(BaseDesign, ABC):
    _DEFAULTS: ClassVar[Estimator]

    @property
    @abstractmethod
    def _method(self) -> Method: ...

    def _estimate(self, outcome: Any, **options: Any) -> Any:
        """As `estimate`, but it raises no warnings."""
        parts = {name: options.pop(name, None) for name in _PARTS}
        if unknown := options.keys() - (self._method.options(self._DEFAULTS).keys() & set(Estimator._fields)):
            raise TypeError(f"estimate() got an unexpected keyword argument {min(unknown)!r}")
        estimator = self._DEFAULTS._replace(**options).checked(**parts)
        names = outcome_names(outcome, self._core.scored.cohort.table.data)
        with self._running.workers("Estimating") as workers:
            results = estimated(self._method, names or [outcome], estimator, workers, **parts)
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
        from fastmatch.survival.fitted import Host, fit_survival

        core = self._core
        host = Host(core.scored.cohort, core.weights, core.warnings, self._estimate, self._running)
        return fit_survival(host, time, event, cause, censored, censoring_covariates, clusters)


@dataclass(frozen=True, repr=False, eq=False)
class Matching(_Estimating):
    """A match, made by `fastmatch.match`. Arrays follow the input's row order, dropped rows included.

    A pickled design is for passing between processes of one version. To keep a result, store its `Effects`.
    """

    _core: Matches
    _DEFAULTS = Estimator()

    @cached_property
    def _method(self) -> Method:
        return ByMatching(self._core)

    @cached_property
    def _counts(self) -> Array:
        return self._core.match_counts()

    @property
    def counts(self) -> Array:
        """ψ: for each input row and arm, the targets of that arm that the row serves, itself excluded."""
        return self._by_input_row(self._counts, 0)

    @property
    def retained(self) -> Array:
        """A mask of the input rows that are targets and were kept."""
        return self._by_input_row(self._core.retained, False)

    def pairs(self) -> "pd.DataFrame":
        """One row for each target, arm and donor: `unit`, `arm`, `donor`, `weight` and `distance`.

        Units and donors are positions in the input, from 0. In its own arm a target is its own donor.
        """
        with self._running.workers("Listing pairs"):
            return list_pairs(self._core)

    def sets(self) -> "pd.DataFrame":
        """For replace=False: one row for each matched unit, with its set and arm. Each set's target comes first."""
        return list_sets(self._core)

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
    _DEFAULTS = Estimator(None)

    @cached_property
    def _method(self) -> Method:
        return ByWeighting(self._core)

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
