"""Every two options: they work together, alike in Python, the command and on Dask; or they are refused."""

import itertools
import json

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import fastmatch as fm
from cohorts import assert_same_effects, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
COVARIATES, ROWS = ["age", "bmi"], np.arange(450)
TABLE = trial().assign(site=ROWS // 2, people=1 + ROWS % 3, half=ROWS % 7 // 4, high=lambda own: 1 * (own.y > 1))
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
MATCHING_ONLY |= {"sample", "published", "homoskedastic", "estimated scores", "neighbours"}
SETS, PLAIN_VARIANCES = {"referent", "sets", "optimal"}, {"published", "homoskedastic", "estimated scores"}
REFUSED = [
    ({"weighting", "overlap"}, MATCHING_ONLY),
    ({"overlap"}, {"reference"}),
    ({"trim"}, {"support"}),
    ({"boosted scores"}, {"covariates", "referent", "estimated scores"}),
    (SETS, {"sampling", "neighbours", "estimated scores"}),
    (PLAIN_VARIANCES, {"sampling", "by", "clusters"}),
    ({"estimated scores"}, {"exact", "column caliper"}),
    ({"neighbours"}, {"clusters", "homoskedastic"}),
    ({"outcome covariates"}, {"uncorrected", "estimated scores"}),
]
IMPLIED = [{"referent", "sets"}, {"auto", "published"}]  # one adds nothing to the other


def merged(names):
    """None if two of the options set one keyword."""
    parts = [{}, {}]
    for name in names:
        for part, own in zip(parts, OPTIONS[name], strict=True):
            if any(part.get(key, value) != value for key, value in own.items()):
                return None
            part |= own
    return parts[0], {"outcome": "y", "correction": "linear"} | parts[1]


def in_python(table, design, estimator):
    design = dict(design)
    make = fm.weight if design.pop("weighting", False) else fm.match
    return flat(make("arm", COVARIATES, data=table, **design).estimate(**estimator))


def flat(result):
    return list(result.values()) if isinstance(result, dict) else [result]


def as_flags(design, estimator):
    words = ["--covariates", ",".join(COVARIATES), "--json"]
    for key, value in (design | estimator).items():
        flag = "--" + key.replace("_", "-")
        if key == "weighting":
            words += ["--estimator", "dr" if estimator["correction"] else "ipw"]
        elif isinstance(value, bool):
            words += [flag if value else f"--no-{key}"]
        else:
            value = "age=3" if key == "caliper" else value or "none"
            words += [f"{flag}='{own}'" for own in (value if isinstance(value, list) else [value])]
    return " ".join(words).replace("--outcome=", "--outcome ")


def stored(text):
    found = json.loads(text)
    each = [found] if "format" in found else found.values()
    return [(fm.Subgroups if "by" in own else fm.Effects).from_json(json.dumps(own)) for own in each]


def differ(one, other):
    return len(one) != len(other) or not all(
        np.array_equal(getattr(one[0], own), getattr(other[0], own)) for own in ("means", "covariance")
    )


@pytest.mark.parametrize("first", list(OPTIONS)[:-1])
def test_every_two_options(first, estimate):
    TABLE.to_parquet("table.parquet")
    partitioned, later = dd.from_pandas(TABLE, 2), list(OPTIONS)[list(OPTIONS).index(first) + 1 :]
    for turn, second in enumerate(later):
        if (options := merged([first, second])) is None:
            continue
        command, pair = estimate(as_flags(*options), "table.parquet"), {first, second}
        if any(
            one in left and other in right for left, right in REFUSED for one, other in itertools.permutations(pair)
        ):
            with pytest.raises((fm.InputError, TypeError), match=r"\w+ \w+ \w+"):
                in_python(TABLE, *options)
            assert command.refusal, second
            continue
        assert command.status == 0, (second, command.err)
        expected = in_python(TABLE, *options)
        for alone in () if pair in IMPLIED else pair:
            assert merged([alone]) == options or differ(expected, in_python(TABLE, *merged([alone]))), (second, alone)
        others = [stored(command.out)]
        if "covariates" not in pair and (turn % 6 == 0 or second == later[-1]):
            with dask.config.set(scheduler="sync"):
                others.append(in_python(partitioned, *options))
        for found in others:
            for one, other in zip(found, expected, strict=True):
                assert_same_effects(one, other, 1e-6)
