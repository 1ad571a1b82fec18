"""The matching estimator: each arm's mean over the targets of the outcomes that their donors impute."""

import numpy as np

from fastmatch.data.groups import Groups
from fastmatch.data.rows import MemoryRows
from fastmatch.design.matching.matches import MatchedDesign, Matches
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.errors import InputError, NeedsCorrection
from fastmatch.estimators.contributions import Contributions, target_means
from fastmatch.estimators.corrections.fit import Fit
from fastmatch.estimators.corrections.linear import fit_linear
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.corrections.regression_weights import total_weights
from fastmatch.estimators.estimate import Estimate
from fastmatch.estimators.interface import Estimator
from fastmatch.estimators.matched_outcome import MatchedOutcome
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.variances.neighbourhoods import Neighbourhoods


class MatchedDesignEstimator(Estimator):
    """The rules of estimation on a match, wherever its links are held."""

    design: MatchedDesign

    def keywords(self, options: EstimateOptions) -> dict[str, object]:
        return super().keywords(options) | {
            "variance": options.variance,
            "variance_matches": options.variance_matches,
            "residuals": options.residuals,
        }

    def check(self, options: EstimateOptions, outcome: str) -> None:
        """Refuse the options that this match rules out."""
        design, cohort = self.design, self.design.cohort
        if cohort.sampling is not None:
            options.check_variance_takes("sampling_weights")
        options.chosen_variance.check_design(design)
        if options.variance_matches:
            self._check_neighbours(options)
        if isinstance(design.options.caliper, dict) and outcome in design.options.caliper:
            raise InputError(f"The outcome {outcome!r} also has a caliper. Give it one role.")

    def _check_neighbours(self, options: EstimateOptions) -> None:
        cohort = self.design.cohort
        needs_every_variance = options.chosen_variance.fixed_targets and not options.noise_from_residuals
        if self.design.set_numbers is not None and not needs_every_variance:
            raise InputError("In sets no donor is reused, so no neighbours are needed. Leave out variance_matches.")
        for arm in self.design.donor_arms:
            if cohort.moments.sizes[arm] <= options.neighbours:
                raise InputError(
                    f"Arm {cohort.arms[arm]!r} has {cohort.moments.sizes[arm]:,.0f} units, too few for "
                    f"variance_matches={options.neighbours}. Lower it, or merge or leave out the arm."
                )


class MatchingEstimator(MatchedDesignEstimator):
    """For a match whose links are in this process."""

    design: Matches

    def __init__(self, design: Matches) -> None:
        super().__init__(design)
        self._neighbourhoods = Neighbourhoods(design)

    def estimate(
        self, models: OutcomeModels, options: EstimateOptions, weights: SubgroupWeights, clusters: Groups | None
    ) -> Estimate:
        """Independent units get the chosen formula. Its σ² from neighbours is steadier than squared contributions."""
        self.check(options, models.outcome.name)
        if clusters is not None:
            return super().estimate(models, options, weights, clusters)
        return options.chosen_variance.estimate(
            MatchedOutcome(self.design, models, options, weights, self._neighbourhoods)
        )

    def contributions(self, models: OutcomeModels, options: EstimateOptions, weights: SubgroupWeights) -> Contributions:
        """φ(w) is μ̂w − Ȳ(w) for a target, plus L times the residual for a unit of arm w."""
        context, workers, cohort = models.context, models.workers, models.context.cohort
        correction = models.fit(options.model)
        is_corrected = correction.name is not None
        fit = correction if is_corrected else self._working_fit(models)

        weighted_residuals = total_weights(context, fit, weights, workers) * fit.residuals[:, None]
        sizes, fitted_means = target_means(
            fit.fitted, weights.group, context.targets, weights.weights.shape[1], workers
        )
        residual_sums = np.column_stack([np.bincount(cohort.arm, column) for column in weighted_residuals.T]).T
        levels = fitted_means + residual_sums / sizes[:, None]
        if is_corrected:
            means = levels
        else:
            means = MatchedOutcome(self.design, models, options, weights, self._neighbourhoods).imputed.means

        variance = options.chosen_variance
        return Contributions(
            cohort=cohort,
            means=means,
            sizes=sizes,
            group=weights.group,
            weights=weights.weights,
            weighted_residuals=weighted_residuals,
            targets=context.targets,
            fitted=np.empty((cohort.rows.size, 0)) if variance.fixed_targets else fit.fitted,
            levels=levels,
            notes=variance.notes,
        )

    def _working_fit(self, models: OutcomeModels) -> Fit:
        """With no correction, a regression on what was matched parts the targets' variation from the donors' noise.

        It serves the variance only. It is not part of the estimate, so its own noise does not count.
        """
        design, cohort = self.design, self.design.cohort
        if design.options.on_a_line and len(cohort.arms) > 2:
            raise NeedsCorrection(
                f"clusters= needs a correction with method={design.options.method!r}, which leaves the other scores "
                "unmatched. Choose a correction, or method='gps'."
            )
        if design.options.method != "covariates":
            cohort = cohort.with_rows(MemoryRows(design.scored.logits), list(map(str, cohort.arms)), models.workers)
        context = self.model_context(cohort)
        context.every_arm = models.context.every_arm
        return fit_linear(context, models.outcome, models.workers)._replace(regression=None)
