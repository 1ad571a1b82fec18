"""E-values (VanderWeele and Ding, 2017): the unmeasured confounding that would explain an effect away."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.results.record import Analysis

if TYPE_CHECKING:
    import pandas as pd

_LOG_RATIO_PER_SD = 0.91


def approximate_ratios(differences: pd.DataFrame, analysis: Analysis, sd: Any) -> pd.DataFrame:
    """The risk ratios that differences in a continuous outcome stand for."""
    if sd is None:
        sd = analysis.outcome_spread
        if sd is None:
            raise InputError(
                f"E-values need the standard deviation of {analysis.outcome!r}, and this result was stored without it. "
                "Pass it as sd=."
            )
        if sd == 0:
            raise InputError(f"The outcome {analysis.outcome!r} is constant, so there is no effect to explain away.")
    elif isinstance(sd, bool) or not isinstance(sd, int | float | np.integer | np.floating) or not 0 < sd < np.inf:
        raise InputError(f"sd must be a number above zero, not {sd!r}.")
    columns = ("estimate", "lower", "upper")
    with np.errstate(over="ignore"):
        return differences.assign(**{name: np.exp(_LOG_RATIO_PER_SD * differences[name] / sd) for name in columns})


def e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    import pandas as pd

    estimates, lower, upper = (ratios[name].to_numpy() for name in ("estimate", "lower", "upper"))
    nearer = np.clip(1.0, lower, upper)
    return pd.DataFrame({
        "contrast": ratios["contrast"],
        "risk_ratio": estimates,
        "bound": np.where(estimates < 1, upper, lower),
        "e_value": _e_value(estimates),
        "e_value_bound": _e_value(nearer),
    })  # fmt: skip


def _e_value(ratios: Array) -> Array:
    with np.errstate(over="ignore", divide="ignore"):
        away = np.maximum(ratios, 1 / ratios)
        return np.asarray(away + np.sqrt(away) * np.sqrt(away - 1))


def explanation(analysis: Analysis) -> str:
    text = (
        "An unmeasured confounder whose risk ratios with the arm and with the outcome were both e_value, given the "
        "covariates, could explain the effect away; a weaker one could not. e_value_bound is the same for the "
        "interval's bound on the side of 1, and is 1 if the interval reaches it."
    )
    if analysis.outcome_kind == "binary":
        return text
    return f"{text} The risk ratios are approximate: exp(0.91 × the difference in standard deviations)."
