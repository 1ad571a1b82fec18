"""The arms' curves on one design, with their bands and their Cox model, corrected where that is needed or asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, NeedsCorrection, listed
from fastmatch.estimators.survival import hazard_covariance
from fastmatch.estimators.survival.bands import corrected_arm_curve, curves_with_errors, round_times
from fastmatch.estimators.survival.correction import (
    CurveCorrection,
    correct_curves,
    corrected_hazard_table,
    values_to_check,
)
from fastmatch.estimators.survival.cox import comparable_arms, log_hazards
from fastmatch.estimators.survival.design_estimates import DesignEstimates
from fastmatch.estimators.survival.product_limit import Curve, HazardTable
from fastmatch.input_types import Correction
from fastmatch.results.access import analysis_of
from fastmatch.results.effects import Effects
from fastmatch.results.survival.curves import Curves
from fastmatch.results.survival.endpoint import Endpoint
from fastmatch.results.survival.hazards import of_arms
from fastmatch_kernels.survival.steps import COMPETING

# Up to this many arms, each uncorrected hazard ratio gets its exact variance, at one estimate for each pair. The
# shortcut that serves more arms gets closer to that as they grow in number, while the pairs grow as its square.
_MOST_ARMS_FOR_PAIRS = 5

_UNCORRECTED = Diagnostic(
    "uncorrected-curves",
    "The imbalance that is left biases the curves and the hazard ratios, which have no correction. Pass "
    "correction='auto' to survival(), or improve the balance.",
)


class ArmCurves:
    """Each arm's weighted curve, and what is worked out from all of them together.

    Args:
        curves: one for each arm.
        arms: the arms' labels.
        endpoint: the event and its clock.
        estimates: on the design whose weights the curves have.
        correction: as `design.survival` got it.
        competing_curves: it fits the arms' curves of the competing events, which corrected hazards need.
    """

    def __init__(
        self,
        curves: Sequence[Curve],
        arms: Sequence[Label],
        endpoint: Endpoint,
        estimates: DesignEstimates,
        correction: Correction,
        competing_curves: Callable[[], Sequence[Curve]],
    ) -> None:
        self._curves = curves
        self._arms = arms
        self._endpoint = endpoint
        self._estimates = estimates
        self._correction = correction
        self._competing_curves = competing_curves
        self.is_automatic = isinstance(correction, str) and correction == "auto"

    @property
    def is_corrected(self) -> bool:
        """Whether the curves and the hazard ratios take the correction."""
        if self.is_automatic:
            return self._reason_to_correct is not None
        return self._correction is not None

    def notes(self) -> list[Diagnostic]:
        """That the curves are corrected, and why."""
        if not self.is_corrected:
            return []
        reason = f", since {self._reason_to_correct}" if self.is_automatic else ""
        text = (
            f"The curves and the hazard ratios are corrected by a model of the outcome{reason}. With "
            "survival(correction=None) they use the design's weights alone."
        )
        return [Diagnostic("corrected-curves", text)]

    def warnings(self) -> list[Diagnostic]:
        """That the curves, or some of them, lack a correction that they need."""
        if not self.is_corrected:
            return [] if self._reason_to_correct is None else [_UNCORRECTED]
        corrections = zip(self._arms, self._curves, self._incidence_correction.arms, strict=True)
        left_out = [arm for arm, curve, knots in corrections if curve.incidence[-1] > 0 and not len(knots.steps)]
        if not left_out:
            return []
        text = (
            f"The arms {listed(left_out)} have too few events for the correction, so their curves and hazard ratios "
            "keep any bias from the imbalance that is left. Improve the balance, or merge small arms."
        )
        return [Diagnostic("uncorrected-curves", text)]

    def with_bands(self) -> Curves:
        """Each arm's table, with the design's standard errors."""
        if not self.is_corrected:
            return self._uncorrected_with_bands
        correction = self._incidence_correction
        tables = [
            corrected_arm_curve(curve, knots, self._ticks, correction.record)
            if len(knots.steps)
            else self._uncorrected_with_bands.arms[arm]
            for arm, (curve, knots) in enumerate(zip(self._curves, correction.arms, strict=True))
        ]
        return Curves(tables, self._ticks, correction.record)

    def log_hazards(self, ties: str) -> Effects:
        """The log hazards, up to a constant, of the arms whose ratios are finite. A warning names any other arm."""
        compared = comparable_arms(self._curves)
        left_out = [arm for position, arm in enumerate(self._arms) if position not in compared]
        reason = (
            f"The arms {listed(left_out)} have no event ({self._endpoint.event}) while the others are at risk, or the "
            "others have none while they are, so their hazard ratios are zero or infinite"
        )
        if len(compared) < 2:
            raise InputError(f"{reason}. Compare the arms by risk() or restricted_mean().")

        correction = self._correction if self.is_corrected else None
        labels = [self._arms[position] for position in compared]
        has_exact_variances = correction is None and len(compared) <= _MOST_ARMS_FOR_PAIRS
        variances = hazard_covariance.from_each_pair if has_exact_variances else hazard_covariance.from_one_estimate
        curves = [self._curves[position] for position in compared]

        def estimate(values: Array) -> Effects:
            return of_arms(self._estimates.working_means(values, correction), labels)

        fitted = log_hazards(
            curves,
            [self._hazard_table(position) for position in compared],
            ties=ties,
            endpoint=self._endpoint,
            unit_count=sum(curve.unit_count for curve in self._curves),
            pair_variances=lambda residuals: variances(curves, residuals, estimate),
        )
        fitted = _widened_for_few_events(fitted, curves)
        if not left_out:
            return fitted
        text = f"{reason}, and are left empty. Compare those arms by risk() or restricted_mean()."
        return fitted.annotated(warnings=[Diagnostic("hazard-ratios-left-out", text)])

    @cached_property
    def _reason_to_correct(self) -> str | None:
        """Why uncorrected curves would not do, in words, or None if they would."""
        try:
            with np.errstate(all="ignore"):
                is_biased = any(map(self._estimates.is_biased, values_to_check(self._curves)))
        except NeedsCorrection as refusal:
            if self.is_automatic:
                return "clusters need that with this method of matching"
            raise InputError(f"{refusal} Pass correction='auto' to survival().") from None
        return "the imbalance that is left would bias them" if is_biased else None

    @cached_property
    def _ticks(self) -> Array:
        return round_times(max(float(curve.table.times[-1]) for curve in self._curves))

    @cached_property
    def _uncorrected_with_bands(self) -> Curves:
        return curves_with_errors(self._curves, self._ticks, self._estimates.working_means)

    @cached_property
    def _incidence_correction(self) -> CurveCorrection:
        return self._corrected(self._curves)

    @cached_property
    def _competing_incidences(self) -> Sequence[Array | float]:
        """For each arm, the corrected incidence of the competing events after each step."""
        if not any(curve.table.leaving[COMPETING].any() for curve in self._curves):
            return [0.0] * len(self._curves)
        curves = self._competing_curves()
        corrections = zip(curves, self._corrected(curves).arms, strict=True)
        return [knots.applied_to(curve.incidence) for curve, knots in corrections]

    def _corrected(self, curves: Sequence[Curve]) -> CurveCorrection:
        with np.errstate(all="ignore"):
            return correct_curves(
                curves, self._ticks, lambda values: self._estimates.working_risks(values, self._correction)
            )

    def _hazard_table(self, arm: int) -> HazardTable:
        curve = self._curves[arm]
        if not self.is_corrected:
            return curve.hazard_table()
        incidence = self._incidence_correction.arms[arm].applied_to(curve.incidence)
        return corrected_hazard_table(curve, incidence, self._competing_incidences[arm])


def _widened_for_few_events(log_hazards: Effects, curves: Sequence[Curve]) -> Effects:
    """The log hazards with the variance that few events hide. A match without clusters has it from the neighbours."""
    analysis = analysis_of(log_hazards)
    if analysis.estimator == "matching" and "clusters" not in analysis.options:
        return log_hazards
    unseen = hazard_covariance.unseen_variances(curves)
    if not unseen.any():
        return log_hazards
    arms = listed(log_hazards.arms[arm] for arm in np.flatnonzero(unseen))
    text = (
        f"The arms {arms} have few events, and fewer than their share among the units of greatest weight, so the "
        "intervals of their hazard ratios are widened."
    )
    widened = replace(log_hazards, covariance=log_hazards.covariance + np.diag(unseen))
    return widened.annotated(notes=[Diagnostic("hazard-intervals-widened", text)])
