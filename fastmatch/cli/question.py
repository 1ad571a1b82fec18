"""The flags, checked against each other before any file is read."""

import inspect
import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import fastmatch as fm
from fastmatch.api import check_options, columns_of
from fastmatch.errors import InputError
from fastmatch.options import whole_number

MOST_IMPUTATIONS = 1_000
_NOT_PASSED_ON = ("reference", "threads", "progress")


@dataclass(frozen=True)
class Question:
    """Everything that decides the analysis of one table."""

    outcomes: list[str]
    treatment: str
    covariates: str | list[str]
    reference: str | None  # as typed
    weighting: bool
    design: dict[str, Any]  # keyword arguments of `match` or `weight`
    estimator: dict[str, Any]  # and of the design's `estimate`
    described: Sequence[str] = ()  # columns that are only shown, and so drop no row
    survival: dict[str, Any] | None = None  # keyword arguments of `survival`, if the outcomes are a time and an event
    at: Sequence[float] = ()

    @property
    def design_columns(self) -> list[str]:
        return [*self._adjusted, *self.described]

    @property
    def _adjusted(self) -> list[str]:
        caliper = self.design.get("caliper")
        bounded = [name for name in caliper if name != "scores"] if isinstance(caliper, dict) else []
        return [self.treatment, *columns_of(self.covariates), *self.design.get("exact", ()), *bounded]

    @property
    def reserved(self) -> list[str]:
        own = (self.estimator.get(name) for name in ("by", "clusters"))
        models = (self.estimator.get("outcome_covariates", []), (self.survival or {}).get("censoring_covariates", []))
        modelled = [name for model in models for name in columns_of(model) if name != self.treatment]
        return list(dict.fromkeys([*self.outcomes, *filter(None, own), *modelled]))

    @property
    def analysed(self) -> list[str]:
        scores, weights = self.design.get("scores", ()), self.design.get("sampling_weights")
        given = [*(() if scores == "boosted" else scores), *([] if weights is None else [weights])]
        return list(dict.fromkeys([*self.reserved, *self._adjusted, *given]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.analysed, *self.described]))


def is_folder(arguments: Namespace) -> bool:
    return os.path.isdir(os.path.expanduser(arguments.file))


def read_question(arguments: Namespace) -> Question:
    outcomes, survival = _outcomes(arguments)
    _check_imputation(arguments)
    _check_source(arguments)
    weighting = arguments.estimator in ("ipw", "dr")
    design, estimator = _keywords(arguments, fm.match), _keywords(arguments, fm.Matching.estimate)
    if weighting:
        matching = (*design, *estimator)
        design, estimator = _keywords(arguments, fm.weight), _keywords(arguments, fm.Weighting.estimate)
        needless = (*(name for name in matching if name not in design | estimator), "pairs")
        _refuse(arguments, needless, f"applies to matching, and --estimator {arguments.estimator} matches nothing")
    else:
        _refuse(arguments, ("target",), "applies to --estimator ipw and dr only")
        _check_method(arguments)
    estimator["correction"] = _correction(arguments)
    for outcome in set(outcomes) & set(columns_of(arguments.covariates)):
        raise InputError(f"The outcome {outcome!r} is listed among the covariates. Leave it out of them.")
    check_options(design | estimator | {"reference": arguments.reference})
    return Question(
        outcomes, arguments.treatment, arguments.covariates, arguments.reference, weighting, design, estimator,
        arguments.balance_extra or (), survival, arguments.at or (),
    )  # fmt: skip


def _outcomes(arguments: Namespace) -> tuple[list[str], dict[str, Any] | None]:
    """The columns, and for a time to an event, its options."""
    survival = {name: value for name, value in _keywords(arguments, fm.Matching.survival).items() if name != "clusters"}
    if arguments.outcome is not None:
        _refuse(arguments, ("time", "event"), "takes the place of --outcome")
        _refuse(arguments, ("at", *survival), "applies to --time and --event only")
        return arguments.outcome, None
    if arguments.time is None or arguments.event is None:
        raise InputError("An outcome is required: --outcome, or both --time and --event.")
    if arguments.at is None:
        estimator = tuple(name for name in _keywords(arguments, fm.Matching.estimate) if name != "clusters")
        _refuse(arguments, estimator, "applies to the risks and means of --at, not to curves or hazard ratios")
        if arguments.estimator == "dr" or arguments.sensitivity:
            flag = "--sensitivity" if arguments.sensitivity else "--estimator dr"
            raise InputError(f"{flag} applies to risks and restricted means. Give their times with --at.")
    return [arguments.time, arguments.event], survival


def _keywords(arguments: Namespace, function: Callable[..., Any]) -> dict[str, Any]:
    """Each flag that was given is the function's option of the same name."""
    options = [name for name, own in inspect.signature(function).parameters.items() if own.default is not own.empty]
    given = {name: getattr(arguments, name, None) for name in options if name not in _NOT_PASSED_ON}
    return {name: value for name, value in given.items() if value is not None}


def _refuse(arguments: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}. Leave it out.")


def _correction(arguments: Namespace) -> str | None:
    estimator, correction = arguments.estimator, arguments.correction
    if estimator == "ipw" and correction not in (None, "none"):
        raise InputError(
            "--correction does not apply to --estimator ipw, which fits no regression. Use --estimator dr."
        )
    if estimator == "dr" and correction == "none":
        raise InputError("--estimator dr needs a regression, so --correction cannot be none. Use --estimator ipw.")
    return None if estimator == "ipw" or correction == "none" else str(correction or "auto")


def _check_method(arguments: Namespace) -> None:
    """The library cannot tell a default from a needless flag that repeats it."""
    if arguments.method != "vector":
        _refuse(arguments, ("strata",), "applies to --method vector only")
    if arguments.method in ("vector", "scalar", "common-referent"):
        _refuse(arguments, ("metric",), f"does not apply to --method {arguments.method}, which matches on one number")
    if arguments.replace or (arguments.replace is None and arguments.method != "common-referent"):
        _refuse(arguments, ("order",), "applies to --no-replace only")
    if arguments.method == "covariates" and not (arguments.common_support or arguments.trim):
        _refuse(arguments, ("scores",), "serves --method covariates only for --common-support and --trim")


def _check_imputation(arguments: Namespace) -> None:
    if arguments.imputations is None:
        _refuse(arguments, ("seed", "test"), "applies to --imputations only")
        return
    whole_number("--imputations", arguments.imputations, MOST_IMPUTATIONS, least=2)
    _refuse(arguments, ("pairs",), "does not apply to --imputations, where each table has its own match")
    if arguments.scores != "boosted":
        _refuse(arguments, ("scores",), "does not apply to --imputations, where each table has its own scores")
    if arguments.missing == "drop":
        raise InputError("--missing drop leaves out the rows that --imputations would fill in. Choose one.")
    if arguments.scheduler is not None:
        _refuse(arguments, ("threads",), "does not apply to imputed tables on a cluster, which take one thread each")


def _check_source(arguments: Namespace) -> None:
    if not is_folder(arguments):
        if arguments.imputations is None:
            _refuse(arguments, ("scheduler",), "applies to a folder of Parquet files, or to --imputations")
        return
    if arguments.imputations is not None:
        raise InputError("--imputations needs the table in memory. Name one file, or use --missing drop on the folder.")
    if arguments.method == "covariates":
        raise InputError("--method covariates needs every covariate in one place. Use --method gps on a folder.")
