import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fastmatch.errors import InputError
from fastmatch.results.contrasts import pairwise_weights
from fastmatch.results.effects import Effects
from fastmatch.results.pooling import pool
from fastmatch.results.record import Analysis

CASES = json.loads((Path(__file__).parents[1] / "reference" / "mitml.json").read_text())["cases"]


def effects(means=(1, 2), covariance=((1, 0), (0, 1)), arms=None, **changes):
    sizes = (50,) * len(means)
    analysis = Analysis("y", "arm", ("x",), None, "matching", {"matches": 1}, 100, sizes, 100, {}, "real", (), ())
    return Effects(arms or tuple(range(len(means))), means, covariance, replace(analysis, **changes))


def pooled(case, test="D1", scale=1.0, **changes):
    tables = zip(np.array(case["means"]) * scale, np.array(case["covariances"]) * scale**2, strict=True)
    return pool([effects(*table, **changes) for table in tables], test=test)


@pytest.mark.parametrize("case", CASES)
def test_rubins_rules_equal_mitml(case):
    result = pooled(case)
    table = result.pairwise(adjust=None)
    for column in ("estimate", "std_error", "lower", "p_value"):
        assert_allclose(table[column], case[column], rtol=1e-8, atol=1e-14)
    assert_allclose(result._imputations.degrees_of_freedom(pairwise_weights(len(result.arms))), case["df"])


@pytest.mark.parametrize("scale", [1, 1e-30])
@pytest.mark.parametrize("name", ["D1", "D2"])
@pytest.mark.parametrize("case", CASES)
def test_global_tests_equal_mitml(case, name, scale):
    test, expected = pooled(case, name, scale).global_test(), case[name]
    assert (test.statistic, test.df) == pytest.approx((expected["statistic"], expected["df"]), rel=1e-6)
    assert (test._denominator_df, test.p_value) == pytest.approx((expected["denominator_df"], expected["p_value"]))


@pytest.mark.parametrize("name", ["D1", "D2"])
def test_region_inverts_d1(name):
    result, p_value = pooled(CASES[1], name), CASES[1]["D1"]["p_value"]
    assert result.region(1 - 0.99 * p_value).contains([0, 0, 0])
    assert not result.region(1 - 1.01 * p_value).contains([0, 0, 0])


def test_ratios_use_the_degrees_of_freedom_of_the_log_ratio():
    case = CASES[0]
    means, tables = np.array(case["means"]), len(case["means"])
    gradient = np.array([1, -1]) / means.mean(axis=0)
    within = gradient @ np.mean(case["covariances"], axis=0) @ gradient
    added = (1 + 1 / tables) * np.var(means @ gradient, ddof=1)
    reach = stats.t.ppf(0.975, (tables - 1) * (1 + within / added) ** 2) * np.sqrt(within + added)
    (row,) = pooled(case, outcome_kind="nonnegative").ratios().itertuples()
    assert row.upper / row.estimate == pytest.approx(np.exp(reach))


def test_survives_json_and_pickle():
    result = pooled(CASES[2], "D2")
    for restored in (Effects.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
        assert restored.global_test() == result.global_test()
        assert restored.pairwise(adjust="max-t").equals(result.pairwise(adjust="max-t"))
        assert "20 imputations" in str(restored)


@pytest.mark.parametrize("name", ["D1", "D2"])
def test_degenerate_tables(name):
    same = pool([effects()] * 3, test=name)
    assert_allclose(same.pairwise().iloc[:, 1:], effects().pairwise().iloc[:, 1:])
    assert same.global_test().p_value == pytest.approx(effects().global_test().p_value)
    flat = np.zeros((2, 2))
    assert pool([effects((3, 3), flat)] * 3, test=name).global_test().p_value == 1
    only_between = pool([effects((0, mean), flat) for mean in (1, 2, 3)], test=name)
    assert only_between.global_test().p_value == pytest.approx(2 * stats.t.sf(2 / np.sqrt(4 / 3), 2))


def test_warnings_and_counts_are_merged():
    result = pool(
        [
            effects(warnings=("Always.", "Once."), dropped={"caliper": 3}, targets=97),
            effects(warnings=("Always.",), dropped={"caliper": 8}, targets=92),
        ]
    )
    assert result.warnings == ("Always.", "In 1 of 2 imputations: Once.")
    for part in ("at least 92 units", "up to 8 of 100", "3 to 8 dropped (caliper)", "92 to 97 units"):
        assert part in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("results", "reason"),
    [
        ([], "at least two"),
        (effects(), "at least two"),
        ([effects(), None], "item 1"),
        ([pool([effects()] * 2)] * 2, "already pooled"),
        ([effects(), effects(arms=(False, True))], "arms"),
        ([effects(), effects(outcome="z")], "outcome"),
        ([effects(), effects(reference=0)], "reference"),
        ([effects(), effects(options={"matches": 2})], "matches"),
    ],
)
def test_refusals(results, reason):
    with pytest.raises(InputError, match=reason):
        pool(results)


def test_unknown_test():
    with pytest.raises(InputError, match="D3"):
        pool([effects()] * 2, test="D3")
