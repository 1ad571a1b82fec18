"""Generalized propensity scores and the common support: what matching and weighting share."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.data.moments import Moments, variables
from fastmatch.data.rows import typical
from fastmatch.data.treatment import find_reference
from fastmatch.data.vectors import arm_totals, empty_rows_like, rows_of, sum_rows
from fastmatch.design.scores.learned import check_learner, is_learner, learned_logits, score_source
from fastmatch.design.scores.logit import Logit, fit_logit
from fastmatch.design.scores.supplied import supplied_logits
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.options import flag
from fastmatch_kernels.rows.checks import inside_box
from fastmatch_kernels.rows.logit import logit_scores
from fastmatch_kernels.threads import Workers

_MANY_OUTSIDE = 0.25  # share of the targets
_TINY_EFFECTIVE_SHARE, _TINY_EFFECTIVE_SIZE = 0.02, 6
_CRUMP = 0.2  # over the number of arms: the threshold of Yoshida et al. (2019)
_NEAR_ZERO = -8.0  # a logit score


@dataclass(frozen=True)
class ScoredCohort:
    cohort: Cohort
    reference: int | None
    logits: Array  # log(r / (1 − r)), units × arms
    moments: Moments  # of the logits
    logit: Logit | None  # None if the scores were supplied
    whole: Cohort  # before common_support and trim
    options: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def population(self) -> str | None:
        """Whom the effects describe, if trimming changed that."""
        if "trim" not in self.options:
            return None
        whom = "the units" if self.reference is None else f"the units of arm {self.reference_label}"
        return f"{whom} with a probability of at least {self.options['trim']:.3g} of every arm"

    @cached_property
    def target_arms(self) -> list[int]:
        return list(range(len(self.cohort.arms))) if self.reference is None else [self.reference]

    @cached_property
    def donor_arms(self) -> list[int]:
        return [arm for arm in range(len(self.cohort.arms)) if arm != self.reference]

    @property
    def reference_label(self) -> Label | None:
        return None if self.reference is None else self.cohort.arms[self.reference]

    @cached_property
    def probabilities(self) -> Array:
        odds_against = np.negative(self.logits)
        with np.errstate(over="ignore", under="ignore"):
            np.exp(odds_against, out=odds_against)
            odds_against += 1
            return np.asarray(np.reciprocal(odds_against, out=odds_against))


def check_trim(trim: Any, common_support: Any) -> None:
    flag("common_support", common_support)
    if trim is None or trim is False:
        return
    if trim is not True and not (isinstance(trim, Real) and 0 < float(trim) < 0.5):
        raise InputError(f"trim must be True, or the least probability of any arm, such as 0.05; got {trim!r}.")
    if common_support:
        raise InputError("trim= and common_support=True are two rules for the same cut. Choose one.")


def score(
    cohort: Cohort, reference: Any, scores: Any, common_support: Any, workers: Workers,
    trim: Any = None, cross_fit: Any = False,
) -> ScoredCohort:  # fmt: skip
    check_trim(trim, common_support)
    check_learner(scores, cross_fit)
    position, whole = find_reference(reference, cohort.arms), cohort
    logits, moments, logit, notes, doubts = _fit(cohort, scores, cross_fit, workers)
    warnings = [*cohort.warnings, *doubts]
    options: dict[str, Any] = {"common_support": bool(common_support), "scores": score_source(scores)}
    if trim:
        least = options["trim"] = _CRUMP / len(cohort.arms) if trim is True else float(trim)
        inside = _inside_box(logits, moments, np.log(least / (1 - least)) - moments.center, np.inf, workers)
        option, reason = f"trim={least:.3g}", f"a score below {least:.3g}"
    else:
        inside = _inside_box(logits, moments, moments.low.max(0), moments.high.min(0), workers)
        option, reason = "common_support=True", "outside the common support"
    if not (trim or common_support):
        warnings += _overlap_warnings(cohort, position, moments, inside)
    elif (remaining := arm_totals(cohort.arm, inside, len(cohort.arms))).sum() < len(inside):
        if not remaining.all():
            emptied = listed(arm for arm, units in zip(cohort.arms, remaining, strict=True) if not units)
            raise InputError(
                f"{option} leaves no unit in {emptied}: the arms' scores do not overlap enough. "
                f"{'Lower trim, compare' if trim else 'Compare'} fewer arms, or leave out covariates that decide the "
                "treatment."
            )
        cohort = cohort.subset(np.asarray(inside > 0), reason, workers)
        logits, moments, logit, notes, _ = _fit(cohort, scores, cross_fit, workers)
    if logit is not None and logit.escape is not None:
        warnings.insert(len(cohort.warnings), _separation_warning(cohort, moments, logit.escape, logit.converged))
    options |= {"cross_fit": True} if cross_fit else {}
    options |= {} if cohort.sampling is None else {"sampling_weights": cohort.sampling_name}
    return ScoredCohort(
        cohort, position, logits, moments, logit, whole, options, (*cohort.notes, *notes), tuple(warnings)
    )


def fitted_logits(cohort: Cohort, logit: Logit, workers: Workers) -> Array:
    coefficients = np.zeros((len(cohort.arms), cohort.rows.width + 1))
    coefficients[1:] = logit.coefficients @ cohort.moments.basis.T
    logits: Array = empty_rows_like(cohort.arm, len(cohort.arms))
    cohort.rows.run(workers, logit_scores, (), (logits,), (cohort.moments.center, coefficients))
    return logits


def _fit(
    cohort: Cohort, scores: Any, cross_fit: bool, workers: Workers
) -> tuple[Array, Moments, Logit | None, list[str], list[str]]:
    arms, logit, notes, warnings = len(cohort.arms), None, list[str](), list[str]()
    if scores is None:
        logit = fit_logit(cohort, workers)
        logits = fitted_logits(cohort, logit, workers)
    elif is_learner(scores):
        logits = learned_logits(scores, cohort, cross_fit, workers)
    else:
        logits, notes, warnings = supplied_logits(scores, cohort)
    moments = Moments(rows_of(logits), cohort.arm, arms, typical(logits), workers, cohort.sampling)
    return logits, moments, logit, notes, warnings


def _inside_box(logits: Array, moments: Moments, low: Array, high: Array | float, workers: Workers) -> Array:
    inside: Array = empty_rows_like(logits, dtype=np.int32)
    # The margin keeps scores that are equal but for rounding on the same side.
    box = (moments.center, low - 1e-11, high + np.full(len(low), 1e-11))
    rows_of(logits).run(workers, inside_box, (), (inside,), box)
    return inside


def _overlap_warnings(cohort: Cohort, reference: int | None, moments: Moments, inside: Array) -> list[str]:
    sizes = moments.sizes.tolist()
    targets = len(inside) if reference is None else int(sizes[reference])
    # Even when all arms are alike, a small one's range leaves some units out.
    many = targets * min(_MANY_OUTSIDE + 3 * len(sizes) / (min(sizes) + 1), 0.6)
    outside = len(inside) - int(sum_rows(np.count_nonzero, inside))
    if outside > many and reference is not None:
        outside = targets - int(arm_totals(cohort.arm, inside, len(sizes))[reference])
    if outside <= many:
        return []
    narrowest = sorted({*moments.low.argmax(0).tolist(), *moments.high.argmin(0).tolist()})
    return [
        Diagnostic(
            "poor-overlap",
            f"Poor overlap: {outside:,} of {targets:,} targets have scores outside the range seen in the arms "
            f"{listed(cohort.arms[arm] for arm in narrowest)}. Look at the overlap plot, and consider common_support=True, "
            "trim= or overlap weights.",
        )
    ]


def _separation_warning(cohort: Cohort, moments: Moments, escape: Array, converged: bool) -> str:
    lowest = moments.lowest + moments.center
    arms = [arm for arm, low in zip(cohort.arms, lowest, strict=True) if low < _NEAR_ZERO] or cohort.arms
    columns = cohort.moments.heaviest(escape[:, 1:].T, cohort.names)
    covariates, owners = (listed(own) or "their covariates" for own in (columns, variables(cohort.covariates, columns)))
    return (
        f"Separation: some units have no chance of the arms {listed(arms)}, given {covariates}. "
        f"The scores come from a slightly penalised fit{'' if converged else ' that did not converge'}, and those "
        f"units have no comparable match. Merge rare levels of {owners}, leave the units out, or pass "
        "common_support=True."
    )


def effective_size_warnings(scored: ScoredCohort, effective: Array, targets: int) -> list[str]:
    cohort = scored.cohort
    possible = [min(size, targets) for size in cohort.moments.sizes.tolist()]
    limits = [max(_TINY_EFFECTIVE_SHARE * size, min(_TINY_EFFECTIVE_SIZE, size / 5)) for size in possible]
    tiny = [arm for arm, size in enumerate(effective.tolist()) if size < limits[arm]]
    if not tiny:
        return []
    sizes = ", ".join(
        f"{cohort.arms[arm]!r}: {effective[arm]:,.1f} of {cohort.moments.sizes[arm]:,.0f}" for arm in tiny[:8]
    )
    return [
        Diagnostic(
            "small-effective-size",
            f"Poor overlap: a few units carry most of an arm's weight (effective size of {sizes}). The intervals may be "
            "too narrow. Consider common_support=True or another reference arm.",
        )
    ]
