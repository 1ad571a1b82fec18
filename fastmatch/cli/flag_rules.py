"""The rules about the command's own flags, such as --estimator, --imputations and --json. No flag is ever ignored.

The rules about options that Python has too stand in `fastmatch.analysis.options`. A flag is known here by its Python
name, so --matched-prefix is "matched_prefix".
"""

import inspect
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import fastmatch as fm
from fastmatch.analysis.options import EstimateOptions
from fastmatch.errors import InputError
from fastmatch.options import Spelling, whole_number

MOST_IMPUTATIONS = 1_000  # all the imputed tables are in memory at once, so a slip of the finger must not fill it


class _FlagSpelling(Spelling):
    """Makes the library's refusals name flags, as in `--method vector` and `--no-replace`."""

    def name(self, option: str) -> str:
        return "--" + option.replace("_", "-")

    def any_value(self, option: str) -> str:
        return self.name(option)

    def value(self, option: str, value: object) -> str:
        if isinstance(value, bool):
            return self.name(option if value else f"no_{option}")
        return f"{self.name(option)} {value}"


FLAGS = _FlagSpelling()


def typed_flags(arguments: Namespace) -> dict[str, Any]:
    """The value of each flag that was typed."""
    return {name: value for name, value in vars(arguments).items() if value is not None}


def is_folder(arguments: Namespace) -> bool:
    return os.path.isdir(os.path.expanduser(arguments.file))


def uses_weighting(arguments: Namespace) -> bool:
    return arguments.estimator in ("ipw", "dr")


def _refuse(arguments: Namespace, *names: str, reason: str) -> None:
    """Refuse the first of these flags that was typed, if any was."""
    typed = typed_flags(arguments)
    for name in names:
        if name in typed:
            raise InputError(f"{FLAGS.name(name)} {reason}. Leave it out.")


def check_analysis_flags(arguments: Namespace) -> None:
    """Refuse a flag that does not apply to the outcome, the imputation, the input or the estimator."""
    _check_outcome(arguments)
    _check_imputation(arguments)
    _check_source(arguments)
    _check_estimator(arguments)


def _check_outcome(arguments: Namespace) -> None:
    if arguments.outcome is not None:
        _refuse(arguments, "time", "event", reason="takes the place of --outcome")
        survival_only = ("at", "cause", "censored", "censoring_covariates")
        _refuse(arguments, *survival_only, reason="applies to --time and --event only")
        return
    if arguments.time is None or arguments.event is None:
        raise InputError("An outcome is required: --outcome, or both --time and --event.")
    if arguments.at is None:
        # Of the estimate's options, only the clusters and the correction bear on the curves.
        needs_at = [name for name in EstimateOptions._fields if name not in ("clusters", "correction")]
        _refuse(arguments, *needs_at, reason="applies to the risks and means of --at, not to curves or hazard ratios")
        if arguments.sensitivity:
            raise InputError("--sensitivity applies to risks and restricted means. Give their times with --at.")


def _check_imputation(arguments: Namespace) -> None:
    if arguments.imputations is None:
        _refuse(arguments, "seed", "test", reason="applies to --imputations only")
        return
    whole_number("--imputations", arguments.imputations, MOST_IMPUTATIONS, least=2)
    _refuse(arguments, "pairs", reason="does not apply to --imputations, where each table has its own match")
    if arguments.scores != "boosted":
        _refuse(arguments, "scores", reason="does not apply to --imputations, where each table has its own scores")
    if arguments.missing == "drop":
        raise InputError("--missing drop leaves out the rows that --imputations would fill in. Choose one.")
    if arguments.scheduler is not None:
        reason = "does not apply to imputed tables on a cluster, which take one thread each"
        _refuse(arguments, "threads", reason=reason)


def _check_source(arguments: Namespace) -> None:
    if not is_folder(arguments):
        if arguments.imputations is None:
            _refuse(arguments, "scheduler", reason="applies to a folder of Parquet files, or to --imputations")
        return
    if arguments.imputations is not None:
        raise InputError("--imputations needs the table in memory. Name one file, or use --missing drop on the folder.")
    if arguments.method == "covariates":
        raise InputError("--method covariates needs every covariate in one place. Use --method gps on a folder.")


def _check_estimator(arguments: Namespace) -> None:
    """--estimator stands for Python's choice between `match` and `weight`, and for whether weighting is corrected."""
    if not uses_weighting(arguments):
        _refuse(arguments, "target", reason="applies to --estimator ipw and dr only")
        return
    weighting_options = _parameters(fm.weight, fm.Weighting.estimate)
    matching_only = [name for name in _parameters(fm.match, fm.Matching.estimate) if name not in weighting_options]
    reason = f"applies to matching, and --estimator {arguments.estimator} matches nothing"
    _refuse(arguments, *matching_only, "pairs", reason=reason)
    if arguments.estimator == "ipw" and arguments.correction not in (None, "none"):
        raise InputError(
            "--correction does not apply to --estimator ipw, which fits no regression. Use --estimator dr."
        )
    if arguments.estimator == "dr" and arguments.correction == "none":
        raise InputError("--estimator dr needs a regression, so --correction cannot be none. Use --estimator ipw.")


def _parameters(*functions: Callable[..., object]) -> list[str]:
    return [name for function in functions for name in inspect.signature(function).parameters]


def check_output_flags(arguments: Namespace) -> None:
    """Refuse a flag that would shape an output which is not asked for, or cannot be given."""
    has_report = arguments.report is not None
    if arguments.json:
        if not has_report:
            _refuse(arguments, "baseline", reason="applies to text and --report, and --json holds every arm's mean")
        reason = "applies to text. --report always has E-values, and --json all they need"
        _refuse(arguments, "sensitivity", reason=reason)
        _refuse(arguments, "balance", reason="applies to text. --report always has Table 1")
    if not arguments.balance and not has_report:
        _refuse(arguments, "balance_extra", reason="applies to --balance and --report only")
    if arguments.imputations is not None:
        _refuse(arguments, "matched", reason="does not apply to --imputations, where each table has its own weights")
    if arguments.matched is None:
        _refuse(arguments, "matched_prefix", reason="applies to --matched only")
