"""The scales on which risk and odds ratios are differences."""

from collections.abc import Sequence

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError

_MARGIN = 1e-11  # an arm without events has a mean of zero only up to rounding


def log_scale(kind: str, arms: Sequence[Label], means: Array, outcome: str, outcome_kind: str) -> tuple[Array, Array]:
    """Each arm's log risk or log odds, and its derivative with respect to the mean."""
    if not isinstance(kind, str) or kind not in ("risk", "odds"):
        raise InputError(f"kind must be 'risk' (which also gives rate ratios) or 'odds', not {kind!r}.")
    binary = outcome_kind == "binary"
    if kind == "odds" and not binary:
        raise InputError(f"Odds ratios need an outcome of 0 and 1, and {outcome!r} has other values.")
    if outcome_kind == "real":
        raise InputError(f"Ratios need an outcome that is never negative, and {outcome!r} is. Use pairwise().")
    ceiling = 1 - _MARGIN if kind == "odds" else 1 + _MARGIN if binary else np.inf
    for arm, mean in zip(arms, means, strict=True):
        if not _MARGIN * np.abs(means).max() < mean < ceiling:
            raise InputError(
                f"The mean of {outcome!r} under arm {arm!r} is {mean:.4g}, and {kind} ratios need every mean "
                f"{'between 0 and 1' if binary else 'above 0'}. Use pairwise(); or, if a linear correction left that "
                f"range, try correction=None or, except for survival, {'logistic' if binary else 'poisson'!r}."
            )
    if kind == "risk":
        return np.log(means), 1 / means
    return np.log(means) - np.log1p(-means), 1 / (means * (1 - means))
