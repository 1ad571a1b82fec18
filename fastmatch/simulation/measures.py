"""How well an estimator did over the replications of one configuration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.diagnostics import has_code
from fastmatch.errors import InputError
from fastmatch.results.access import analysis_of
from fastmatch.results.contrasts import pairwise_weights
from fastmatch.results.effects import Effects

ALPHA = 0.05  # every interval and region of the study is at 95%


class Replication(NamedTuple):
    """What is kept of one result."""

    means: Array
    covariance: Array
    warnings: tuple[str, ...]
    was_boosted: bool = False  # whether "auto" chose the booster

    @classmethod
    def of(cls, effects: Effects) -> "Replication":
        return cls(effects.means, effects.covariance, effects.warnings, analysis_of(effects).model == "boosted")


class Measures(NamedTuple):
    """They are columns of the study's table, and a checkpoint stores them in this order."""

    region: float  # how often the confidence region held the truth
    intervals: float  # how often all the pairwise Bonferroni intervals did
    bias: float  # the absolute bias. This and the next three are means over the pairwise effects.
    bias_error: float  # its Monte Carlo standard error
    width: float
    se_over_sd: float  # the mean standard error over the estimates' true spread
    warned: float  # how often there was any warning
    curved: float  # how often the check of fit failed
    region_or_curved: float  # how often the region held the truth, or the result warned of a lack of fit


def measure(replications: Sequence[Replication], truth: Array) -> Measures:
    """The measures of an estimator of all the arms' means."""
    from scipy.special import chdtri

    arms = len(truth)
    first, second = np.triu_indices(arms, 1)
    contrasts = np.eye(arms)[first] - np.eye(arms)[second]
    covariances = np.array([replication.covariance for replication in replications])
    errors = np.einsum("rw,cw->rc", np.array([replication.means for replication in replications]) - truth, contrasts)
    std_errors = np.sqrt(np.einsum("cv,rvw,cw->rc", contrasts, covariances, contrasts))

    # The first arm's differences from the others determine all the rest, so the region's statistic needs only those.
    basis, basis_errors = contrasts[: arms - 1], errors[:, : arms - 1]
    precisions = np.linalg.pinv(basis @ covariances @ basis.T, hermitian=True)
    is_in_region = np.einsum("rv,rvw,rw->r", basis_errors, precisions, basis_errors) <= chdtri(arms - 1, ALPHA)
    return measure_errors(
        errors,
        std_errors,
        warnings=[replication.warnings for replication in replications],
        was_boosted=np.array([replication.was_boosted for replication in replications]),
        is_in_region=is_in_region,
    )


def measure_by_own_tests(results: Sequence[Effects], truth: Array) -> Measures:
    """The results' own intervals and regions say what is covered. With few clusters or events they are not normal."""
    differences = pairwise_weights(len(truth)) @ truth
    tables = [effects.pairwise(1 - ALPHA) for effects in results]
    intervals = float(
        np.mean([((table.lower <= differences) & (differences <= table.upper)).all() for table in tables])
    )
    region = float(np.mean([_region_holds(effects, differences) for effects in results]))
    width = float(np.mean([(table.upper - table.lower).mean() for table in tables]))
    measures = measure([Replication.of(effects) for effects in results], truth)
    return measures._replace(region=region, intervals=intervals, width=_rounded(width), region_or_curved=region)


def _region_holds(effects: Effects, differences: Array) -> bool:
    try:
        return effects.region(1 - ALPHA).contains(differences)
    except InputError:  # the clusters are too few for a test, so the region has no bounds
        return True


def measure_errors(
    errors: Array,
    std_errors: Array,
    warnings: Sequence[Sequence[str]],
    was_boosted: Array,
    is_in_region: Array | None = None,
) -> Measures:
    """From errors that are replications × pairwise effects. Without a region, the intervals stand for it."""
    from scipy.special import ndtri

    half_widths = ndtri(1 - ALPHA / 2 / errors.shape[1]) * std_errors
    is_in_intervals = (np.abs(errors) <= half_widths).all(1)
    if is_in_region is None:
        is_in_region = is_in_intervals
    spreads = errors.std(0, ddof=1)
    warned_of_fit = np.array([has_code(messages, "lack-of-fit") for messages in warnings])
    measures = Measures(
        region=is_in_region.mean(),
        intervals=is_in_intervals.mean(),
        bias=np.abs(errors.mean(0)).mean(),
        bias_error=spreads.mean() / np.sqrt(len(errors)),
        width=2 * half_widths.mean(),
        se_over_sd=(std_errors.mean(0) / spreads).mean(),
        warned=float(np.mean([bool(messages) for messages in warnings])),
        curved=(warned_of_fit | was_boosted).mean(),
        region_or_curved=(is_in_region | warned_of_fit).mean(),
    )
    return Measures(*map(_rounded, measures))


def _rounded(value: float) -> float:
    """Five digits keep a checkpoint small, and the same on machines that round differently."""
    return float(f"{value:.5g}")
