"""The stages after the scores. The entry points, the designs that users hold and the study all call these."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fastmatch.data.tables.table import Table, as_names
from fastmatch.data.vectors import PartitionedArray
from fastmatch.design.diagnostics import balance_warnings
from fastmatch.design.matching.matches import Matches, find_matches
from fastmatch.design.matching.options import MatchOptions
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.design.subgroup_weights import with_sampling
from fastmatch.design.weights import Weights, find_weights
from fastmatch.errors import InputError, listed
from fastmatch.estimators.estimation import Estimation
from fastmatch.estimators.interface import Estimator
from fastmatch.estimators.matching import MatchingEstimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    from fastmatch.distributed.match import DistributedMatch


def workers_can_match(options: MatchOptions, scores: Any, sampling_weights: Any) -> bool:
    plain = options.replace and options.search == "exact" and not isinstance(options.caliper, dict)
    return bool(plain and options.method in ("gps", "vector", "scalar")) and scores is sampling_weights is None


def workers_can_estimate(estimator: EstimateOptions, *parts: Any) -> bool:
    """`parts` are by, clusters and outcome_covariates."""
    return estimator.variance == "joint" and all(own is None for own in parts)


def method_for(design: "Matches | DistributedMatch") -> Estimator:
    if isinstance(design, Matches):
        return MatchingEstimator(design)
    from fastmatch.distributed.estimator import DistributedEstimator

    return DistributedEstimator(design)


def matched(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> Any:
    """`Matches`, or `DistributedMatch` for a cohort that stayed on the workers."""
    matches: Matches | DistributedMatch
    if isinstance(scored.logits, PartitionedArray):
        from fastmatch.distributed.match import match_on_workers

        matches = match_on_workers(scored, options, workers)
    else:
        matches = with_sampling(find_matches(scored, options, workers), workers)
    remedies = "more matches=, a caliper, exact= on them, or a richer score model"
    return replace(matches, warnings=matches.warnings + balance_warnings(matches, remedies, workers))


def weighted(scored: ScoredCohort, target: str | None, workers: Workers) -> Weights:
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
    method: Estimator, outcomes: list[Any], estimator: EstimateOptions, workers: Workers, **parts: Any
) -> list[Effects | Subgroups]:
    """A result for each outcome. `parts` holds by, clusters and outcome_covariates."""
    cohort = method.design.scored.cohort
    with one_blas_thread(cohort.rows.width):
        read = [cohort.outcome(outcome, workers) for outcome in outcomes]
        names = [outcome.name for outcome in read]
        estimation = Estimation(method, workers, estimator.variance == "sample", outcomes=names, **parts)
        return [estimation.result(estimation.models(outcome), estimator) for outcome in read]
