"""Turns the flags into a plan of the analysis, before any file is read.

The plan holds the library's own records of options, which check themselves. So the command and Python refuse the same
options by the same rules. A flag goes to the option that has its name.
"""

import csv
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastmatch.analysis.options import DesignOptions, EstimateOptions, MatchOptions, WeightOptions
from fastmatch.api import columns_of
from fastmatch.cli.flag_rules import FLAGS, check_analysis_flags, typed_flags, uses_weighting
from fastmatch.errors import InputError


class TimeToEvent(NamedTuple):
    """An outcome that is a time to an event. All but `horizons` are the arguments of a design's `survival`."""

    time: str
    event: str
    cause: str | None
    censored: str | None
    censoring_covariates: str | list[str] | None
    horizons: Sequence[float]  # the times at which to give risks and restricted means


@dataclass(frozen=True, kw_only=True)
class AnalysisPlan:
    """Everything that decides the analysis of one table. Covariates are a list of columns, or a formula."""

    outcomes: list[str] | TimeToEvent
    treatment: str
    covariates: str | list[str]
    reference: str | None  # as it was typed, since the arms are not yet known
    design: DesignOptions
    estimate: EstimateOptions
    typed: frozenset[str]  # the options that a flag set, even if to their default
    balance_columns: list[str]  # only shown in Table 1, so their missing values drop no row

    @property
    def is_weighting(self) -> bool:
        return isinstance(self.design.method, WeightOptions)

    @property
    def makes_sets(self) -> bool:
        """Whether the design is a match without replacement."""
        return isinstance(self.design.method, MatchOptions) and not self.design.method.replace

    @property
    def estimate_keywords(self) -> dict[str, Any]:
        """The keyword arguments of the design's `estimate`: those that were typed, and always the correction."""
        keywords = {name: value for name, value in self.estimate._asdict().items() if name in self.typed}
        keywords["correction"] = self.estimate.correction
        return keywords

    @property
    def design_columns(self) -> list[str]:
        """The treatment, and the columns that the design adjusts for: covariates, exact columns and calipers."""
        caliper = self.design.method.caliper if isinstance(self.design.method, MatchOptions) else None
        caliper_columns = [name for name in caliper if name != "scores"] if isinstance(caliper, dict) else []
        exact_columns = _as_names(self.design.cohort.exact)
        return _distinct([self.treatment, *columns_of(self.covariates), *exact_columns, *caliper_columns])

    @property
    def label_columns(self) -> list[str]:
        """The columns whose values only name groups of units: arms, exact cells, subgroups, clusters and events."""
        event = self.outcomes.event if isinstance(self.outcomes, TimeToEvent) else None
        groupings = (self.design.cohort.exact, self.estimate.by, self.estimate.clusters, event)
        return _distinct([self.treatment, *(name for grouping in groupings for name in _as_names(grouping))])

    @property
    def possible_code_columns(self) -> list[str]:
        """The columns whose numbers could be codes: the labels, the covariates of any model, and those of Table 1."""
        return _distinct([*self.design_columns, *self.label_columns, *self._model_covariates, *self.balance_columns])

    @property
    def reserved_columns(self) -> list[str]:
        """The columns that only the estimate reads. The design is told of them, so that their missing values count."""
        return self._estimate_columns(with_clusters=True)

    @property
    def columns(self) -> list[str]:
        """All the columns to read."""
        return _distinct([*self.reserved_columns, *self.design_columns, *self._supplied_columns, *self.balance_columns])

    @property
    def unimputed_columns(self) -> set[str]:
        """The columns that are read but play no part in the imputation, unless they have another role too.

        A column that is only shown must move no estimate, and the clusters are only names.
        """
        imputed = {*self._estimate_columns(with_clusters=False), *self.design_columns, *self._supplied_columns}
        return set(self.columns) - imputed

    @property
    def _supplied_columns(self) -> list[str]:
        """The columns that hold the user's own scores and sampling weights."""
        scores = self.design.scores.scores
        score_columns = [] if scores == "boosted" else _as_names(scores)
        return [*score_columns, *_as_names(self.design.cohort.sampling_weights)]

    @property
    def _model_covariates(self) -> list[str]:
        """The columns that the models of the outcome and of censoring are given as their own."""
        names = _model_columns(self.estimate.outcome_covariates)
        if isinstance(self.outcomes, TimeToEvent):
            names += _model_columns(self.outcomes.censoring_covariates)
        return [name for name in names if name != self.treatment]

    def _estimate_columns(self, *, with_clusters: bool) -> list[str]:
        return _distinct(
            [
                *_outcome_columns(self.outcomes),
                *_as_names(self.estimate.by),
                *_as_names(self.estimate.clusters if with_clusters else None),
                *self._model_covariates,
            ]
        )


def plan_from_flags(arguments: Namespace, *, split_groupings: bool = True) -> AnalysisPlan:
    """The plan that the flags describe. Whatever would be refused on any data is refused here.

    Without `split_groupings`, the text of --by and of --clusters is one column's name, whatever commas it holds.
    """
    check_analysis_flags(arguments)
    outcomes = _outcomes(arguments)
    covariate_columns = columns_of(arguments.covariates)
    for outcome in _outcome_columns(outcomes):
        if outcome in covariate_columns:
            raise InputError(f"The outcome {outcome!r} is listed among the covariates. Leave it out of them.")

    flags = typed_flags(arguments)
    if split_groupings:
        flags |= {name: _grouping_columns(flags[name]) for name in ("by", "clusters") if name in flags}
    design = DesignOptions.from_keywords(WeightOptions if uses_weighting(arguments) else MatchOptions, flags)
    estimate = EstimateOptions(**{name: flags[name] for name in EstimateOptions._fields if name in flags})
    if arguments.estimator == "ipw" or arguments.correction == "none":
        estimate = estimate._replace(correction=None)
    return AnalysisPlan(
        outcomes=outcomes,
        treatment=arguments.treatment,
        covariates=arguments.covariates,
        reference=arguments.reference,
        design=design.checked(arguments.reference, typed=flags, spelling=FLAGS),
        estimate=estimate.checked(),
        typed=frozenset(flags),
        balance_columns=arguments.balance_extra or [],
    )


def _grouping_columns(text: str) -> str | list[str]:
    """The column, or the columns between commas, of --by or --clusters. A name with a comma goes in double quotes."""
    if "," not in text:
        return text
    (items,) = csv.reader([" ".join(text.splitlines())], skipinitialspace=True)
    names = [item.strip() for item in items if item.strip()]
    if len(names) > 1:
        return names
    return names[0] if names else text


def _outcomes(arguments: Namespace) -> list[str] | TimeToEvent:
    if arguments.outcome is not None:
        return list(arguments.outcome)
    return TimeToEvent(
        time=arguments.time,
        event=arguments.event,
        cause=arguments.cause,
        censored=arguments.censored,
        censoring_covariates=arguments.censoring_covariates,
        horizons=arguments.at or (),
    )


def _outcome_columns(outcomes: list[str] | TimeToEvent) -> list[str]:
    return [outcomes.time, outcomes.event] if isinstance(outcomes, TimeToEvent) else outcomes


def _as_names(option: object) -> list[str]:
    """The columns that an option names. In Python it might hold values, but a flag gives only a name or a list."""
    if isinstance(option, list):
        return option
    return [option] if isinstance(option, str) else []


def _model_columns(covariates: object) -> list[str]:
    """The columns that a list or a formula reads, if there is one."""
    return list(columns_of(covariates)) if isinstance(covariates, str | list) else []


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))
