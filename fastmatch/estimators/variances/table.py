"""The one table of variances: the formula behind each value of `variance=`, and what it assumes.

Nothing else knows a variance by its name. To add one, write its formula and give it a line here. Where the units are
clustered, or the design is not a match, the covariance comes from the units' contributions instead; `fixed_targets`
is then all that matters of a line.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from fastmatch.design.matching.matches import MatchedDesign
from fastmatch.diagnostics import Diagnostic
from fastmatch.estimators.estimate import Estimate
from fastmatch.estimators.variances import estimated_scores, formulas

if TYPE_CHECKING:
    from fastmatch.estimators.matched_outcome import MatchedOutcome


class Noise(Enum):
    """Where a variance gets σ², the variance of a unit's outcome given its covariates."""

    NEIGHBOURS = auto()  # from the unit's nearest others in its own arm
    COMMON = auto()  # one number for all units, from the matched differences
    NONE = auto()


def _suits_any(design: MatchedDesign) -> None:
    """Most variances refuse no match."""


class Variance(NamedTuple):
    """One way to estimate the covariance of a match's means."""

    formula: Callable[[MatchedOutcome], Estimate]
    noise: Noise = Noise.NEIGHBOURS
    # J. More neighbours give a steadier σ² for the much-used donors that matter most, but from further away.
    default_neighbours: int = 4
    takes_groups: bool = False  # whether it is derived for subgroups, clusters and sampling weights
    takes_small_counts: bool = False  # whether risks of few events get their own intervals; the rest stay as published
    takes_correction: bool = True
    fixed_targets: bool = False  # whether it is for the effect in these very units
    assumes_linear: bool = False  # whether correction="auto" must stay linear
    as_published: bool = False  # whether σ² is found as in the paper: from outcomes, and without the last score
    check_design: Callable[[MatchedDesign], None] = _suits_any
    notes: tuple[Diagnostic, ...] = ()

    def estimate(self, matched: MatchedOutcome) -> Estimate:
        """The means, with this covariance."""
        estimate = self.formula(matched)
        return estimate._replace(notes=self.notes) if self.notes else estimate


_FOR_THE_SAMPLE = Diagnostic(
    "sample-variance", "The intervals are for the effect in these very units, not in a population like them."
)
_FOR_COMPARISON = Diagnostic(
    "randomization-variance", "The randomization variance ignores the reuse of donors. It is for comparison only."
)

VARIANCES: dict[str, Variance] = {
    "joint": Variance(formulas.joint, takes_groups=True, takes_small_counts=True),
    "sample": Variance(
        formulas.sample, takes_groups=True, takes_small_counts=True, fixed_targets=True, notes=(_FOR_THE_SAMPLE,)
    ),
    "homoskedastic": Variance(formulas.homoskedastic, noise=Noise.COMMON),
    "estimated-scores": Variance(
        estimated_scores.with_estimated_scores, takes_correction=False, check_design=estimated_scores.check_design
    ),
    "published": Variance(formulas.published, default_neighbours=1, assumes_linear=True, as_published=True),
    "randomization": Variance(formulas.randomization, noise=Noise.NONE, assumes_linear=True, notes=(_FOR_COMPARISON,)),
}
