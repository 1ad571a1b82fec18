"""The entry points: check the options, read the cohort, and call the stages."""

from typing import Any

from fastmatch.analysis.handles import Matching, Weighting, announced
from fastmatch.analysis.stages import (
    estimated,
    matched,
    method_for,
    outcome_names,
    weighted,
    workers_can_estimate,
    workers_can_match,
)
from fastmatch.data.build import named_columns, read_cohort
from fastmatch.data.formula import formula_columns
from fastmatch.data.source import Request
from fastmatch.data.tables.table import as_names, is_dask
from fastmatch.design.matching.options import DEFAULT_STRATA, MatchOptions, check_match_options
from fastmatch.design.scores.learned import is_learner
from fastmatch.design.scores.scored import check_trim, score
from fastmatch.design.weights import check_target
from fastmatch.errors import InputError, warn
from fastmatch.estimators.options import EstimateOptions
from fastmatch.running import RunOptions
from fastmatch_kernels.blas import one_blas_thread


def _check_covariate_matching(settings: MatchOptions, data: Any, scores: Any, common_support: Any, trim: Any) -> None:
    check_trim(trim, common_support)
    if settings.method != "covariates":
        return
    if is_dask(data):
        raise InputError("method='covariates' needs every covariate in one place. Use method='gps' on a Dask table.")
    if scores is not None and not (common_support or trim):
        raise InputError(
            "method='covariates' uses scores= only for common_support=True or trim=. Leave it out, or use 'gps'."
        )


def _request(reserved: Any, scores: Any, *rest: Any) -> Request:
    names = [] if reserved is None else as_names(reserved)
    if names is None:
        raise InputError("reserved= takes the names of columns of data=, such as the outcomes.")
    columns = tuple(("reserved", name) for name in names)
    return Request(*rest, reserved=columns, scores=None if is_learner(scores) else scores)  # type: ignore[misc]


def check_options(options: dict[str, Any]) -> None:
    """Refuse what `estimate` would refuse whatever the data, for a caller that has yet to read them."""
    check_match_options(
        **vars(MatchOptions(**{name: options[name] for name in vars(MatchOptions()) if name in options}))
    )
    check_trim(options.get("trim"), options.get("common_support", False))
    check_target(options.get("target"), options.get("reference"))
    parts = (options.get(name) for name in ("by", "clusters", "outcome_covariates"))
    EstimateOptions(**{name: options[name] for name in EstimateOptions._fields if name in options}).checked(*parts)


def columns_of(covariates: str | list[str]) -> list[str]:
    """The columns that a list or a formula names."""
    return formula_columns(covariates) if isinstance(covariates, str) else covariates


