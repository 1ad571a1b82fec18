"""The outcome models by name, and the choice that "auto" makes."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.outcome import Outcome
from fastmatch.data.vectors import PartitionedArray, sum_rows
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.cross_fitted import TooFewToLearn, fit_boosted, fit_regressor, is_regressor
from fastmatch.estimators.corrections.fit import Fit, Model, ModelContext, no_model
from fastmatch.estimators.corrections.generalized import fit_logistic, fit_poisson
from fastmatch.estimators.corrections.lack_of_fit import Misfit, find_misfit
from fastmatch.estimators.corrections.linear import fit_linear, fit_quadratic
from fastmatch.estimators.corrections.matched_linear import MATCHED_LINEAR, fit_matched_linear
from fastmatch_kernels.rows.checks import arm_squares
from fastmatch_kernels.threads import Workers

BADLY = "fits badly"
MODELS: dict[str | None, Model] = {
    None: no_model,
    "linear": fit_linear,
    "quadratic": fit_quadratic,
    "logistic": fit_logistic,
    "poisson": fit_poisson,
    "boosted": fit_boosted,
    MATCHED_LINEAR: fit_matched_linear,
}
_ON_WORKERS = (None, "linear", "quadratic")  # the others need the arm, the outcome and the weights on the caller


def check_correction(correction: Any) -> None:
    named = correction is None or isinstance(correction, str)
    if not (correction == "auto" or correction in MODELS if named else is_regressor(correction)):
        raise InputError(
            f"correction={correction!r} is not known. Choose one of {listed(['auto', *MODELS], 20)}, or pass a "
            "regressor instance with fit and predict."
        )


def correction_name(correction: Any) -> str | None:
    return correction if correction is None or isinstance(correction, str) else type(correction).__name__


def _moments(arm: Array, y: Array, arms: int) -> tuple[float, float]:
    return sum(arm_squares(arm, y, arms).tolist()), float(np.add.reduce(y))


def _fetched(context: ModelContext, outcome: Outcome) -> tuple[ModelContext, Outcome]:
    """With the vectors that stayed on the workers."""
    cohort = replace(context.cohort, arm=np.asarray(context.cohort.arm))
    uneven = None if context.uneven is None else np.asarray(context.uneven)
    own = replace(context, cohort=cohort, weights=np.asarray(context.weights), uneven=uneven)
    return own, replace(outcome, values=np.asarray(outcome.values))


@dataclass
class OutcomeModels:
    """One outcome in one setting. Each model is fitted and checked once, however many estimators ask for it."""

    context: ModelContext
    outcome: Outcome
    workers: Workers
    _fits: dict[str | int | None, Fit] = field(default_factory=dict)
    _misfits: dict[str | None, Misfit | None] = field(default_factory=dict)

    @functools.cached_property
    def spread(self) -> float:
        """The outcome's standard deviation."""
        y, cohort = self.outcome.centered, self.context.cohort
        squares, total = sum_rows(_moments, cohort.arm, y, shared=(len(cohort.arms),))
        squares -= total**2 / len(y)
        return math.sqrt(max(squares, 0) / (len(y) - 1))

    def fit(self, correction: Any) -> Fit:
        named = correction is None or isinstance(correction, str)
        key = correction if named else id(correction)
        if key == "auto" and key not in self._fits:
            self._fits[key] = self._choose()
        elif key not in self._fits:
            model = MODELS[correction] if named else functools.partial(fit_regressor, correction)
            fetched = isinstance(self.context.weights, PartitionedArray) and not (named and correction in _ON_WORKERS)
            context, outcome = _fetched(self.context, self.outcome) if fetched else (self.context, self.outcome)
            self._fits[key] = model(context, outcome, self.workers)
        return self._fits[key]

    def warnings(self, correction: Any) -> tuple[str, ...]:
        fit = self.fit(correction)
        if fit.regression is None or fit.held_out or (misfit := self._misfit(fit)) is None:
            return fit.warnings
        return (
            *fit.warnings,
            Diagnostic(
                "lack-of-fit",
                f"The {fit.name} correction of {self.outcome.name!r} {BADLY}: {misfit.in_words(self.context)}. The "
                "estimate may be biased by more than its interval shows. Use correction='boosted', or add such terms.",
            ),
        )

    def _misfit(self, fit: Fit) -> Misfit | None:
        if fit.name == MATCHED_LINEAR:  # the check is derived for equal weights, and asks the same of both
            fit = self.fit("linear")
        if fit.name not in self._misfits:
            self._misfits[fit.name] = find_misfit(self.context, fit, self.spread, self.workers)
        return self._misfits[fit.name]

    def _choose(self) -> Fit:
        linear = self.fit("linear")
        if (misfit := self._misfit(linear)) is None:
            return linear._replace(notes=("The correction is linear, since a check found no lack of fit.",))
        del linear, self._fits["linear"]  # the largest arrays, and done with
        try:
            boosted = self.fit("boosted")
        except TooFewToLearn:  # the linear fit then stands, and warns
            return self.fit("linear")._replace(
                notes=("The correction is linear, since the data are too few to boost.",)
            )
        why = f"The correction is boosted, since a linear one {BADLY}: {misfit.in_words(self.context)}."
        return boosted._replace(notes=(why, *boosted.notes))
