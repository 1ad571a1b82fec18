"""What a horizon must not pass, and what a result must warn of. Curves come by name, such as "arm 'a'"."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastmatch.errors import InputError, listed
from fastmatch.estimators.survival.product_limit import Curve
from fastmatch.results.effects import Effects
from fastmatch.results.survival.endpoint import Endpoint
from fastmatch_kernels.survival.steps import CAUSE, CENSORED, TIE

_FEW_AT_RISK, _FEW_EVENTS = 10, 5


class CurveDiagnostics(NamedTuple):
    curves: Mapping[str, Curve]
    endpoint: Endpoint
    horizon: float = np.inf

    @property
    def _by(self) -> str:
        return f" by {self.endpoint.moment(self.horizon)}" if self.horizon < np.inf else ""

    def check_follow_up(self) -> None:
        ends = {name: curve.end for name, curve in self.curves.items() if not curve.complete}
        if ends and self.horizon > min(ends.values()) * (1 + TIE):
            name, moment = min(ends, key=ends.__getitem__), self.endpoint.moment
            raise InputError(
                f"Follow-up in {name} ends at {moment(ends[name])}, so nothing is known of {moment(self.horizon)}. "
                "Choose a time no later than that end."
            )

    def few_at_risk(self) -> list[str]:
        """Without censoring, that few are left is an outcome like any other."""
        left = {name: int(curve.units_at_risk(np.array([self.horizon]))[0]) for name, curve in self.curves.items()}
        few = [
            f"{units} in {name}"
            for name, units in left.items()
            if units < _FEW_AT_RISK and self.curves[name].counts(self.horizon)[CENSORED]
        ]
        return [
            f"Few units are still at risk at {self.endpoint.moment(self.horizon)}: {', '.join(few)}. The estimate "
            "rests on them, and its interval may be too narrow. Choose an earlier time."
        ] * bool(few)

    def few_events(self) -> list[str]:
        events = {name: curve.counts(self.horizon)[CAUSE] for name, curve in self.curves.items()}
        few = [f"{count} in {name}" for name, count in events.items() if count < _FEW_EVENTS]
        return [f"There are too few events{self._by} for the intervals to hold: {', '.join(few)}."] * bool(few)

    def censoring(self) -> list[str]:
        doubts = [f"in {name} {doubt}" for name, curve in self.curves.items() if (doubt := curve.doubt(self.horizon))]
        return [
            f"The censoring weights are unreliable{self._by}: {'; '.join(doubts)}. Some units were almost sure to be "
            "censored, or the model is overfitted. Use an earlier time, or fewer censoring_covariates."
        ] * bool(doubts)


def out_of_range(effects: Effects, most: float) -> list[str]:
    outside = [arm for arm, mean in zip(effects.arms, effects.means, strict=True) if abs(mean / most - 0.5) > 0.5 + TIE]
    return [
        f"The estimates for the arms {listed(outside)} lie outside 0 to {most:g}, which no true value can. "
        "With correction=None they stay inside."
    ] * bool(outside)
