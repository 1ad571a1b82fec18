"""The options of a match, checked against each other."""

import numbers
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmatch.errors import InputError
from fastmatch.limits import MOST_MATCHES, MOST_STRATA
from fastmatch.options import choice, flag, whole_number

DEFAULT_STRATA = 5
SCORES = "scores"  # the key, among calipers on columns, of the one on the scores


@dataclass(frozen=True)
class MatchOptions:
    method: str = "gps"
    matches: int = 1
    metric: Any = "mahalanobis"
    strata: int = DEFAULT_STRATA
    caliper: float | dict[str, float] | None = None
    search: str = "exact"
    replace: bool | None = None
    order: str = "largest"

    def __post_init__(self) -> None:
        if self.replace is None:
            object.__setattr__(self, "replace", self.method != "common-referent")

    @property
    def on_a_line(self) -> bool:
        return self.method in ("vector", "scalar", "common-referent")

    @property
    def distance_caliper(self) -> float | None:
        """The widest distance in the matching space, in standard deviations."""
        if isinstance(self.caliper, dict):
            return None if self.method == "covariates" else self.caliper.get(SCORES)
        return self.caliper

    @property
    def described(self) -> str:
        sets = "" if self.replace else f", without replacement ({self.order} order)"
        return f"Matching by {self.method}, m = {self.matches}{sets}"

    def as_options(self) -> dict[str, Any]:
        metric = self.metric if isinstance(self.metric, str) else self.metric.tolist()
        unused = ("replace", "order") if self.replace else ()
        return {name: value for name, value in vars(self).items() if name not in unused} | {"metric": metric}


def check_match_options(
    method: Any, matches: Any, metric: Any, strata: Any, caliper: Any, search: Any,
    replace: Any = None, order: Any = "largest",
) -> MatchOptions:  # fmt: skip
    choice("method", method, ("gps", "vector", "scalar", "covariates", "common-referent"))
    choice("order", order, ("largest", "closest", "optimal"))
    replace = None if replace is None else flag("replace", replace)
    choice("search", search, ("exact", "approximate"))
    if isinstance(metric, str) or metric is None:
        choice("metric", metric, ("mahalanobis", "standardized", "euclidean"))
    else:
        metric = _check_matrix(metric)
    matches, strata = whole_number("matches", matches, MOST_MATCHES), whole_number("strata", strata, MOST_STRATA)
    options = MatchOptions(method, matches, metric, strata, _check_caliper(caliper), search, replace, order)
    if options.replace and order != "largest":
        raise InputError("order applies to replace=False only: with replacement, no target takes a donor from another.")
    if options.on_a_line and not (isinstance(metric, str) and metric == "mahalanobis"):
        raise InputError(f"metric does not apply to method={method!r}, which matches on one number. Leave it out.")
    if options.on_a_line and search != "exact":
        raise InputError(f"search='approximate' does not apply to method={method!r}, whose exact search is one sort.")
    if search != "exact" and (not options.replace or isinstance(options.caliper, dict)):
        what = "keep to calipers on columns" if options.replace else "take used donors away, as replace=False needs"
        raise InputError(f"search='approximate' cannot {what}. Use search='exact'.")
    if method != "vector" and strata != DEFAULT_STRATA:
        raise InputError(f"strata applies to method='vector' only, not {method!r}. Leave it out.")
    return options


def _is_width(number: Any) -> bool:
    real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    return real and bool(0 <= number <= sys.float_info.max)


def _check_caliper(caliper: Any) -> float | dict[str, float] | None:
    if caliper is None:
        return None
    if not isinstance(caliper, Mapping) or not caliper:
        if not _is_width(caliper) or not caliper:
            raise InputError(
                "caliper must be a positive number of standard deviations, widths by column such as {'age': 5}, "
                f"or None; got {caliper!r}."
            )
        return float(caliper)
    for name, width in caliper.items():
        if not isinstance(name, str):
            raise InputError(f"The keys of caliper must be names of columns, or {SCORES!r}; got {name!r}.")
        if not _is_width(width) or not width:
            remedy = " To match on equal values, use exact=." if _is_width(width) else ""
            raise InputError(f"The caliper on {name!r} must be a positive number; got {width!r}.{remedy}")
    return {name: float(width) for name, width in caliper.items()}


def _check_matrix(metric: Any) -> Any:
    try:
        matrix = np.array(metric, np.float64)
        scale = np.sqrt(matrix.diagonal())
        sound = matrix.ndim == 2 and np.isfinite(np.linalg.cholesky(matrix)).all()
        sound = sound and (np.abs(matrix - matrix.T) <= 1e-8 * scale * scale[:, None]).all()
    except (ValueError, TypeError):
        sound = False
    if not sound:
        raise InputError(
            "metric must be 'mahalanobis', 'standardized', 'euclidean' or a symmetric positive definite matrix."
        )
    return matrix
