"""From a design and its outcomes to results: the steps that every estimator shares."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.build import with_covariates
from fastmatch.data.cohort import Cohort, refuse_copy
from fastmatch.data.dropped_outcomes import dropped_outcome_warnings
from fastmatch.data.groups import Groups, read_clusters, read_subgroups, with_indicators
from fastmatch.data.outcome import Outcome
from fastmatch.design.subgroup_weights import SubgroupWeights
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError
from fastmatch.estimators import diagnostics
from fastmatch.estimators.code_context import context_with_indices
from fastmatch.estimators.corrections.fit import ModelContext
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.estimate import Estimate, check_finite
from fastmatch.estimators.imbalance_screen import ImbalanceScreen, are_harmless
from fastmatch.estimators.interface import Estimator
from fastmatch.estimators.more_matches import narrowing_notes
from fastmatch.estimators.options import EstimateOptions
from fastmatch.estimators.risks import CheckedMeans, RiskCheck
from fastmatch.estimators.subgroups import SubgroupPlan
from fastmatch.estimators.support import Support, overall_support
from fastmatch.results.access import with_analysis
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis
from fastmatch.results.rosenbaum import rank_sums
from fastmatch.results.subgroups import Subgroups
from fastmatch_kernels.threads import Workers

# From this many uncorrected outcomes on, they are screened before the check of imbalance. Making the screen costs about
# as much as checking three.
_FEWEST_OUTCOMES_TO_SCREEN = 5


class Estimation:
    """One call's subgroups, clusters and model covariates, read once for all its outcomes.

    Args:
        estimator: of the design.
        options: of the call.
        workers: the threads to use.
        outcomes: their names, which a `.` in `outcome_covariates` leaves out.
    """

    def __init__(
        self, estimator: Estimator, options: EstimateOptions, workers: Workers, outcomes: Sequence[str] = ()
    ) -> None:
        design = estimator.design
        diagnostics.check_sizes(design)
        options.check_correction_serves(len(outcomes))
        self._estimator, self._design, self._options, self._workers = estimator, design, options, workers
        self._by = None if options.by is None else read_subgroups(design.cohort, options.by)
        self._clusters = None if options.clusters is None else read_clusters(design.cohort, options.clusters)
        self._context = self._model_context(self._read_model_cohort(outcomes))
        self._weights = design.subgroup_weights(None, workers)
        self._outcome_count = len(outcomes)
        self._subgroups = None
        if self._by is not None:
            has_other_covariates = options.outcome_covariates is not None
            self._subgroups = SubgroupPlan(design, self._by, self._context, has_other_covariates, workers)

    def result(self, outcome: Outcome) -> Effects | Subgroups:
        """The effects on one outcome, by subgroup if the call has any."""
        return self.result_of(self.models_of(outcome))

    def result_of(self, models: OutcomeModels) -> Effects | Subgroups:
        """The same, for a caller who will use the outcome's models again."""
        outcome = models.outcome
        risk_check = RiskCheck(models, self._options)
        overall = self._effects(models, self._options, risk_check)
        if self._subgroups is None:
            return overall
        estimate = self._estimator.estimate(models, self._options, self._subgroups.weights, self._clusters)
        if self._options.correction is None and self._subgroups.has_outside_donors:
            linear = self._options._replace(correction="linear")
            corrected = self._estimator.estimate(models, linear, self._subgroups.weights, self._clusters)
            warning = self._subgroups.check_outside_donors(outcome, estimate, corrected)
            overall = with_analysis(overall, warnings=(*overall.warnings, warning))
        return self._subgroups.result(estimate, outcome, overall, risk_check)

    @property
    def by(self) -> Groups | None:
        """The call's subgroups, if it has any."""
        return self._by

    @property
    def model_cohort(self) -> Cohort:
        """The design's units, with the outcome models' covariates and any indicators of subgroups."""
        return self._context.cohort

    @property
    def subgroup_weights(self) -> SubgroupWeights:
        """Each unit's weight for the targets of each subgroup, or for all the targets if there are no subgroups."""
        return self._weights if self._subgroups is None else self._subgroups.weights

    def models_of(self, outcome: Outcome) -> OutcomeModels:
        """The outcome's models, each of which is fitted when it is first asked for."""
        cohort = self._context.cohort
        if cohort is not self._design.cohort:  # the design's own covariates were checked when the outcome was read
            is_subgroup_column = self._by is not None and outcome.name == self._by.name
            if is_subgroup_column or outcome.name in cohort.covariates:
                raise InputError(
                    f"The outcome {outcome.name!r} is also in by= or outcome_covariates=. Give it one role."
                )
            refuse_copy(cohort, outcome.values, f"outcome {outcome.name!r}", self._workers)
        context = context_with_indices(self._context, self._estimator, outcome, self._options, self._workers)
        return OutcomeModels(context, outcome, self._workers)

    def effects(self, models: OutcomeModels, options: EstimateOptions) -> Effects:
        """The effects over all the targets. A simulation passes several options in turn, to share the models' fits."""
        return self._effects(models, options, RiskCheck(models, options))

    def _effects(self, models: OutcomeModels, options: EstimateOptions, risk_check: RiskCheck) -> Effects:
        estimate = self._estimator.estimate(models, options, self._weights, self._clusters)
        check_finite(models.outcome.name, estimate.means, estimate.covariance)
        means = estimate.means[0] + models.outcome.level
        support = overall_support(self._design, models.outcome)
        checked = risk_check.checked(means, estimate.covariance, support)
        analysis = self._analysis(models, options, estimate, checked, support)
        return Effects(self._design.cohort.arms, checked.means, checked.covariance, analysis)

    def _read_model_cohort(self, outcomes: Sequence[str]) -> Cohort:
        """The design's units, with the covariates of the outcome model."""
        cohort = self._design.cohort
        if self._options.outcome_covariates is not None:
            taken = [*outcomes, *(groups.name for groups in (self._by, self._clusters) if groups is not None)]
            cohort = with_covariates(
                cohort, self._options.outcome_covariates, "outcome_covariates", self._workers, taken
            )
        return cohort if self._by is None else with_indicators(cohort, self._by, self._workers)

    def _model_context(self, cohort: Cohort) -> ModelContext:
        # With fixed targets the reference arm's noise must be told from its signal too, so that arm needs a model.
        every_arm = self._options.chosen_variance.fixed_targets
        if cohort is self._design.cohort and not every_arm and self._by is None and self._clusters is None:
            return self._estimator.default_context
        return replace(
            self._estimator.model_context(cohort),
            every_arm=every_arm,
            clusters=None if self._clusters is None else self._clusters.code,
            subgroups=self._by is not None,
        )

    def _analysis(
        self,
        models: OutcomeModels,
        options: EstimateOptions,
        estimate: Estimate,
        checked: CheckedMeans,
        support: Support,
    ) -> Analysis:
        """The record of what was asked and who was counted."""
        design, cohort, outcome = self._design, self._design.cohort, models.outcome
        # Rosenbaum's bounds take the pairs to be independent.
        pairs = design.in_pairs(outcome.values) if self._clusters is None else None
        return Analysis(
            outcome=outcome.name,
            treatment=cohort.treatment,
            covariates=(cohort.formula,) if cohort.formula else cohort.covariates,
            reference=design.reference_label,
            estimator=design.kind,
            options=design.keywords | self._estimator.keywords(options) | self._column_keywords(),
            rows=cohort.input_rows,
            arm_sizes=tuple(map(int, cohort.moments.sizes.tolist())),
            targets=design.target_count,
            dropped=dict(design.dropped),
            outcome_kind=outcome.kind,
            notes=(*self._notes(models, options, estimate), *checked.notes),
            warnings=self._warnings(models, options, estimate, checked),
            model=models.fit(options.model).name if options.is_auto else None,
            population=design.population,
            df=None if estimate.df is None else estimate.df[0],
            outcome_spread=models.outcome_spread,
            rank_sums=None if pairs is None else rank_sums(pairs),
            effective_sizes=tuple(support.effective_sizes.tolist()),
            events=support.events(outcome),
            effective_trials=checked.effective_trials,
        )

    def _column_keywords(self) -> dict[str, object]:
        keywords: dict[str, object] = {}
        if self._options.outcome_covariates is not None:
            keywords["outcome_covariates"] = self._context.cohort.formula or list(self._context.cohort.covariates)
        if self._by is not None:
            keywords["by"] = self._by.name
        if self._clusters is not None:
            keywords["clusters"] = self._clusters.name
        return keywords

    def _notes(self, models: OutcomeModels, options: EstimateOptions, estimate: Estimate) -> tuple[str, ...]:
        fit = models.fit(options.model)
        # Without a correction, any lasso has served only the check of bias, so nothing is said of it.
        context = self._context if fit.name is None else models.context
        notes = [*self._design.notes, *context.cohort.notes, *models.outcome.notes, *fit.notes]
        notes += narrowing_notes(self._design, options, fit, estimate.covariance, self._workers)
        if options.is_auto and options.chosen_variance.assumes_linear:
            text = f"The correction is linear, as variance={options.variance!r} assumes."
            notes.append(Diagnostic("linear-by-variance", text))
        return tuple(dict.fromkeys([*notes, *estimate.notes]))

    def _warnings(
        self, models: OutcomeModels, options: EstimateOptions, estimate: Estimate, checked: CheckedMeans
    ) -> tuple[str, ...]:
        design = self._design
        warnings = [*design.warnings, *self._context.cohort.warnings]
        warnings += diagnostics.size_warnings(design)
        warnings += dropped_outcome_warnings(design.cohort, models.outcome.source, options.clusters)
        if checked.effective_trials is None:  # intervals for small counts hold even for an arm without events
            warnings += diagnostics.constant_outcome_warnings(design, models.outcome)
        if options.correction is None:
            warnings += self._bias_warnings(models, estimate.covariance)
        else:
            warnings += models.warnings(options.model)
        return tuple(dict.fromkeys([*warnings, *estimate.warnings, *checked.warnings]))

    def _bias_warnings(self, models: OutcomeModels, covariance: Array) -> list[Diagnostic]:
        """Outcomes share a screen if they share their covariates, and their vectors are in this process."""
        values = models.outcome.centered
        is_in_memory = isinstance(values, np.ndarray) and isinstance(self._context.weights, np.ndarray)
        shares_screen = self._outcome_count >= _FEWEST_OUTCOMES_TO_SCREEN and models.context is self._context
        if shares_screen and is_in_memory and are_harmless(self._screen.shifts(values), covariance):
            return []
        return diagnostics.bias_warnings(models, covariance)

    @cached_property
    def _screen(self) -> ImbalanceScreen:
        return ImbalanceScreen(self._context, self._workers)
