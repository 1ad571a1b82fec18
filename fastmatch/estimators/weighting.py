"""The estimator for any design that gives weights: plain weighting, or with an outcome model, doubly robust.

With the weights ω and the model μ̂ (which is zero if there is none), arm w's mean is

    Ȳ(w) = the targets' mean of μ̂w  +  Σ ω (Y − μ̂w) / D,

where the sum is over the arm's units. The paper's doubly robust estimator takes D = N, the number of targets. Every
other case is *normalised*, and takes D = Σ ω, so that each arm's weights sum to one.

Its variance is the sandwich of the stacked estimating equations. That is Σ φφ′ / N², where a unit's φ has a part as a
target, a part through its residual (with its pull on its arm's regression), and a part through the design's own fit.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch.design.interface import FittingTerm, MeanSensitivity
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.estimators.contributions import Contributions, target_means
from fastmatch.estimators.corrections.matched_linear import MATCHED_LINEAR
from fastmatch.estimators.corrections.models import OutcomeModels, correction_name
from fastmatch.estimators.corrections.regression_weights import corrected_weights, total_weights
from fastmatch.estimators.interface import Estimator
from fastmatch.estimators.options import EstimateOptions

# An arm's weights should sum to about the number of targets. Sampling error moves the sum a little; at this many times
# that number, one or two units must have huge weights.
_EXCESSIVE_TOTAL = 2.0


class WeightingEstimator(Estimator):
    """It asks nothing of its design but the `Design` interface."""

    def contributions(self, models: OutcomeModels, options: EstimateOptions, weights: SubgroupWeights) -> Contributions:
        if correction_name(options.correction) == MATCHED_LINEAR:
            raise InputError(f"correction={MATCHED_LINEAR!r} weights donors by their use in a match. Use 'linear'.")
        design, context, workers = self.design, models.context, models.workers
        cohort, fit, group = design.cohort, models.fit(options.model), weights.group
        groups, arms = weights.groups, len(cohort.arms)
        cell = group * arms + cohort.arm if len(group) else cohort.arm  # each unit's subgroup and arm

        def cell_sums(values: Array) -> Array:
            return np.bincount(cell, values, groups * arms).reshape(groups, arms)

        sizes, fitted_means = target_means(fit.fitted, group, context.targets, groups, workers)
        share_kept = self._share_kept(context.weights, sizes.sum()) if fit.held_out else np.ones(1)
        capped_weights = design.weights * share_kept
        totals = cell_sums(capped_weights)

        is_normalised = fit.name is None or fit.held_out or design.weights_are_relative
        mean_residuals = cell_sums(capped_weights * fit.residuals) / (totals if is_normalised else sizes[:, None])
        means = fitted_means + mean_residuals
        if is_normalised:
            # A ratio of two sums errs by the residuals' departures from their own weighted mean.
            # A subgroup whose units all have a weight of zero has no means, and must not spoil the others'.
            has_weight = totals > 0
            scale = np.where(has_weight, sizes[:, None] / totals, 0).take(cell) * share_kept
            errors, levels = fit.residuals - np.where(has_weight, mean_residuals, 0).take(cell), fitted_means
        else:
            scale = share_kept
            errors, levels = fit.residuals, means
        scaled = SubgroupWeights.within(design.weights * scale, group, groups)

        weighted_residuals = scaled.weights * errors[:, None]
        if fit.regression is not None and is_normalised:
            through_regression = corrected_weights(context, fit.regression, scaled, workers) - scaled.weights
            weighted_residuals += through_regression * fit.residuals[:, None]
        elif fit.regression is not None:
            weighted_residuals = total_weights(context, fit, weights, workers) * fit.residuals[:, None]

        # A weight that was capped no longer answers to the design's coefficients.
        to_weights = design.weights * scale * errors * (share_kept == 1)
        fitting = design.fitting_term(MeanSensitivity(group, to_weights, context.targets, fit.fitted, levels), workers)
        known_weights = () if isinstance(fitting, FittingTerm) else (fitting,)
        return Contributions(
            cohort=cohort,
            means=means,
            sizes=sizes,
            group=group,
            weights=scaled.weights,
            weighted_residuals=weighted_residuals,
            targets=context.targets,
            fitted=fit.fitted,
            levels=levels,
            fitting_term=fitting if isinstance(fitting, FittingTerm) else None,
            notes=(*known_weights, *_capping_notes(share_kept)),
            warnings=() if is_normalised or len(group) else self._excessive_weight_warnings(totals[0] / sizes[0]),
        )

    def _share_kept(self, weights: Array, targets: float) -> Array:
        """The share of each weight that is kept when it is capped at √n times its arm's due mean, N / n.

        A held-out residual can be large just where a weight is, since the model saw nobody like that unit.
        `weights` are on the targets' scale, which a user's own need not be.
        """
        cohort = self.design.cohort
        caps = (np.sqrt(cohort.moments.sizes) * targets / cohort.moments.totals)[cohort.arm]
        if cohort.sampling is not None:
            caps = caps * cohort.sampling
        return np.asarray(np.minimum(caps / weights, 1))

    def _excessive_weight_warnings(self, weight_per_target: Array) -> tuple[Diagnostic, ...]:
        arm = int(weight_per_target.argmax())
        if weight_per_target[arm] < _EXCESSIVE_TOTAL:
            return ()
        text = (
            f"The weights of arm {self.design.cohort.arms[arm]!r} sum to {weight_per_target[arm]:,.1f} times the "
            "targets, so a few residuals rule this estimate. Use correction='boosted', whose weights sum to one."
        )
        return (Diagnostic("excessive-weights", text),)


def _capping_notes(share_kept: Array) -> list[Diagnostic]:
    capped = int(np.count_nonzero(share_kept < 1))
    if not capped:
        return []
    text = f"Weights above √n times their arm's due mean were cut to that: {capped:,} of them."
    return [Diagnostic("weights-capped", text)]
