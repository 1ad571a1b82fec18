"""The estimates, intervals and p-values of a family of contrasts."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.reporting.text import Columns
from fastmatch.results.contrasts import Family
from fastmatch.results.rounding import NEGLIGIBLE, resolution, standard_errors
from fastmatch.results.rubin import Imputations
from fastmatch.results.simultaneous import bonferroni, check_adjust, checked_level, max_t


class Estimates(NamedTuple):
    """Estimated means, with all that their sampling distribution depends on."""

    means: Array
    covariance: Array
    imputations: Imputations | None  # if they are pooled
    complete_df: float | None  # the degrees of freedom of one complete table; None for normal intervals

    def degrees_of_freedom(self, weights: Array) -> Array:
        """Those of each row's contrast, which are infinite where its interval is normal."""
        if self.imputations is None:
            return np.full(len(weights), self.complete_df or np.inf, dtype=float)
        return self.imputations.degrees_of_freedom(weights, self.complete_df)


def contrast_table(
    family: Family, estimates: Estimates, level: float, adjust: str | None, adjust_over: Array | None = None
) -> Columns:
    """A row for each contrast. `adjust_over` has the weights of a wider family, if the rows were picked from one."""
    level = checked_level(level)
    check_adjust(adjust)
    means, covariance = estimates.means, estimates.covariance
    values = family.weights @ means
    errors = standard_errors(family.weights, means, covariance)

    # A contrast without variance has a t statistic of zero if it is zero but for rounding, and otherwise of infinity.
    exact = errors == 0
    values[exact & (np.abs(values) <= NEGLIGIBLE * resolution(family.weights, means, covariance))] = 0.0
    statistics = np.divide(np.abs(values), errors, out=np.where(values == 0, 0.0, np.inf), where=~exact)

    df = estimates.degrees_of_freedom(family.weights)
    covered = family.weights if adjust_over is None else adjust_over
    if adjust == "max-t":
        varying = covered[standard_errors(covered, means, covariance) > 0]
        critical, p_values = max_t(statistics, df, level, varying, covariance)
    else:
        critical, p_values = bonferroni(statistics, df, level, len(covered) if adjust else 1)
    return {
        "contrast": family.names,
        "estimate": values,
        "std_error": errors,
        "lower": values - critical * errors,
        "upper": values + critical * errors,
        "p_value": p_values,
    }
