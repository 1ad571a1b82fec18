"""What an estimator gives, before it is labelled and becomes a result."""

import math
from typing import NamedTuple

from fastmatch.arrays import Array
from fastmatch.errors import InputError


class Estimate(NamedTuple):
    """Each subgroup's mean in each arm, and their covariance."""

    means: Array  # subgroups × arms, less the outcome's level
    covariance: Array  # of the means, which run over arms within subgroups
    df: list[float] | None = None  # of each subgroup, with clusters
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def check_finite(outcome: str, means: Array, covariance: Array) -> None:
    """Refuse an estimate that overflowed. On so few numbers, Python's sum is quicker than NumPy's."""
    if not math.isfinite(sum(means.ravel().tolist()) + sum(covariance.ravel().tolist())):
        raise InputError(
            f"The estimate for {outcome!r} overflowed, because the model extrapolates far beyond some arm's "
            "covariates. Use correction='linear' or None, or leave out the units that overlap least."
        )
