"""Which analyses can run wholly on a cluster's workers. For any other, the scores come to the caller.

This module imports no Dask, so that every call can ask it before the table is read.
"""

from fastmatch.design.matching.options import MatchOptions
from fastmatch.estimators.options import EstimateOptions


def workers_can_match(options: MatchOptions, has_user_scores: bool, has_sampling_weights: bool) -> bool:
    """They run the exact search with replacement, on the scores of the built-in logit."""
    is_plain_search = bool(options.replace) and options.search == "exact" and not isinstance(options.caliper, dict)
    is_on_scores = options.method in ("gps", "vector", "scalar")
    return is_plain_search and is_on_scores and not has_user_scores and not has_sampling_weights


def workers_can_estimate(options: EstimateOptions) -> bool:
    """They take the sums of the joint variance, over independent targets and the design's own covariates."""
    has_columns = options.by is not None or options.clusters is not None or options.outcome_covariates is not None
    return options.variance == "joint" and not has_columns
