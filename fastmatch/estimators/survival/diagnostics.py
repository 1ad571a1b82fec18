"""What a horizon must not pass, and what a time-to-event result must warn of."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.results.effects import Effects
from fastmatch.results.survival.endpoint import Endpoint
from fastmatch_kernels.survival.steps import CAUSE, CENSORED, TIE

# Rules of thumb for when a normal interval is not to be trusted. Higher limits would catch more poor intervals, and
# warn of more sound ones.
_FEW_AT_RISK = 10
_FEW_EVENTS = 5
# In standard errors. The correction moves any estimate a little, so a lower limit would warn of many sound curves.
_FAR_FROM_CURVE = 1.5


class CurveDiagnostics(NamedTuple):
    """Checks of some curves up to a horizon. Each method that warns gives a list of one warning, or of none."""

    curves: Mapping[str, Curve]  # by their names in a message, such as "arm 'a'"
    endpoint: Endpoint
    horizon: float = np.inf

    @property
    def _by_horizon(self) -> str:
        return f" by {self.endpoint.time_in_words(self.horizon)}" if self.horizon < np.inf else ""

    def check_follow_up(self) -> None:
        """Refuse a horizon past the end of a curve, unless that curve has no one left to have an event."""
        ends = {name: curve.end for name, curve in self.curves.items() if not curve.is_complete}
        if not ends:
            return
        shortest = min(ends, key=lambda name: ends[name])
        curve = self.curves[shortest]
        if curve.as_recorded(self.horizon) > curve.end * (1 + TIE):
            end = curve.as_written(np.array([curve.end]))[0]
            raise InputError(
                f"Follow-up in {shortest} ends at {self.endpoint.time_in_words(end)}, so nothing is known "
                f"of {self.endpoint.time_in_words(self.horizon)}. Choose a time no later than that end."
            )

    def few_at_risk(self) -> list[Diagnostic]:
        """It needs some censoring before the horizon: without any, that few are left is an outcome like any other."""
        sparse = []
        for name, curve in self.curves.items():
            units = int(curve.units_at_risk(np.array([self.horizon]))[0])
            if units < _FEW_AT_RISK and curve.status_counts(self.horizon)[CENSORED] > 0:
                sparse.append(f"{units} in {name}")
        if not sparse:
            return []
        text = (
            f"Few units are still at risk at {self.endpoint.time_in_words(self.horizon)}: {', '.join(sparse)}. The "
            "estimate rests on them, and its interval may be too narrow. Choose an earlier time."
        )
        return [Diagnostic("few-at-risk", text)]

    def few_events(self) -> list[Diagnostic]:
        events = {name: curve.status_counts(self.horizon)[CAUSE] for name, curve in self.curves.items()}
        sparse = [f"{count} in {name}" for name, count in events.items() if count < _FEW_EVENTS]
        if not sparse:
            return []
        text = f"There are too few events{self._by_horizon} for the intervals to hold: {', '.join(sparse)}."
        return [Diagnostic("few-events", text)]

    def unreliable_censoring(self) -> list[Diagnostic]:
        problems = {name: curve.censoring_problem(self.horizon) for name, curve in self.curves.items()}
        phrases = [f"in {name} {problem}" for name, problem in problems.items() if problem is not None]
        if not phrases:
            return []
        text = (
            f"The censoring weights are unreliable{self._by_horizon}: {'; '.join(phrases)}. Some units were almost "
            "sure to be censored, or the model is overfitted. Use an earlier time, or fewer censoring_covariates."
        )
        return [Diagnostic("unreliable-censoring-weights", text)]


def out_of_range(effects: Effects, ceiling: float) -> list[Diagnostic]:
    """A warning if a correction has put some mean below zero or above the ceiling, by more than rounding."""
    shares = effects.means / ceiling
    outside = [arm for arm, share in zip(effects.arms, shares, strict=True) if abs(share - 0.5) > 0.5 + TIE]
    if not outside:
        return []
    text = (
        f"The estimates for the arms {listed(outside)} lie outside 0 to {ceiling:g}, which no true value can. "
        "With correction=None they stay inside."
    )
    return [Diagnostic("estimate-out-of-range", text)]


def far_from_curves(effects: Effects, curve_values: Array) -> list[Diagnostic]:
    """A warning if a corrected risk or mean lies far, in some arm, from the value that its uncorrected curve gives."""
    errors = np.sqrt(effects.covariance.diagonal())
    gaps = np.divide(np.abs(effects.means - curve_values), errors, out=np.zeros(len(errors)), where=errors > 0)
    arm = int(gaps.argmax())
    if not (gaps[arm] > _FAR_FROM_CURVE and not np.isclose(effects.means[arm], curve_values[arm], TIE, TIE)):
        return []
    text = (
        f"The corrected estimate for arm {effects.arms[arm]!r} is {effects.means[arm]:.3g}, but its uncorrected curve "
        f"gives {curve_values[arm]:.3g}, which is {gaps[arm]:.1f} standard errors away. To correct the curves too, "
        "pass a model to survival(), such as correction='boosted'."
    )
    return [Diagnostic("curves-disagree", text)]
