"""The flags of `fastmatch estimate`, and how the text of each becomes a value.

A flag that was not typed is None, even if it is a switch. So a needless flag can be refused though it only repeats a
default, and the defaults themselves stand in the library alone. The lists of choices repeat the library's, because
--help must not wait for NumPy to load; a test keeps them equal.
"""

import argparse
import csv
import json
import math
from collections.abc import Callable

_AddFlag = Callable[..., argparse.Action]  # the `add_argument` of one group of flags


class _StoreOnce(argparse.Action):
    """Refuses a repeated flag, of which argparse would keep the last and ignore the rest."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: object, flag: str | None = None
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            takes_list = self.metavar in ("COLUMNS", "VALUES", "TIMES", "WIDTH")
            parser.error(f"{flag} is given twice. Give it once{'; a list takes commas' if takes_list else ''}.")
        setattr(namespace, self.dest, values)


def _parse_list(text: str) -> list[str]:
    """The items between commas. An item that holds a comma goes in double quotes, as in CSV."""
    one_line = " ".join(text.splitlines())
    items = next(csv.reader([one_line], skipinitialspace=True), [])
    return [item.strip() for item in items if item.strip()]


def _parse_names(text: str) -> list[str]:
    names = _parse_list(text)
    if not names:
        raise argparse.ArgumentTypeError("name at least one column")
    return names


def _parse_covariates(text: str) -> str | list[str]:
    """A formula, which stays text, or a list of columns."""
    return text if text.lstrip().startswith("~") else _parse_names(text)


def _parse_scores(text: str) -> str | list[str]:
    return text if text == "boosted" else _parse_names(text)


def _parse_matches(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError("write a whole number, or auto") from None


def _parse_metric(text: str) -> object:
    """The name of a metric, or a matrix as a list of its rows."""
    if not text.lstrip().startswith("["):
        return text
    try:
        return json.loads(text)
    except ValueError:
        raise argparse.ArgumentTypeError("write a matrix by its rows, as in '[[1, 0], [0, 4]]'") from None


def _parse_caliper(text: str) -> float | dict[str, float]:
    """One width, or a width for each of some columns. Among those, a width without a name is that of the scores."""
    try:
        if "=" not in text:
            return float(text)
        items = [item.rpartition("=") for item in _parse_list(text)]
        widths = {name.strip() or "scores": float(width) for name, _, width in items}
    except ValueError:
        raise argparse.ArgumentTypeError("write a number, or widths by column, as in age=5,scores=0.2") from None
    if len(widths) < len(items):
        raise argparse.ArgumentTypeError("give each column one width")
    return widths


def _parse_times(text: str) -> list[float]:
    try:
        times = [float(item) for item in text.split(",")]
    except ValueError:
        times = []
    if not times or not all(0 < time < math.inf for time in times):
        raise argparse.ArgumentTypeError("write numbers above zero, in the unit of --time (days, for durations)")
    return times


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file and all the flags, in the groups that --help shows."""
    parser.usage = "%(prog)s FILE --outcome COLUMN --treatment COLUMN --covariates COLUMNS [options]"
    parser.register("action", None, _StoreOnce)  # for every flag that names no action of its own
    parser.add_argument("file", metavar="FILE", help="CSV, Parquet, Excel, Stata, SAS, SPSS, or a folder of Parquet")

    def group(title: str) -> _AddFlag:
        return parser.add_argument_group(title).add_argument

    _add_question_flags(group("the question"))
    _add_survival_flags(group("time to an event, in place of --outcome"))
    _add_estimator_flags(group("the estimator"))
    _add_matching_flags(group("matching only"))
    _add_missing_flags(group("missing values"))
    _add_reading_flags(group("reading the file"))
    _add_output_flags(group("output"))
    _add_running_flags(group("running"))


def _add_switch(add: _AddFlag, flag: str, description: str) -> None:
    """Add a flag that takes no value, and is True or None."""
    add(flag, action="store_true", default=None, help=description)


def _add_question_flags(add: _AddFlag) -> None:
    add("--outcome", action="append", metavar="COLUMN", help="numbers, or yes and no; may be repeated")
    add("--treatment", required=True, metavar="COLUMN", help="each unit's arm")
    add("--covariates", required=True, type=_parse_covariates, metavar="COLUMNS", help="age,sex or '~ age + I(age**2)'")
    add("--categorical", type=_parse_names, metavar="COLUMNS", help="columns whose values are codes, not amounts")
    add("--reference", metavar="ARM", help="effects among this arm's units (ATT); default: the whole cohort (ATE)")
    add("--by", metavar="COLUMNS", help="also give the effects within each level, or each combination of levels")
    add("--clusters", metavar="COLUMNS", help="units that share a value, or a combination, may depend on each other")
    add("--sampling-weights", metavar="COLUMN", help="how many people each row stands for")


