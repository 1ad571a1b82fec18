import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fastmatch as fm
from fastmatch.results.subgroups import Subgroups

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORD = fm.Effects.from_json((FIXTURES / "effects-plain.json").read_text())._analysis


def subgroups(seed=0, levels=("F", "M", "X"), arms=("a", "b", "c"), **fields):
    generator, count = np.random.default_rng(seed), len(arms)
    means = generator.normal(size=(len(levels), count))
    covariance = np.cov(generator.normal(size=(means.size, 40)))
    record = replace(RECORD, arm_sizes=(30,) * count, **fields)
    blocks = covariance.reshape(len(levels), count, len(levels), count)
    effects = {
        level: fm.Effects(arms, means[j], blocks[j, :, j], replace(record, population=f"the units with sex = {level}"))
        for j, level in enumerate(levels)
    }
    return Subgroups("sex", effects, covariance, fm.Effects(arms, means.mean(0), blocks.mean((0, 2)), record))


def wald(means, covariance, weights):
    return (weights @ means) @ np.linalg.solve(weights @ covariance @ weights.T, weights @ means)


STEPS = np.diff(np.eye(3), axis=0)


def test_interaction_is_the_wald_test_of_differences_of_differences():
    result = subgroups()
    expected = wald(result.means.ravel(), result.covariance, np.kron(STEPS, STEPS))
    test = result.interaction_test()
    assert (test.statistic, test.df, test.p_value) == pytest.approx((expected, 4, stats.chi2.sf(expected, 4)))
    few = subgroups(df=9).interaction_test()
    assert few.p_value == pytest.approx(stats.f.sf(expected * 6 / 36, 4, 6))
    assert repr(few).startswith("F(4, 6) = ")


def test_a_test_that_cannot_be_made_is_refused_and_the_rest_prints():
    for result, reason in ((subgroups(df=3), "too few clusters"), (subgroups(levels=["F"]), "one level")):
        with pytest.raises(fm.InputError, match=reason):
            result.interaction_test()
        assert reason in str(result)


def test_few_clusters_give_t_and_hotelling():
    effects = subgroups(df=7)["F"]
    table = effects.pairwise(adjust=None)
    assert ((table.upper - table.estimate) / table.std_error).tolist() == pytest.approx([stats.t.ppf(0.975, 7)] * 3)
    assert table.p_value.tolist() == pytest.approx(2 * stats.t.sf(abs(table.estimate / table.std_error), 7))
    assert (effects.pairwise(adjust="max-t").upper > subgroups()["F"].pairwise(adjust="bonferroni").upper).all()
    chance = stats.f.sf(wald(effects.means, effects.covariance, STEPS) * 6 / 14, 2, 6)
    assert effects.global_test().p_value == pytest.approx(chance)
    assert effects.region(1 - chance * 0.99).contains([0, 0, 0])
    assert not effects.region(1 - chance * 1.01).contains([0, 0, 0])


def test_pooling_few_clusters_follows_barnard_and_rubin():
    tables = [subgroups(seed, df=12)["F"] for seed in range(4)]
    rows = [table.pairwise().iloc[0] for table in tables]
    added = 1.25 * np.var([row.estimate for row in rows], ddof=1)
    share = added / (added + np.mean([row.std_error**2 for row in rows]))
    df = 1 / (share**2 / 3 + 1 / (13 / 15 * 12 * (1 - share)))
    row = fm.pool(tables).pairwise(adjust=None).iloc[0]
    assert (row.upper - row.estimate) / row.std_error == pytest.approx(stats.t.ppf(0.975, df))


@pytest.mark.parametrize("test", ["D1", "D2"])
def test_pooling_equal_tables_keeps_the_interaction(test):
    for df, slack in ((None, 1e-9), (30, 0.02)):
        one = subgroups(df=df)
        pooled = fm.pool([one] * 3, test=test).interaction_test()
        assert pooled.p_value == pytest.approx(one.interaction_test().p_value, rel=slack)


def test_pool_keeps_the_shape():
    tables = [subgroups(seed) for seed in range(3)]
    pooled = fm.pool([{"y": table, "z": table.overall} for table in tables])
    assert pooled["y"]["M"].to_json() == fm.pool([table["M"] for table in tables]).to_json()
    assert pooled["y"].covariance[3:6, 3:6] == pytest.approx(pooled["y"]["M"].covariance)
    assert pooled["z"].to_json() == pooled["y"].overall.to_json()
    for wrong, reason in (
        ([tables[0], subgroups(levels=["F", "M"])], "same subgroups"),
        ([tables[0], tables[0].overall], "item 1 is a Effects"),
        ([{"y": tables[0]}, {"z": tables[0]}], "same outcomes"),
        (list(tables[0].values()), "population"),
        (tables[0], "a list"),
    ):
        with pytest.raises(fm.InputError, match=reason):
            fm.pool(wrong)


def test_round_trips():
    for result in (subgroups(levels=(0, 1), outcome_spread=2.0), fm.pool([subgroups(0), subgroups(1)])):
        for restored in (Subgroups.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
            assert (restored.to_json(), str(restored)) == (result.to_json(), str(result))
    with pytest.raises(fm.InputError, match="that of Subgroups"):
        fm.Effects.from_json(result.to_json())


def test_format_2_stays_readable():
    text = (FIXTURES / "subgroups-2.json").read_text()
    assert Subgroups.from_json(text).to_json() == text.strip()
    assert Subgroups.from_json(text).interaction_test().df == 1
    text = (FIXTURES / "effects-2.json").read_text()
    effects = fm.Effects.from_json(text)
    assert effects.to_json() == text.strip()
    for words in ("over the overlap population", "linear correction (auto)", "clusters (school)", "t, on 11 degrees"):
        assert words in " ".join(str(effects).split())
