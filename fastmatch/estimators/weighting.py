"""Inverse probability weighting and the doubly robust estimator, with the sandwich variance.

The sandwich of the stacked equations is Σ φφ′ / N², where φ is a unit's influence on the means: directly, through its
arm's regression (the tilt), and through the logit's coefficients.
"""

from typing import Any

import numpy as np

from fastmatch.arrays import NO_CODES, Array, or_ones
from fastmatch.data.cohort import Cohort
from fastmatch.data.groups import Groups
from fastmatch.design.scores.logit import evaluate
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.design.weights import Weights
from fastmatch.errors import InputError
from fastmatch.estimators.contributions import Contributions, from_contributions, target_means
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.corrections.matched_linear import MATCHED_LINEAR
from fastmatch.estimators.corrections.models import OutcomeModels, correction_name
from fastmatch.estimators.corrections.regression_weights import corrected_weights, total_weights
from fastmatch.estimators.interface import Estimate, Estimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.limits import MOST_SANDWICH_COEFFICIENTS
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.threads import Workers
from fastmatch_kernels.variance.influence import Units

_STRAY = 2.0  # the factor by which an arm's weights may miss the targets' total


def _slope_sums(x: Array, cell: Array, pull: Array, factors: Array, center: Array, cells: int) -> Array:
    """Each cell's Σ pull · d, then the same times each column of `factors`."""
    return arm_sums(x, cell, np.column_stack([pull, pull[:, None] * factors]), center, cells)


