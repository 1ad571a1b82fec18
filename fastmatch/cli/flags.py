"""The flags of `fastmatch estimate`. One that is not given is None, so that a needless one can be refused."""

import argparse
import csv
import json
from typing import Any


class _Once(argparse.Action):
    """argparse would keep the last of a repeated flag and ignore the rest."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{flag} is given twice. Give it once; a list takes commas.")
        setattr(namespace, self.dest, values)


def _values(text: str) -> list[str]:
    """Separated by commas; an item that holds one goes in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def _names(text: str) -> list[str]:
    if names := _values(text):
        return names
    raise argparse.ArgumentTypeError("name at least one column")


def _covariates(text: str) -> str | list[str]:
    return text if text.lstrip().startswith("~") else _names(text)


def _scores(text: str) -> str | list[str]:
    return text if text == "boosted" else _names(text)


def _metric(text: str) -> Any:
    try:
        return json.loads(text) if text.lstrip().startswith("[") else text
    except ValueError:
        raise argparse.ArgumentTypeError("write a matrix by its rows, as in '[[1, 0], [0, 4]]'") from None


def _caliper(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        items = [item.rpartition("=") for item in _values(text)]
        widths = {name.strip() or "scores": float(width) for name, _, width in items}
    except ValueError:
        raise argparse.ArgumentTypeError("write a number, or widths by column, as in age=5,scores=0.2") from None
    if len(widths) < len(items):
        raise argparse.ArgumentTypeError("give each column one width")
    return widths


def _times(text: str) -> list[float]:
    try:
        times = [float(item) for item in text.split(",")]
    except ValueError:
        times = []
    if not times or not all(0 < time < float("inf") for time in times):
        raise argparse.ArgumentTypeError("write numbers above zero, in the unit of --time (days, for durations)")
    return times


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --outcome COLUMN --treatment COLUMN --covariates COLUMNS [options]"
    parser.register("action", None, _Once)
    parser.add_argument("file", metavar="FILE", help="CSV, Parquet, Excel, Stata, SAS, SPSS, or a folder of Parquet")
    for title, add_flags in {
        "the question": _question,
        "time to an event, in place of --outcome": _survival,
        "the estimator": _estimator,
        "matching only": _matching,
        "missing values": _missing,
        "reading the file": _reading,
        "output": _output,
        "running": _running,
    }.items():
        add_flags(parser.add_argument_group(title).add_argument)


def _question(add: Any) -> None:
    add("--outcome", action="append", metavar="COLUMN", help="numbers, or yes and no; may be repeated")
    add("--treatment", required=True, metavar="COLUMN", help="each unit's arm")
    add("--covariates", required=True, type=_covariates, metavar="COLUMNS", help="age,sex or '~ age + I(age**2)'")
    add("--categorical", type=_names, metavar="COLUMNS", help="columns whose values are codes, not amounts")
    add("--reference", metavar="ARM", help="effects among this arm's units (ATT); default: the whole cohort (ATE)")
    add("--by", metavar="COLUMN", help="also give the effects within each of its levels")
    add("--clusters", metavar="COLUMN", help="units that share a value may depend on each other")
    add("--sampling-weights", metavar="COLUMN", help="how many people each row stands for")


def _survival(add: Any) -> None:
    add("--time", metavar="COLUMN", help="each unit's time to its event or to censoring")
    add("--event", metavar="COLUMN", help="how that time ended: 0 and 1, no and yes, or codes")
    add("--at", type=_times, metavar="TIMES", help="also give risks and restricted means at these times, as in 365,730")
    add("--cause", metavar="CODE", help="the event to study; other events compete with it")
    add("--censored", metavar="CODE", help="the code of censoring; default: 0, no or censored")
    add("--censoring-covariates", type=_covariates, metavar="COLUMNS", help="columns or a formula that it depends on")


def _estimator(add: Any) -> None:
    add("--estimator", choices=["matching", "ipw", "dr"], help="default: matching; dr is doubly robust")
    corrections = ["auto", "none", "linear", "quadratic", "logistic", "poisson", "boosted", "matched-linear"]
    add("--correction", choices=corrections, help="the outcome model of matching and dr; default: auto")
    add("--outcome-covariates", type=_covariates, metavar="COLUMNS", help="the correction's own columns or formula")
    add("--target", choices=["overlap"], help="for ipw and dr: effects among the units that could have had any arm")
    add("--trim", nargs="?", const=True, type=float, metavar="LEAST", help="the least probability of any arm to keep")
    add("--common-support", action="store_true", help="keep the units whose scores every arm reaches, then refit")
    add("--scores", type=_scores, metavar="COLUMNS", help="in place of the logit: each arm's probability, or boosted")


def _matching(add: Any) -> None:
    methods = ["gps", "vector", "scalar", "covariates", "common-referent"]
    add("--method", choices=methods, help="what to match on; default: gps")
    add("--matches", type=int, metavar="M", help="donors for each target in each arm; default: 1")
    add("--metric", type=_metric, help="mahalanobis (default), standardized, euclidean, or a matrix: '[[1,0],[0,4]]'")
    add("--strata", type=int, metavar="K", help="k-means strata of vector matching; default: 5")
    add("--exact", type=_names, metavar="COLUMNS", help="columns that a match must equal")
    add("--caliper", type=_caliper, metavar="WIDTH", help="in standard deviations, or by column: age=5,scores=0.2")
    add("--replace", action=argparse.BooleanOptionalAction, help="--no-replace: a donor serves once; needs --reference")
    add("--order", choices=["largest", "closest", "optimal"], help="of matching with --no-replace; default: largest")
    add("--search", choices=["exact", "approximate"], help="default: exact")
    variances = ["joint", "sample", "homoskedastic", "estimated-scores", "published", "randomization"]
    add("--variance", choices=variances, help="default: joint")
    add("--variance-matches", type=int, metavar="J", help="neighbours behind each unit's variance; default: 4 (joint)")
    add("--residuals", action=argparse.BooleanOptionalAction, help="take each unit's variance from residuals")


def _missing(add: Any) -> None:
    add("--missing", choices=["raise", "drop"], help="refuse rows with a missing value (default), or leave them out")
    add("--imputations", type=int, metavar="N", help="impute N times within each arm, and pool the results")
    add("--seed", type=int, help="of the imputations; default: 0")
    add("--test", choices=["D1", "D2"], help="the pooled global test; default: D1")


def _reading(add: Any) -> None:
    add("--text", type=_names, metavar="COLUMNS", help="keep as text though they look like numbers or yes and no")
    add("--missing-values", type=_values, metavar="VALUES", help="more values that mean missing; '' makes NA a label")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="of a workbook")


def _output(add: Any) -> None:
    add("--json", action="store_true", help="print the result as JSON")
    add("--baseline", metavar="ARM", help="show each other arm minus this one; default: treated minus control")
    add("--sensitivity", action="store_true", help="also print E-values: the confounding that would explain an effect")
    add("--balance", action="store_true", help="also print Table 1: each covariate by arm, before and after")
    add("--balance-extra", type=_names, metavar="COLUMNS", help="more columns for Table 1, which were not adjusted for")
    add("--matched", metavar="FILE", help="write the rows in use, with their weights, as CSV or Parquet")
    add("--matched-prefix", metavar="TEXT", help="put before the names of the columns that --matched adds")
    add("--pairs", metavar="FILE", help="write every target and its donors as CSV")
    add("--report", metavar="FILE", help="write one HTML page with the effects, balance and overlap")


def _running(add: Any) -> None:
    add("--threads", type=int, metavar="N", help="default: all cores")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: a bar for long work on a terminal")
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster, for a folder of Parquet or for --imputations")
