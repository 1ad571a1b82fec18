"""The interface of every outcome model: from a `ModelContext` and an outcome to a `Fit`.

These terms hold throughout the folder. The targets are the units whose mean outcomes are estimated. A donor arm is one
whose units stand in for targets of other arms: every arm but the reference. K is a unit's weight in the design, which
is its use in a match or its propensity weight. d is its row of regressors, and D holds those rows for one arm. L is
its whole weight in a corrected mean, as `regression_weights.py` derives it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import NO_WEIGHTS, Array
from fastmatch.data.cells import Cells, cells_of
from fastmatch.data.cohort import Cohort
from fastmatch.data.outcome import Outcome
from fastmatch.estimators.corrections.code_index import CodeIndices
from fastmatch.estimators.corrections.predictors import Predictor, Taming
from fastmatch.estimators.corrections.terms import Terms, make_terms
from fastmatch.learners.added_columns import RowsWithColumns
from fastmatch_kernels.threads import Workers


class Imbalance(NamedTuple):
    """What the weights L leave unbalanced in the second-order terms. `lack_of_fit.py` derives the probes h."""

    forms: Array  # arms × terms × terms: the matrix F for which the first probe is d′Fd
    square_weights: Array  # arms × covariates: the second probe's weight on each squared distance from the arm's mean
    relative_size: Array  # arms × probes: the imbalance in h over √ΣL²


@dataclass(eq=False)
class ModelContext:
    """All that a model may know besides the outcome. Its caches serve one outcome after another."""

    cohort: Cohort  # with the model's own covariates
    reference: int | None  # the targets' arm, or None if they come from every arm
    weights: Array  # K
    # Each unit's weight as a target, unless that is just its sampling weight in a target arm.
    uneven_targets: Array | None
    every_arm: bool = False  # whether to model the reference arm too; its mean needs no model, but some variances do
    clusters: Array | None = None  # each unit's cluster, as a code
    subgroups: bool = False  # whether the fit will serve subgroups of the targets
    boosted_logits: Array | None = None  # the design's logit scores, units × arms, if the booster learned them
    keeps_user_models: bool = False  # whether their fitted clones, which can be large, are wanted for new rows
    code_indices: CodeIndices | None = None  # if they have taken the codes' place, as the last of the covariates
    imbalance: dict[str | None, Imbalance] = field(default_factory=dict)  # by the name of the regression
    _terms: dict[bool, Terms] = field(default_factory=dict)  # by whether they are quadratic

    @cached_property
    def donor_arms(self) -> list[int]:
        return [arm for arm in range(len(self.cohort.arms)) if arm != self.reference]

    @property
    def modelled_arms(self) -> list[int]:
        return list(range(len(self.cohort.arms))) if self.every_arm else self.donor_arms

    @property
    def index_names(self) -> list[str]:
        """The covariates that a lasso made. The user cannot change them, so no remedy should ask for that."""
        return [] if self.code_indices is None else self.code_indices.names

    @cached_property
    def targets(self) -> Array:
        """Each unit's weight as a target, which is zero if it is not one."""
        if self.uneven_targets is not None:
            return self.uneven_targets
        return self.cohort.weights_as_targets(self.reference)

    def sum_over_targets(self, sums_by_arm: Array) -> Array:
        """The total of some sums, one for each arm, over the arms that hold targets."""
        total: Array = sums_by_arm.sum(0) if self.reference is None else sums_by_arm[self.reference]
        return total

    def terms(self, workers: Workers, quadratic: bool = False) -> Terms:
        """The regressors: the covariates, and if `quadratic` their squares and products too."""
        if quadratic not in self._terms:
            self._terms[quadratic] = make_terms(
                self.cohort, self.reference, self.modelled_arms, quadratic, self.index_names, workers
            )
        return self._terms[quadratic]

    def cells(self, terms: Terms) -> Cells:
        """Where a row pass over these regressors takes its sums for each arm."""
        return cells_of(terms.rows, terms.moments.center, self.cohort.arm, len(self.cohort.arms))

    def with_columns(self, columns: Array, names: list[str], workers: Workers) -> "ModelContext":
        """This context with more covariates after the present ones, given as units × columns. It has new caches."""
        if not names:
            return self
        rows = RowsWithColumns(self.cohort.rows, columns)
        cohort = self.cohort.with_rows(rows, self.cohort.names + names, workers)
        return replace(self, cohort=cohort, imbalance={}, _terms={})

    def for_every_arm(self) -> "ModelContext":
        """This context with the reference arm modelled too. It has new caches."""
        return replace(self, every_arm=True, imbalance={}, _terms={})

    def for_regression_on(self, cohort: Cohort) -> "ModelContext":
        """The same targets and weights, for a linear regression on other covariates of the same units."""
        return ModelContext(
            cohort=cohort,
            reference=self.reference,
            weights=self.weights,
            uneven_targets=self.uneven_targets,
            every_arm=self.every_arm,
        )

    def with_whole_vectors(self) -> "ModelContext":
        """This context with the arms and the weights as NumPy arrays in this process. It shares the caches."""
        arm = np.asarray(self.cohort.arm)
        weights = np.asarray(self.weights)
        uneven_targets = None if self.uneven_targets is None else np.asarray(self.uneven_targets)
        if arm is self.cohort.arm and weights is self.weights and uneven_targets is self.uneven_targets:
            return self  # a copy would have to work out `targets` again
        return replace(self, cohort=replace(self.cohort, arm=arm), weights=weights, uneven_targets=uneven_targets)


class Regression(NamedTuple):
    """What is needed to tell how far each unit's outcome moves its arm's coefficients."""

    terms: Terms
    inverse_information: Array  # arms × terms × terms: each arm's (D′SVD)⁻¹, where S holds the weights of the fit
    variance_function: Array  # V at each μ̂, units × arms, and 0 where μ̂ was tamed; no columns if it is always 1
    fit_weights: Array | None = None  # S, unless that is the sampling weights


class Fit(NamedTuple):
    """An outcome model, fitted to one outcome."""

    name: str | None  # None if there is no correction
    fitted: Array  # μ̂ less the outcome's level, units × arms; no columns without a model
    residuals: Array  # each unit's outcome less μ̂ in its own arm
    regression_weights: Array = NO_WEIGHTS  # L − K; empty where the model's noise shows in held-out residuals
    regression: Regression | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    held_out: bool = False  # whether it was cross-fitted
    predictor: Predictor | None = None  # of new rows, before any taming
    taming: Taming | None = None  # if wild predictions were pulled back


Model = Callable[[ModelContext, Outcome, Workers], Fit]


def no_model(context: ModelContext, outcome: Outcome, workers: Workers) -> Fit:
    """The fit of an uncorrected estimate, whose residuals are the outcomes themselves."""
    return Fit(name=None, fitted=np.empty((len(outcome.values), 0)), residuals=outcome.centered)