class WeightingEstimator(Estimator):
    name = "weighting"
    design: Weights

    def __init__(self, weights: Weights) -> None:
        self.design = weights
        self._inverse_information: Array | None = None

    @property
    def population(self) -> str | None:
        return self.design.population

    def context(self, cohort: Cohort) -> ModelContext:
        design = self.design
        if design.overlap is None:
            return ModelContext(cohort, design.scored.reference, design.weights, None)
        targets = design.overlap if cohort.sampling is None else design.overlap * cohort.sampling
        return ModelContext(cohort, None, design.weights * (targets.sum() / design.totals)[cohort.arm], targets)

    def subgroup_weights(self, by: Groups | None, workers: Workers) -> SubgroupWeights:
        if by is None:
            return SubgroupWeights(NO_CODES, self.design.weights[:, None], {})
        cohort = self.design.scored.cohort
        sizes = np.bincount(by.code * len(cohort.arms) + cohort.arm, None, len(by.levels) * len(cohort.arms))
        sizes = sizes.reshape(len(by.levels), -1)
        for level, arm in np.argwhere((sizes < 2) & sizes[:, self.design.scored.target_arms].any(1, keepdims=True)):
            raise InputError(
                f"Arm {cohort.arms[arm]!r} has under two units with {by.name} = {by.levels[level]!r}, so it cannot be "
                "weighted to that subgroup. Merge levels, or match instead."
            )
        return SubgroupWeights(
            by.code, self.design.weights[:, None] * (by.code[:, None] == np.arange(len(by.levels))), {}
        )

    def options(self, estimator: EstimateOptions) -> dict[str, Any]:
        target = {} if self.design.overlap is None else {"target": "overlap"}
        return {**target, "correction": correction_name(estimator.correction)}

    def estimate(
        self,
        models: OutcomeModels,
        estimator: EstimateOptions,
        subgroup_weights: SubgroupWeights,
        clusters: Groups | None,
    ) -> Estimate:
        if correction_name(estimator.correction) == MATCHED_LINEAR:
            raise InputError(f"correction={MATCHED_LINEAR!r} weights donors by their use in a match. Use 'linear'.")
        """Ȳ(w) is the targets' mean of μ̂w, plus the arm's weighted residuals over N, or over their own weight."""
        design, context, workers, fit = self.design, models.context, models.workers, models.fit(estimator.model)
        cohort, group, groups = design.scored.cohort, subgroup_weights.group, subgroup_weights.weights.shape[1]
        shape, cell = (groups, len(cohort.arms)), group * len(cohort.arms) + cohort.arm if len(group) else cohort.arm

        def by_cell(values: Array) -> Array:
            return np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)

        sizes, fitted_means = target_means(fit.fitted, group, context.targets, groups, workers)
        kept = self._share_kept(sizes.sum()) if fit.held_out else np.ones(1)
        omega, cut = design.weights * kept, int(np.count_nonzero(kept < 1))
        totals, residual_sums = by_cell(omega), by_cell(omega * fit.residuals)
        # The paper's doubly robust estimator divides by N. All others have weights that sum to one in each arm.
        normalised = fit.name is None or fit.held_out or design.overlap is not None
        offsets = residual_sums / (totals if normalised else sizes[:, None])
        scale = (sizes[:, None] / totals).take(cell) * kept if normalised else kept
        errors = fit.residuals - offsets.take(cell) if normalised else fit.residuals
        pull, weights = design.weights * scale * errors * (kept == 1), subgroup_weights.weights * scale[:, None]
        direct = weights * errors[:, None]
        if fit.regression is not None and normalised:
            whole = corrected_weights(context, fit.regression, SubgroupWeights(group, weights, {}), workers)
            direct += (whole - weights) * fit.residuals[:, None]
        elif fit.regression is not None:
            direct = total_weights(context, fit, subgroup_weights, workers) * fit.residuals[:, None]
        means, scores = fitted_means + offsets, design.scored.probabilities
        levels = fitted_means if normalised else means
        units = Units(cohort.arm, group, context.targets, fit.fitted, direct, scores, or_ones(cohort.sampling))
        directions = None if design.scored.logit is None else self._through_scores(units, cell, pull, levels, workers)
        parts = Contributions(units, weights, sizes, levels, directions)
        found = from_contributions(cohort, means, parts, clusters, workers)
        known = ("The scores count as known in the variance, since no logit gave them.",) * (directions is None)
        known += (f"Weights above √n times their arm's due mean were cut to that: {cut:,} of them.",) * (cut > 0)
        stray = () if normalised or len(group) else self._stray_warnings(totals[0] / sizes[0])
        return found._replace(notes=(*known, *found.notes), warnings=(*stray, *found.warnings))

    def _share_kept(self, targets: float) -> Array:
        """Of each weight. A held-out residual can be large just where a weight is, so the few wildest are cut."""
        cohort = self.design.scored.cohort
        most = (np.sqrt(cohort.moments.sizes) * targets / cohort.moments.totals)[cohort.arm]
        return np.asarray(
            np.minimum(most * (1 if cohort.sampling is None else cohort.sampling) / self.design.weights, 1)
        )

    def _stray_warnings(self, shares: Array) -> tuple[str, ...]:
        arm = int(shares.argmax())
        if shares[arm] < _STRAY:
            return ()
        return (
            f"The weights of arm {self.design.scored.cohort.arms[arm]!r} sum to {shares[arm]:,.1f} times the targets, "
            "so a few residuals rule this estimate. Use correction='boosted', whose weights sum to one, or trim=.",
        )

    def _through_scores(self, units: Units, cell: Array, pull: Array, levels: Array, workers: Workers) -> Array:
        """For each mean, the direction in which a unit's log-likelihood gradient moves it.

        ∂ log ω / ∂η(k) is a(k) − [k = w], where a(k) is r(k) for the whole cohort, [k = t] for a reference arm t, and
        h / r(k) for the overlap population, whose targets move too.
        """
        scored, overlap = self.design.scored, self.design.overlap
        cohort, scores, basis = scored.cohort, scored.probabilities, scored.cohort.moments.basis
        groups, arms, center = len(levels), len(cohort.arms), cohort.moments.center
        factors = overlap[:, None] / scores if overlap is not None else scores[:, : arms * (scored.reference is None)]
        sums = cohort.rows.run(workers, _slope_sums, (cell, pull, factors), (), (center, groups * arms))
        sums = sums.reshape(groups, arms, -1, len(basis))
        aimed = sums[:, :, 1:] if scored.reference is None else sums * (np.arange(arms) == scored.reference)[:, None]
        slopes = aimed - sums[:, :, :1] * np.eye(arms)[:, :, None]
        for arm in range(units.fitted.shape[1] if overlap is not None else 0):
            group = units.group if len(units.group) else np.zeros(len(pull), np.int32)
            moved = (group, units.target * (units.fitted[:, arm] - levels[group, arm]), factors - scores)
            slopes[:, arm] += cohort.rows.run(workers, _slope_sums, moved, (), (center, groups))[:, 1:]
        whitened = (np.nan_to_num(slopes[:, :, 1:]) @ basis).reshape(groups * arms, -1)
        directions = whitened.dot(self._inverse(workers)).reshape(-1, basis.shape[1]).dot(basis.T)
        return np.asarray(directions.reshape(groups * arms, arms - 1, -1))

    def _inverse(self, workers: Workers) -> Array:
        cohort, logit = self.design.scored.cohort, self.design.scored.logit
        assert logit is not None
        if logit.coefficients.size > MOST_SANDWICH_COEFFICIENTS:
            raise InputError(
                f"The score model has {logit.coefficients.size:,} coefficients; the limit for the weighting variance "
                f"is {MOST_SANDWICH_COEFFICIENTS:,}. Use fewer arms or covariates, supply scores=, or match instead."
            )
        if self._inverse_information is None:
            self._inverse_information = np.linalg.inv(
                evaluate(cohort, logit.coefficients, logit.ridge, True, workers)[2]
            )
        return self._inverse_information
