"""The stages after the scores. The entry points, the designs that users hold and the study all call these."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fastmatch.design.imbalance import balance_warnings
from fastmatch.design.loads import with_sampling
from fastmatch.design.matching.matches import Matches, find_matches
from fastmatch.design.matching.settings import Settings
from fastmatch.design.scores.scored import Scored
from fastmatch.design.weights import Weights, find_weights
from fastmatch.errors import InputError, listed
from fastmatch.estimators.by_matching import ByMatching
from fastmatch.estimators.choices import Estimator
from fastmatch.estimators.estimation import Estimation
from fastmatch.estimators.method import Method
from fastmatch.partitions.spread import is_spread
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.tables.table import Table, as_names
from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    from fastmatch.remote.tallied import Tallied


def workers_can_match(settings: Settings, scores: Any, sampling_weights: Any) -> bool:
    plain = settings.replace and settings.search == "exact" and not isinstance(settings.caliper, dict)
    return bool(plain and settings.method in ("gps", "vector", "scalar")) and scores is sampling_weights is None


def workers_can_estimate(estimator: Estimator, *parts: Any) -> bool:
    """`parts` are by, clusters and outcome_covariates."""
    return estimator.variance == "joint" and all(own is None for own in parts)


def method_for(design: "Matches | Tallied") -> Method:
    if isinstance(design, Matches):
        return ByMatching(design)
    from fastmatch.remote.by_workers import ByWorkers

    return ByWorkers(design)


def matched(scored: Scored, settings: Settings, workers: Workers) -> Any:
    """`Matches`, or `Tallied` for a cohort that stayed on the workers."""
    matches: Matches | Tallied
    if is_spread(scored.logits):
        from fastmatch.remote.tallied import match_on_workers

        matches = match_on_workers(scored, settings, workers)
    else:
        matches = with_sampling(find_matches(scored, settings, workers), workers)
    remedies = "more matches=, a caliper, exact= on them, or a richer score model"
    return replace(matches, warnings=matches.warnings + balance_warnings(matches, remedies, workers))


def weighted(scored: Scored, target: str | None, workers: Workers) -> Weights:
    weights = find_weights(scored, target)
    remedies = "a richer score model" if target else "target='overlap', trim=, or a richer score model"
    return replace(weights, warnings=weights.warnings + balance_warnings(weights, remedies, workers))


def outcome_names(outcome: Any, data: Any) -> list[Any] | None:
    """The names, if `outcome` lists columns. A list may also hold one outcome's values, such as yes and no."""
    names = (
        as_names(outcome) if data is not None and not isinstance(outcome, str) and hasattr(outcome, "__len__") else None
    )
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    if len(set(names)) < len(names):
        if not all(name in Table(data).names for name in set(names)):
            return None
        raise InputError(f"The outcomes {listed(names)} name a column twice. List each once.")
    if not names:
        raise InputError("The list of outcomes is empty. Name at least one.")
    return names


def estimated(
    method: Method, outcomes: list[Any], estimator: Estimator, workers: Workers, **parts: Any
) -> list[Effects | Subgroups]:
    """A result for each outcome. `parts` holds by, clusters and outcome_covariates."""
    cohort = method.design.scored.cohort
    with one_blas_thread(cohort.rows.width):
        read = [cohort.outcome(outcome, workers) for outcome in outcomes]
        names = [outcome.name for outcome in read]
        estimation = Estimation(method, workers, estimator.variance == "sample", outcomes=names, **parts)
        return [estimation.result(estimation.modelled(outcome), estimator) for outcome in read]
