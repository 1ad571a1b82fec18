"""Every two options: they work together, alike in Python, the command and on Dask; or they are refused."""

import json
import shlex

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import fastmatch as fm
from cohorts import assert_same_effects, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
COVARIATES = ["age", "bmi"]
ROWS = np.arange(450)
TABLE = trial().assign(site=ROWS // 2, people=1 + ROWS % 3, half=ROWS % 7 // 4, high=lambda table: 1 * (table.y > 1))
TABLE["y"] += (TABLE.age - TABLE.age.mean()).abs() / 5

# Each option's keywords for the design and for its estimate.
OPTIONS = {
    "weighting": ({"weighting": True}, {}),
    "overlap": ({"weighting": True, "target": "overlap"}, {}),
    "reference": ({"reference": "B"}, {}),
    "vector": ({"method": "vector"}, {}),
    "covariates": ({"method": "covariates"}, {}),
    "referent": ({"method": "common-referent", "reference": "B"}, {}),
    "sets": ({"replace": False, "reference": "B"}, {}),
    "optimal": ({"replace": False, "reference": "B", "order": "optimal"}, {}),
    "auto matches": ({"matches": "auto"}, {}),
    "exact": ({"exact": "female"}, {}),
    "column caliper": ({"caliper": {"age": 3}}, {}),
    "trim": ({"trim": 0.15}, {}),
    "support": ({"common_support": True}, {}),
    "boosted scores": ({"scores": "boosted"}, {}),
    "sampling": ({"sampling_weights": "people"}, {}),
    "uncorrected": ({}, {"correction": None}),
    "auto": ({}, {"correction": "auto"}),
    "quadratic": ({}, {"correction": "quadratic"}),
    "matched-linear": ({}, {"correction": "matched-linear"}),
    "sample": ({}, {"variance": "sample"}),
    "published": ({}, {"variance": "published"}),
    "homoskedastic": ({}, {"variance": "homoskedastic"}),
    "estimated scores": ({"method": "scalar"}, {"variance": "estimated-scores", "correction": None}),
    "neighbours": ({}, {"variance_matches": 2}),
    "by": ({}, {"by": "half"}),
    "clusters": ({}, {"clusters": "site"}),
    "outcome covariates": ({}, {"outcome_covariates": "~ age + pain"}),
    "outcomes": ({}, {"outcome": ["y", "high"]}),
}
MATCHING_ONLY = {"vector", "covariates", "referent", "sets", "optimal", "exact", "column caliper", "matched-linear"}
MATCHING_ONLY |= {"sample", "published", "homoskedastic", "estimated scores", "neighbours", "auto matches"}
SETS = {"referent", "sets", "optimal"}
PLAIN_VARIANCES = {"published", "homoskedastic", "estimated scores"}
# No option of the first set can be used with one of the second.
REFUSED = [
    ({"weighting", "overlap"}, MATCHING_ONLY),
    ({"overlap"}, {"reference"}),
    ({"trim"}, {"support"}),
    ({"boosted scores"}, {"covariates", "referent", "estimated scores"}),
    (SETS, {"sampling", "neighbours", "estimated scores"}),
    ({"auto matches"}, SETS | {"column caliper"}),
    (PLAIN_VARIANCES, {"sampling", "by", "clusters"}),
    ({"estimated scores"}, {"exact", "column caliper"}),
    ({"neighbours"}, {"clusters", "homoskedastic"}),
    ({"outcome covariates"}, {"uncorrected", "estimated scores"}),
]
IMPLIED = [{"referent", "sets"}, {"auto", "published"}]  # one adds nothing to the other
IMPLIED += [{"auto matches", "exact"}]  # the cells of so small a cohort leave room for one match only


def merged(names):
    """The keywords of the design and of the estimate, or None if two of the options disagree on one."""
    design, estimator = {}, {}
    for name in names:
        for keywords, added in zip((design, estimator), OPTIONS[name], strict=True):
            if any(keywords.get(key, value) != value for key, value in added.items()):
                return None
            keywords.update(added)
    return design, {"outcome": "y", "correction": "linear"} | estimator


def is_refused(first, second):
    return any((first in some and second in rest) or (second in some and first in rest) for some, rest in REFUSED)


def in_python(table, design, estimator):
    """The result of each outcome."""
    design = dict(design)
    match_or_weight = fm.weight if design.pop("weighting", False) else fm.match
    results = match_or_weight("arm", COVARIATES, data=table, **design).estimate(**estimator)
    return list(results.values()) if isinstance(results, dict) else [results]


def as_flags(design, estimator):
    words = ["--covariates", ",".join(COVARIATES), "--json"]
    for key, value in (design | estimator).items():
        flag = "--" + key.replace("_", "-")
        if key == "weighting":
            words += ["--estimator", "dr" if estimator["correction"] else "ipw"]
        elif key == "caliper":
            words += [flag, ",".join(f"{column}={width}" for column, width in value.items())]
        elif isinstance(value, bool):
            words.append(flag if value else f"--no-{key}")
        elif isinstance(value, list):
            for item in value:
                words += [flag, item]
        else:
            words += [flag, "none" if value is None else str(value)]
    return shlex.join(words)


def from_json(text):
    """The result of each outcome, from what the command printed."""
    printed = json.loads(text)
    records = [printed] if "format" in printed else printed.values()
    return [(fm.Subgroups if "by" in record else fm.Effects).from_json(json.dumps(record)) for record in records]


def differ(first, second):
    return (
        len(first) != len(second)
        or not np.array_equal(first[0].means, second[0].means)
        or not np.array_equal(first[0].covariance, second[0].covariance)
    )


def assert_same_results(results, expected):
    for result, expected_result in zip(results, expected, strict=True):
        assert_same_effects(result, expected_result, 1e-6)


@pytest.mark.parametrize("first", list(OPTIONS)[:-1])
def test_every_two_options(first, estimate):
    TABLE.to_parquet("table.parquet")
    partitioned = dd.from_pandas(TABLE, 2)
    later = list(OPTIONS)[list(OPTIONS).index(first) + 1 :]
    for turn, second in enumerate(later):
        options = merged([first, second])
        if options is None:
            continue
        run = estimate(as_flags(*options), "table.parquet")
        if is_refused(first, second):
            with pytest.raises((fm.InputError, TypeError), match=r"\w+ \w+ \w+"):
                in_python(TABLE, *options)
            assert run.refusal, second
            continue
        assert run.status == 0, (second, run.err)
        expected = in_python(TABLE, *options)
        assert_same_results(from_json(run.out), expected)

        pair = {first, second}
        if pair not in IMPLIED:  # neither option is ignored
            for name in pair:
                alone = merged([name])
                assert alone == options or differ(expected, in_python(TABLE, *alone)), (second, name)
        # Dask is slow, so it takes a sample of the pairs.
        if "covariates" not in pair and (turn % 6 == 0 or second == later[-1]):
            with dask.config.set(scheduler="sync"):
                assert_same_results(in_python(partitioned, *options), expected)