def match(
    treatment: Any,
    covariates: Any,
    *,
    data: Any = None,
    reference: Any = None,
    method: str = "gps",
    matches: int = 1,
    metric: Any = "mahalanobis",
    strata: int = DEFAULT_STRATA,
    exact: Any = None,
    caliper: float | dict[str, float] | None = None,
    replace: bool | None = None,
    order: str = "largest",
    common_support: bool = False,
    trim: float | bool | None = None,
    scores: Any = None,
    cross_fit: bool = False,
    sampling_weights: Any = None,
    missing: str = "raise",
    search: str = "exact",
    reserved: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Matching:
    """Match each target to its nearest donors in every other arm. No outcome is seen.

    A target that `exact` or `caliper` leaves with too few donors in any arm is dropped from every contrast.

    Args:
        treatment: each unit's arm: a column name with `data`, else the values.
        covariates: column names or a formula such as "~ age + C(site)" with `data`, else an array or a table.
        data: a pandas, polars, Arrow or Dask table, or a dict of columns.
        reference: None for effects over the whole cohort (ATE); an arm for effects among its units (ATT).
        method: "gps", "vector", "scalar", "covariates", or "common-referent" (a binary logit for each other arm).
        matches: m, the donors for each target in each arm.
        metric: for "gps" and "covariates": "mahalanobis", "standardized", "euclidean" or a positive definite matrix
            A, for √(d′Ad).
        strata: the k-means strata of "vector", with three arms or more.
        exact: columns that a match must equal.
        caliper: the widest allowed match, in standard deviations. Or the largest allowed difference in some columns,
            in their own units, as in {"age": 5}; the key "scores" adds a caliper on the scores, in standard deviations.
        replace: True lets a donor serve many targets, and keeps ties. False gives each unit of `reference` a set of
            its own. None is True, except for "common-referent".
        order: for replace=False: "largest" (the highest score first), "closest" (the closest first) or "optimal"
            (the least total distance in each arm).
        common_support: keep the units whose scores every arm reaches, then refit.
        trim: keep the units that have at least this probability of every arm, then refit. True is 0.2 over the
            number of arms (Yoshida et al., 2019).
        scores: in place of the multinomial logit: "boosted"; a classifier with `fit` and `predict_proba`; or
            probabilities, as a units × arms table or as column names. With two arms, one column is the second arm's.
        cross_fit: score each unit by a copy of the classifier that did not see it. "boosted" always does.
        sampling_weights: how many people each unit stands for: a column, or the values. Their scale changes nothing.
        missing: "raise", or "drop" to leave out and count the rows with a missing value.
        search: "exact", or "approximate" (needs pynndescent) for very many dimensions. It reports its recall.
        reserved: columns for later, such as outcomes. Their missing values count now, and "~ ." leaves them out.
        threads: None for all the cores that this process may use.
        progress: whether to show a bar; None shows one for long work on a terminal or in a notebook.
    """
    running = RunOptions(threads, progress)
    with running.workers("Matching") as workers:
        settings = check_match_options(method, matches, metric, strata, caliper, search, replace, order)
        _check_covariate_matching(settings, data, scores, common_support, trim)
        request = _request(reserved, scores, treatment, covariates, data, exact, missing, sampling_weights)
        request = request._replace(may_stay=workers_can_match(settings, scores, sampling_weights))
        cohort, _ = read_cohort(request, workers, keep=True)
        with one_blas_thread(cohort.rows.width):
            found = matched(
                score(cohort, reference, scores, common_support, workers, trim, cross_fit), settings, workers
            )
    warn(*found.warnings)
    return Matching(found, running)


def estimate(
    outcome: Any,
    treatment: Any,
    covariates: Any,
    *,
    data: Any = None,
    reference: Any = None,
    method: str = "gps",
    matches: int = 1,
    metric: Any = "mahalanobis",
    strata: int = DEFAULT_STRATA,
    exact: Any = None,
    caliper: float | dict[str, float] | None = None,
    replace: bool | None = None,
    order: str = "largest",
    common_support: bool = False,
    trim: float | bool | None = None,
    scores: Any = None,
    cross_fit: bool = False,
    sampling_weights: Any = None,
    missing: str = "raise",
    search: str = "exact",
    correction: Any = "auto",
    variance: str = "joint",
    variance_matches: int | None = None,
    residuals: bool | None = None,
    by: Any = None,
    clusters: Any = None,
    outcome_covariates: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Any:
    """`match`, then `Matching.estimate`, with the options of both. With missing="drop" all the columns count."""
    with RunOptions(threads, progress).workers("Estimating") as workers:
        settings = check_match_options(method, matches, metric, strata, caliper, search, replace, order)
        _check_covariate_matching(settings, data, scores, common_support, trim)
        estimator = EstimateOptions(correction, variance, variance_matches, residuals).checked(
            by, clusters, outcome_covariates
        )
        names, parts = outcome_names(outcome, data), {"by": by, "clusters": clusters}
        given = {role: own for role, own in parts.items() if own is not None}
        later = (
            named_columns(outcome_covariates, data) if missing == "drop" and outcome_covariates is not None else None
        )
        request = _request(later, scores, treatment, covariates, data, exact, missing, sampling_weights)
        outcomes = [("outcome", own) for own in names or [outcome]]
        stay = workers_can_match(settings, scores, sampling_weights)
        stay = stay and workers_can_estimate(estimator, by, clusters, outcome_covariates)
        request = request._replace(reserved=(*outcomes, *given.items(), *request.reserved), may_stay=stay)
        cohort, columns = read_cohort(request, workers)
        with one_blas_thread(cohort.rows.width):
            found = matched(
                score(cohort, reference, scores, common_support, workers, trim, cross_fit), settings, workers
            )
            parts |= dict(zip(given, columns[len(outcomes) :], strict=False))
            results = estimated(
                method_for(found),
                columns[: len(outcomes)],
                estimator,
                workers,
                outcome_covariates=outcome_covariates,
                **parts,
            )
    return announced(results[0] if names is None else dict(zip(names, results, strict=True)))


def weight(
    treatment: Any,
    covariates: Any,
    *,
    data: Any = None,
    reference: Any = None,
    target: str | None = None,
    common_support: bool = False,
    trim: float | bool | None = None,
    scores: Any = None,
    cross_fit: bool = False,
    sampling_weights: Any = None,
    missing: str = "raise",
    reserved: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Weighting:
    """Weight each unit by the inverse probability of its arm. The other arguments are those of `match`.

    Args:
        target: "overlap" for the generalized overlap weights of Li and Li (2019). The effects then describe the units
            that could have had any arm, and no weight is extreme.
    """
    running = RunOptions(threads, progress)
    with running.workers("Weighting") as workers:
        check_target(target, reference)
        request = _request(reserved, scores, treatment, covariates, data, None, missing, sampling_weights)
        cohort, _ = read_cohort(request, workers, keep=True)
        with one_blas_thread(cohort.rows.width):
            found = weighted(
                score(cohort, reference, scores, common_support, workers, trim, cross_fit), target, workers
            )
    warn(*found.warnings)
    return Weighting(found, running)