def _add_survival_flags(add: _AddFlag) -> None:
    add("--time", metavar="COLUMN", help="each unit's time to its event or to censoring")
    add("--event", metavar="COLUMN", help="how that time ended: 0 and 1, no and yes, or codes")
    add(
        "--at",
        type=_parse_times,
        metavar="TIMES",
        help="also give risks and restricted means at these times, as in 365,730",
    )
    add("--cause", metavar="CODE", help="the event to study; other events compete with it")
    add("--censored", metavar="CODE", help="the code of censoring; default: 0, no or censored")
    add(
        "--censoring-covariates",
        type=_parse_covariates,
        metavar="COLUMNS",
        help="columns or a formula that it depends on",
    )


def _add_estimator_flags(add: _AddFlag) -> None:
    add("--estimator", choices=["matching", "ipw", "dr"], help="default: matching; dr is doubly robust")
    corrections = ["auto", "none", "linear", "quadratic", "logistic", "poisson", "boosted", "matched-linear"]
    add("--correction", choices=corrections, help="the outcome model of matching and dr; default: auto")
    add(
        "--outcome-covariates",
        type=_parse_covariates,
        metavar="COLUMNS",
        help="the correction's own columns or formula",
    )
    add("--target", choices=["overlap"], help="for ipw and dr: effects among the units that could have had any arm")
    add("--trim", nargs="?", const=True, type=float, metavar="LEAST", help="the least probability of any arm to keep")
    _add_switch(add, "--common-support", "keep the units whose scores every arm reaches, then refit")
    add(
        "--scores",
        type=_parse_scores,
        metavar="COLUMNS",
        help="in place of the logit: each arm's probability, or boosted",
    )


def _add_matching_flags(add: _AddFlag) -> None:
    methods = ["gps", "vector", "scalar", "covariates", "common-referent"]
    add("--method", choices=methods, help="what to match on; default: gps")
    add("--matches", type=_parse_matches, metavar="M", help="donors for each target in each arm, or auto; default: 1")
    add(
        "--metric",
        type=_parse_metric,
        help="mahalanobis (default), standardized, euclidean, or a matrix: '[[1,0],[0,4]]'",
    )
    add("--strata", type=int, metavar="K", help="k-means strata of vector matching; default: 5")
    add("--exact", type=_parse_names, metavar="COLUMNS", help="columns that a match must equal")
    add(
        "--caliper", type=_parse_caliper, metavar="WIDTH", help="in standard deviations, or by column: age=5,scores=0.2"
    )
    add("--replace", action=argparse.BooleanOptionalAction, help="--no-replace: a donor serves once; needs --reference")
    add("--order", choices=["largest", "closest", "optimal"], help="of matching with --no-replace; default: largest")
    add("--search", choices=["exact", "approximate"], help="default: exact")
    variances = ["joint", "sample", "homoskedastic", "estimated-scores", "published", "randomization"]
    add("--variance", choices=variances, help="default: joint")
    add("--variance-matches", type=int, metavar="J", help="neighbours behind each unit's variance; default: 4 (joint)")
    add("--residuals", action=argparse.BooleanOptionalAction, help="take each unit's variance from residuals")


def _add_missing_flags(add: _AddFlag) -> None:
    add("--missing", choices=["raise", "drop"], help="refuse rows with a missing value (default), or leave them out")
    add("--imputations", type=int, metavar="N", help="impute N times within each arm, and pool the results")
    add("--seed", type=int, help="of the imputations; default: 0")
    add("--test", choices=["D1", "D2"], help="the pooled global test; default: D1")


def _add_reading_flags(add: _AddFlag) -> None:
    add("--text", type=_parse_names, metavar="COLUMNS", help="keep as text though they look like numbers or yes and no")
    add(
        "--missing-values",
        type=_parse_list,
        metavar="VALUES",
        help="more values that mean missing; '' makes NA a label",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="of a workbook")


def _add_output_flags(add: _AddFlag) -> None:
    _add_switch(add, "--json", "print the result as JSON")
    add("--baseline", metavar="ARM", help="show each other arm minus this one; default: treated minus control")
    _add_switch(add, "--sensitivity", "also print E-values: the confounding that would explain an effect")
    _add_switch(add, "--balance", "also print Table 1: each covariate by arm, before and after")
    add(
        "--balance-extra",
        type=_parse_names,
        metavar="COLUMNS",
        help="more columns for Table 1, which were not adjusted for",
    )
    add("--matched", metavar="FILE", help="write the rows in use, with their weights, as CSV or Parquet")
    add("--matched-prefix", metavar="TEXT", help="put before the names of the columns that --matched adds")
    add("--pairs", metavar="FILE", help="write every target and its donors as CSV")
    add("--report", metavar="FILE", help="write one HTML page with the effects, balance and overlap")


def _add_running_flags(add: _AddFlag) -> None:
    add("--threads", type=int, metavar="N", help="default: all cores")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: a bar for long work on a terminal")
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster, for a folder of Parquet or for --imputations")
