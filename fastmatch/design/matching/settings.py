"""The options of a match, checked against each other."""

import numbers
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmatch.errors import InputError
from fastmatch.limits import MOST_MATCHES, MOST_STRATA
from fastmatch.options import choice, whole_number

DEFAULT_STRATA = 5


@dataclass(frozen=True)
class Settings:
    method: str = "gps"
    matches: int = 1
    metric: Any = "mahalanobis"
    strata: int = DEFAULT_STRATA
    caliper: float | None = None
    search: str = "exact"

    @property
    def on_a_line(self) -> bool:
        return self.method in ("vector", "scalar")

    def as_options(self) -> dict[str, Any]:
        metric = self.metric if isinstance(self.metric, str) else self.metric.tolist()
        return {**vars(self), "metric": metric}


def check_settings(method: Any, matches: Any, metric: Any, strata: Any, caliper: Any, search: Any) -> Settings:
    choice("method", method, ("gps", "vector", "scalar", "covariates"))
    choice("search", search, ("exact", "approximate"))
    if isinstance(metric, str) or metric is None:
        choice("metric", metric, ("mahalanobis", "standardized", "euclidean"))
    else:
        metric = _check_matrix(metric)
    if caliper is not None:
        if isinstance(caliper, bool) or not isinstance(caliper, numbers.Real) or not _positive(caliper):
            raise InputError(f"caliper must be a positive number of standard deviations, or None; got {caliper!r}.")
        caliper = float(caliper)
    matches, strata = whole_number("matches", matches, MOST_MATCHES), whole_number("strata", strata, MOST_STRATA)
    settings = Settings(method, matches, metric, strata, caliper, search)
    if settings.on_a_line and not (isinstance(metric, str) and metric == "mahalanobis"):
        raise InputError(f"metric does not apply to method={method!r}, which matches on one number. Leave it out.")
    if settings.on_a_line and search != "exact":
        raise InputError(f"search='approximate' does not apply to method={method!r}, whose exact search is one sort.")
    if method != "vector" and strata != DEFAULT_STRATA:
        raise InputError(f"strata applies to method='vector' only, not {method!r}. Leave it out.")
    return settings


def _positive(number: Any) -> bool:
    return bool(0 < number <= sys.float_info.max)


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
