"""A series of binary comparisons (Lechner, 2001): each two arms, analysed as if there were no others."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from fastmatch.analysis.stages import estimated, matched
from fastmatch.data.build import read_cohort
from fastmatch.data.cohort import Cohort
from fastmatch.data.source import Request
from fastmatch.data.treatment import find_reference
from fastmatch.design.matching.matches import Matches
from fastmatch.design.matching.options import DEFAULT_STRATA, MatchOptions, check_match_options
from fastmatch.design.matching.spaces import two_arms
from fastmatch.design.scores.scored import score
from fastmatch.errors import InputError, warn
from fastmatch.estimators.matching import MatchingEstimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.options import choice
from fastmatch.results.effects import Effects
from fastmatch.results.simultaneous import checked_level
from fastmatch.running import RunOptions
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    import pandas as pd


def binary_matches(
    cohort: Cohort, reference: int | None, options: MatchOptions, common_support: Any, workers: Workers
) -> Iterator[Matches]:
    """For arm j and arm k, for every j before k."""
    for pair in itertools.combinations(range(len(cohort.arms)), 2):
        targets = reference if reference in pair else None
        if targets is None and not options.replace:
            targets = min(pair, key=cohort.moments.sizes.__getitem__)
        label, two = None if targets is None else cohort.arms[targets], two_arms(cohort, *pair, workers)
        try:
            yield matched(score(two, label, None, common_support, workers), options, workers)
        except InputError as refusal:
            raise InputError(f"Between the arms {two.arms[0]!r} and {two.arms[1]!r}: {refusal}") from refusal


def binary_comparisons(
    outcome: Any,
    treatment: Any,
    covariates: Any,
    *,
    data: Any = None,
    reference: Any = None,
    matches: int = 1,
    exact: Any = None,
    caliper: float | dict[str, float] | None = None,
    replace: bool = True,
    order: str = "largest",
    common_support: bool = False,
    sampling_weights: Any = None,
    missing: str = "raise",
    correction: Any = "auto",
    variance: str = "joint",
    variance_matches: int | None = None,
    clusters: Any = None,
    level: float = 0.95,
    adjust: str | None = "bonferroni",
    threads: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Match each two arms on their own binary score (Lechner, 2001). The other arguments are those of `estimate`.

    Each row describes other people, so the rows need not add up, and cannot rank the arms. `estimate` can.

    Args:
        reference: the rows with this arm describe its units. Any other row describes its own two arms together, or
            with `replace=False`, the smaller of them.
        adjust: "bonferroni" or None.

    Returns:
        The table of `Effects.pairwise`, with whom each row `describes`, their number (`targets`), and who was
        `dropped`.
    """
    import pandas as pd

    level, rows, warnings = checked_level(level), [], []
    choice("adjust", adjust, ("bonferroni", None))
    options = check_match_options("scalar", matches, "mahalanobis", DEFAULT_STRATA, caliper, "exact", replace, order)
    estimator = EstimateOptions(correction, variance, variance_matches).checked(clusters=clusters)
    reserved = (("outcome", outcome), *([] if clusters is None else [("clusters", clusters)]))
    with RunOptions(threads, progress).workers("Comparing") as workers:
        request = Request(treatment, covariates, data, exact, missing, sampling_weights, reserved)
        cohort, (column, *groups) = read_cohort(request, workers)
        tests = len(cohort.arms) * (len(cohort.arms) - 1) // 2 if adjust else 1
        for found in binary_matches(cohort, find_reference(reference, cohort.arms), options, common_support, workers):
            (effects,) = estimated(
                MatchingEstimator(found), [column], estimator, workers, clusters=next(iter(groups), None)
            )
            assert isinstance(effects, Effects)
            rows.append(effects.pairwise(1 - (1 - level) / tests, None).assign(**_whom(found)))
            warnings += [f"{rows[-1]['contrast'][0]}: {message}" for message in effects.warnings]
    warn(*warnings)
    table = pd.concat(rows, ignore_index=True)
    return table.assign(p_value=(tests * table["p_value"]).clip(upper=1))


def _whom(found: Matches) -> dict[str, Any]:
    arms = [str(found.scored.cohort.arms[arm]) for arm in found.scored.target_arms]
    return {
        "describes": f"arm{'s' * (len(arms) > 1)} {' and '.join(arms)}",
        "targets": found.target_count,
        "dropped": "; ".join(f"{reason}: {units:,}" for reason, units in found.dropped.items()),
    }
