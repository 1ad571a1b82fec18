"""The entry points."""

from typing import Any

from fastmatch.analysis.handles import Matching, Weighting
from fastmatch.cohort.build import read_cohort
from fastmatch.cohort.formula import formula_columns
from fastmatch.cohort.source import Request
from fastmatch.design.matching.matches import find_matches
from fastmatch.design.matching.settings import DEFAULT_STRATA, Settings, check_settings
from fastmatch.design.scores.scored import score
from fastmatch.design.weights import find_weights
from fastmatch.errors import InputError, warn
from fastmatch.estimators.matched import Estimator, MatchedOutcome
from fastmatch.options import flag
from fastmatch.results.effects import Effects
from fastmatch.running import Running
from fastmatch.tables.table import as_names, is_dask


def _check_covariate_matching(settings: Settings, data: Any, scores: Any, common_support: Any) -> None:
    flag("common_support", common_support)
    if settings.method != "covariates":
        return
    if is_dask(data):
        raise InputError("method='covariates' needs every covariate in one place. Use method='gps' on a Dask table.")
    if scores is not None and not common_support:
        raise InputError("method='covariates' uses scores= only for common_support=True. Leave it out, or use 'gps'.")


def _reserved(reserved: Any) -> tuple[tuple[str, Any], ...]:
    names = [] if reserved is None else as_names(reserved)
    if names is None:
        raise InputError("reserved= takes the names of columns of data=, such as the outcomes.")
    return tuple(("reserved", name) for name in names)


def check_options(options: dict[str, Any]) -> None:
    """Refuse what `estimate` would refuse whatever the data, for a caller that has yet to read them."""
    check_settings(**vars(Settings(**{name: options[name] for name in vars(Settings()) if name in options})))
    Estimator(**{name: options[name] for name in Estimator._fields if name in options}).checked()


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
    scores: Any = None,
    missing: str = "raise",
    search: str = "exact",
    reserved: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Matching:
    """Match each target to its nearest donors in every other arm. No outcome is seen.

    Args:
        treatment: each unit's arm: a column name with `data`, else the values.
        covariates: column names or a formula such as "~ age + C(site)" with `data`, else an array or a table.
        data: a pandas, polars, Arrow or Dask table, or a dict of columns.
        reference: None for effects over the whole cohort (ATE); an arm for effects among its units (ATT).
        method: "gps", "vector", "scalar", "covariates", or "common-referent" (a binary logit for each other arm).
        matches: m, the donors for each target in each arm.
        metric: for "gps" and "covariates": "mahalanobis", "standardized", "euclidean" or a positive definite matrix.
        strata: the k-means strata of "vector".
        exact: columns that a match must equal.
        caliper: the widest allowed match, in standard deviations. Or the largest allowed difference in some columns,
            in their own units, as in {"age": 5}; the key "scores" adds a caliper on the scores, in standard deviations.
        replace: True lets a donor serve many targets, and keeps ties. False gives each unit of `reference` a set of
            its own. None is True, except for "common-referent".
        order: for replace=False: "largest" (the highest score first), "closest" (the closest first) or "optimal"
            (the least total distance in each arm).
        common_support: keep the units whose scores every arm reaches, then refit.
        scores: a units × arms table of probabilities, or a classifier, in place of the multinomial logit.
        missing: "raise" or "drop".
        search: "exact" or "approximate".
        threads: None for all the cores that this process may use.
        progress: whether to show a bar; None shows one for long work on a terminal or in a notebook.
    """
    running = Running(threads, progress)
    with running.workers("Matching") as workers:
        settings = check_settings(method, matches, metric, strata, caliper, search, replace, order)
        _check_covariate_matching(settings, data, scores, common_support)
        cohort, _ = read_cohort(
            Request(treatment, covariates, data, exact, missing, None, _reserved(reserved)), workers, keep=True
        )
        found = find_matches(score(cohort, reference, scores, common_support, workers), settings, workers)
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
    scores: Any = None,
    missing: str = "raise",
    search: str = "exact",
    correction: str | None = "linear",
    variance: str = "joint",
    variance_matches: int | None = None,
    residuals: bool | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Effects:
    """`match`, then `Matching.estimate`, with the options of both. With missing="drop" the outcome counts too."""
    with Running(threads, progress).workers("Estimating") as workers:
        settings = check_settings(method, matches, metric, strata, caliper, search, replace, order)
        _check_covariate_matching(settings, data, scores, common_support)
        estimator = Estimator(correction, variance, variance_matches, residuals).checked()
        request = Request(treatment, covariates, data, exact, missing, None, (("outcome", outcome),))
        cohort, (column,) = read_cohort(request, workers)
        scored = score(cohort, reference, scores, common_support, workers)
        values = scored.cohort.outcome(column, workers)
        effects = MatchedOutcome(find_matches(scored, settings, workers), values, workers).effects(estimator)
    warn(*effects.warnings)
    return effects


def weight(
    treatment: Any,
    covariates: Any,
    *,
    data: Any = None,
    reference: Any = None,
    common_support: bool = False,
    scores: Any = None,
    missing: str = "raise",
    reserved: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Weighting:
    """Weight each unit by the inverse probability of its arm. The arguments are those of `match`."""
    running = Running(threads, progress)
    with running.workers("Weighting") as workers:
        cohort, _ = read_cohort(
            Request(treatment, covariates, data, None, missing, None, _reserved(reserved)), workers, keep=True
        )
        found = find_weights(score(cohort, reference, scores, common_support, workers))
    warn(*found.warnings)
    return Weighting(found, running)
