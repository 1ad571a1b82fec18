"""What is estimated from sets, against sums over the sets themselves."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm, rankdata, wilcoxon

import fastmatch as fm
import naive
from cohorts import assert_same_effects, simulated
from fastmatch.diagnostics import code_of

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def by_set(design, values):
    """Sets × arms."""
    sets = design.sets()
    return sets.assign(value=values[sets["unit"]]).pivot_table("value", "set", "arm").to_numpy(copy=True)


@pytest.mark.parametrize(("method", "matches"), [("gps", 1), ("covariates", 2), ("vector", 1), ("common-referent", 1)])
def test_the_covariance_is_that_of_the_sets(method, matches):
    y, arm, x = simulated(600, seed=4)
    design = fm.match(arm, x, reference=0, replace=False, method=method, matches=matches, caliper=1)
    table, plain = by_set(design, y), design.estimate(y, correction=None)
    np.testing.assert_allclose(plain.means, table.mean(0))
    np.testing.assert_allclose(plain.covariance, np.cov(table.T, ddof=0) / len(table))

    d, weights, noise = naive.regressors(x), design.weights, np.zeros(3)
    for donor_arm in (1, 2):
        in_arm = arm == donor_arm
        fitted = d @ np.linalg.lstsq(d[in_arm], y[in_arm], rcond=None)[0]
        table[:, donor_arm] += by_set(design, fitted)[:, 0] - by_set(design, fitted)[:, donor_arm]
        full_weights = weights[in_arm] + (d[design.retained].sum(0) - weights[in_arm] @ d[in_arm]) @ np.linalg.pinv(
            d[in_arm]
        )
        noise[donor_arm] = max((full_weights**2 - weights[in_arm] ** 2) @ (y - fitted)[in_arm] ** 2, 0)
    corrected = design.estimate(y, correction="linear")
    np.testing.assert_allclose(corrected.means, table.mean(0))
    expected = np.cov(table.T, ddof=0) / len(table) + np.diag(noise) / len(table) ** 2
    np.testing.assert_allclose(corrected.covariance, expected)


def test_sets_count_rows_as_the_input_does():
    _, arm, x = simulated(200)
    x[:7, 0] = np.nan
    design = fm.match(arm, x, reference=1, replace=False, missing="drop")
    sets = design.sets()
    assert list(sets) == ["set", "unit", "arm"]
    assert sets["arm"].tolist() == arm[sets["unit"]].tolist() == [1, 0, 2] * int(design.retained.sum())
    assert sorted(sets["unit"]) == np.flatnonzero(design.weights).tolist()
    with pytest.raises(fm.InputError, match="there are no sets"):
        fm.match(arm[7:], x[7:]).sets()


@pytest.mark.parametrize(("share", "messages"), [(0.05, []), (0.45, ["are scarce"]), (0.7, ["are scarce", "ran out"])])
def test_a_shortage_of_donors_warns(share, messages):
    rng = np.random.default_rng(0)
    arm = np.arange(3000) < share * 3000
    with pytest.warns(fm.FastmatchWarning) if messages else np.errstate():
        design = fm.match(arm, rng.normal(0.4 * arm), reference=True, replace=False)
    assert [phrase for phrase in ("are scarce", "ran out") if f"Donors {phrase}" in repr(design)] == messages
    codes = [code_of(warning) for warning in design.estimate(rng.normal(size=3000), correction="linear").warnings]
    assert ("donors-scarce" in codes, "donors-ran-out" in codes) == ("are scarce" in messages, "ran out" in messages)


@pytest.mark.parametrize("digits", [8, 0])
def test_rosenbaums_bounds(digits):
    y, arm, x = simulated(900, seed=1)
    y, design = y.round(digits), fm.match(arm, x, reference=0, replace=False, caliper=0.5)
    effects = pickle.loads(pickle.dumps(design.estimate(y, correction="linear")))
    table, bounds = by_set(design, y), effects.sensitivity(baseline=0, gamma=2.5)
    for row, gaps in zip(bounds.itertuples(), (table[:, 1:] - table[:, [0]]).T, strict=True):
        ranks = rankdata(np.abs(gaps[gaps != 0]))

        def bound(gamma, ranks=ranks, gaps=gaps):
            chance = gamma / (1 + gamma)
            spread = np.sqrt(chance * (1 - chance) * (ranks**2).sum())
            return 4 * norm.sf(ranks[gaps[gaps != 0] > 0].sum(), chance * ranks.sum(), spread)

        assert bound(1) == pytest.approx(2 * wilcoxon(gaps, method="approx").pvalue, rel=1e-6, abs=0)
        assert row.p_value_bound == pytest.approx(min(bound(2.5), 1), rel=1e-6, abs=0)
        assert bound(row.gamma) == pytest.approx(0.05)


def test_rosenbaums_bounds_need_independent_pairs():
    y, arm, x = simulated(300, 2)
    pairs, triples = (fm.match(arm, x, reference=0, replace=False, matches=matches) for matches in (1, 2))
    assert pairs.estimate(np.arange(300) % 5).sensitivity()["gamma"].tolist() == [1]
    pooled = fm.pool([pairs.estimate(y), pairs.estimate(y + x[:, 0])])
    for effects in (triples.estimate(y), pooled, pairs.estimate(y, clusters=np.arange(300) // 5)):
        assert "gamma" not in effects.sensitivity()
        with pytest.raises(fm.InputError, match="need independent pairs"):
            effects.sensitivity(gamma=2)


@pytest.mark.parametrize("options", [{"order": "optimal"}, {"method": "common-referent"}])
def test_a_dask_table_gives_the_same_sets(options):
    import dask.dataframe as dd
    import pandas as pd

    y, arm, x = simulated(300, tied=True)
    table = pd.DataFrame(x, columns=list("abcd")).assign(y=y, arm=arm)
    options = {"reference": 0, "replace": False, "caliper": {"a": 1, "d": 1}, "correction": "linear", **options}
    parted = fm.estimate("y", "arm", list("abc"), data=dd.from_pandas(table, 3), **options)
    assert_same_effects(parted, fm.estimate("y", "arm", list("abc"), data=table, **options))
