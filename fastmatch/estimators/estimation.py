"""From a design and its outcomes to results: the steps that matching and weighting share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.build import with_covariates
from fastmatch.data.cohort import refuse_copy
from fastmatch.data.groups import read_clusters, read_subgroups, with_indicators
from fastmatch.data.outcome import Outcome
from fastmatch.design.diagnostics import poorly_balanced, subgroup_sums
from fastmatch.diagnostics import code_of
from fastmatch.errors import InputError, listed
from fastmatch.estimators.corrections.models import OutcomeModels
from fastmatch.estimators.diagnostics import FEW_UNITS, bias_warnings, check_sizes, outcome_warnings
from fastmatch.estimators.interface import Estimate, Estimator
from fastmatch.estimators.options import EstimateOptions
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis
from fastmatch.results.subgroups import Subgroups
from fastmatch_kernels.threads import Workers


class Estimation:
    """One call's subgroups, clusters and covariates, resolved once for all its outcomes."""

    def __init__(
        self, method: Estimator, workers: Workers, every_arm: bool = False,
        by: Any = None, clusters: Any = None, outcome_covariates: Any = None, outcomes: Sequence[str] = (),
    ) -> None:  # fmt: skip
        design = method.design
        check_sizes(design.scored, design.target_count)
        cohort = plain = design.scored.cohort
        self._method, self._workers, self._options = method, workers, dict[str, Any]()
        self._by = None if by is None else read_subgroups(cohort, by)
        self._clusters = None if clusters is None else read_clusters(cohort, clusters)
        groups = {name: own for name, own in (("by", self._by), ("clusters", self._clusters)) if own is not None}
        if outcome_covariates is not None:
            others = [*outcomes, *(own.name for own in groups.values())]
            cohort = with_covariates(cohort, outcome_covariates, "outcome_covariates", workers, others)
            self._options["outcome_covariates"] = cohort.formula or list(cohort.covariates)
        if self._by is not None:
            cohort = with_indicators(cohort, self._by, workers)
        self._options |= {name: own.name for name, own in groups.items()}
        self._setting = method.plain_setting
        if cohort is not plain or every_arm or groups:
            codes = None if self._clusters is None else self._clusters.code
            self._setting = replace(
                method.context(cohort), every_arm=every_arm, clusters=codes, subgroups=by is not None
            )
        self._loads = method.subgroup_weights(None, workers)
        if self._by is not None:
            self._targets = np.bincount(self._by.code, self._setting.targets > 0).astype(int)
            for level in np.flatnonzero(self._targets == 1):
                raise InputError(
                    f"One target has {self._by.name} = {self._by.levels[level]!r}, from which no variance can be "
                    "estimated. Merge levels."
                )
            split = method.subgroup_weights(self._by, workers)
            sums = subgroup_sums(cohort, split, self._setting.targets, workers)
            self._split = split._replace(sums=sums)
            if outcome_covariates is not None:
                sums = subgroup_sums(plain, split, self._setting.targets, workers)
            self._unbalanced = poorly_balanced(
                design.scored, split.weights, sums[:, :, : plain.rows.width + 1], workers
            )

    def models(self, outcome: Outcome) -> OutcomeModels:
        cohort = self._setting.cohort
        if cohort is not self._method.design.scored.cohort:
            if outcome.name in (*cohort.covariates, self._options.get("by")):
                raise InputError(
                    f"The outcome {outcome.name!r} is also in by= or outcome_covariates=. Give it one role."
                )
            refuse_copy(cohort, outcome.values, f"outcome {outcome.name!r}", self._workers)
        return OutcomeModels(self._setting, outcome, self._workers)

    def result(self, models: OutcomeModels, estimator: EstimateOptions) -> Effects | Subgroups:
        overall = self.effects(models, estimator)
        return overall if self._by is None else self._subgroups(models, estimator, overall)

    def effects(self, models: OutcomeModels, estimator: EstimateOptions) -> Effects:
        """Over all the targets."""
        method, design, outcome = self._method, self._method.design, models.outcome
        scored, cohort = design.scored, design.scored.cohort
        found = method.estimate(models, estimator, self._loads, self._clusters)
        _check_finite(outcome, found.means, found.covariance)
        fit, notes = models.fit(estimator.model), found.notes
        if estimator.is_auto and not fit.notes:
            notes = (f"The correction is linear, as variance={estimator.variance!r} assumes.", *notes)
        options = {"reference": scored.reference_label, **scored.options, "missing": cohort.missing}
        warnings = [
            *design.warnings,
            *models.context.cohort.warnings,
            *outcome_warnings(scored, outcome, design.target_count),
        ]
        warnings += bias_warnings(models, found) if fit.name is None else models.warnings(estimator.model)
        analysis = Analysis(
            outcome=outcome.name,
            treatment=cohort.treatment,
            covariates=(cohort.formula,) if cohort.formula else cohort.covariates,
            reference=scored.reference_label,
            estimator=method.name,
            options=options | method.options(estimator) | self._options,
            rows=cohort.input_rows,
            arm_sizes=tuple(map(int, cohort.moments.sizes.tolist())),
            targets=design.target_count,
            dropped=dict(design.dropped),
            outcome_kind=outcome.kind,
            notes=tuple(
                dict.fromkeys((*design.notes, *models.context.cohort.notes, *outcome.notes, *fit.notes, *notes))
            ),
            warnings=tuple(dict.fromkeys((*warnings, *found.warnings))),
            model=fit.name if estimator.is_auto else None,
            population=method.population,
            df=None if found.df is None else found.df[0],
            outcome_spread=models.spread,
            rank_sums=method.rank_sums(outcome) if self._clusters is None else None,
        )
        return Effects(cohort.arms, found.means[0] + outcome.level, found.covariance, analysis)

    def _subgroups(self, models: OutcomeModels, estimator: EstimateOptions, overall: Effects) -> Subgroups:
        by, arms, outcome = self._by, len(overall.arms), models.outcome
        assert by is not None
        found = self._method.estimate(models, estimator, self._split, self._clusters)
        present = np.flatnonzero(self._targets)
        places = (present[:, None] * arms + np.arange(arms)).ravel()
        _check_finite(outcome, found.means[present], found.covariance[np.ix_(places, places)])
        covariance = _not_negative(found.covariance[np.ix_(places, places)])
        effects = {}
        for at, level in enumerate(present.tolist()):
            own = slice(at * arms, (at + 1) * arms)
            analysis = self._of_level(overall._analysis, found, level)
            means = found.means[level] + outcome.level
            effects[by.levels[level]] = Effects(overall.arms, means, covariance[own, own], analysis)
        if absent := [level for level in by.levels if level not in effects]:
            overall = overall.annotated(notes=[f"No target has {by.name} = {listed(absent)}, so it has no effects."])
        return Subgroups(by.name, effects, covariance, overall)

    def _of_level(self, whole: Analysis, found: Estimate, level: int) -> Analysis:
        assert self._by is not None
        name, label, targets = self._by.name, self._by.levels[level], int(self._targets[level])
        warnings = [own for own in whole.warnings if code_of(own) != "few-clusters"] + list(found.warnings)
        if targets < FEW_UNITS:
            warnings.append(f"The subgroup has {targets} targets, too few for the intervals to hold.")
        if self._unbalanced[level]:
            remedy = f"exact={name!r}" if whole.estimator == "matching" else f"products with {name!r} as covariates"
            warnings.append(
                f"Poor balance in the subgroup: the arms differ from it or each other in {self._unbalanced[level]}, "
                f"so its estimate leans on the correction. Try {remedy}."
            )
        whom = whole.population or ("the units" if whole.reference is None else f"the units of arm {whole.reference}")
        df = None if found.df is None else found.df[level]
        return replace(
            whole,
            population=f"{whom}, where {name} = {label}",
            targets=targets,
            warnings=tuple(dict.fromkeys(warnings)),
            df=df,
            rank_sums=None,
        )


def _check_finite(outcome: Outcome, means: Array, covariance: Array) -> None:
    if not math.isfinite(sum(means.ravel().tolist()) + sum(covariance.ravel().tolist())):
        raise InputError(
            f"The estimate for {outcome.name!r} overflowed, because the model extrapolates far beyond some arm's "
            "covariates. Use correction='linear' or None, or common_support=True."
        )


def _not_negative(covariance: Array) -> Array:
    """The terms for shared donors are unbiased, but in a small cohort they can leave a negative variance."""
    values, vectors = np.linalg.eigh(covariance)
    if values[0] >= -1e-12 * values[-1]:
        return covariance
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)
