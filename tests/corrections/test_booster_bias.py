"""What takes out the booster's own bias: scores as features, its prediction as a term, and products of three."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fastmatch as fm
from clusters import partitioned
from cohorts import assert_same_effects
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch.estimators.corrections import cross_fitted
from fastmatch.learners.folds import assign_folds
from fastmatch.learners.triples import find_triples, triple_products
from fastmatch_kernels.threads import SERIAL

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def triples_in(x, residuals):
    cohort, _ = read_cohort(CohortSpec(np.arange(len(x)) % 2, x), SERIAL)
    triples = find_triples(cohort, assign_folds(cohort, residuals - residuals.mean(), SERIAL), residuals, SERIAL)
    return triples, triple_products(cohort, triples, SERIAL)


def test_a_product_of_three_is_found_whatever_the_columns_origins():
    z, noise = np.random.default_rng(0).standard_normal((2, 2000, 6))
    z = (z - z.mean(0)) / z.std(0, ddof=1)
    product = z[:, 1] * z[:, 3] * z[:, 4]
    triples, products = triples_in(100 + 5 * z, 0.3 * product + noise[:, 0])
    assert np.sort(triples).tolist() == [[1, 3, 4]]
    np.testing.assert_allclose(products[:, 0], product, rtol=1e-3)


def test_heavy_tailed_noise_seldom_shows_a_product():
    rng = np.random.default_rng(1)
    alarms = [len(triples_in(rng.lognormal(size=(500, 8)), rng.standard_t(3, 500))[0]) > 0 for _ in range(100)]
    assert sum(alarms) <= 5


def confounded_by_triple(size):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((size, 8))
    product = x[:, :3].prod(1)
    return 0.3 * product + x[:, 3] + rng.standard_normal(size), 1 * (rng.random(size) < expit(product)), x


def test_a_product_of_three_that_confounds_is_corrected(monkeypatch):
    y, arm, x = confounded_by_triple(8000)
    design = fm.weight(arm, x)

    def standard_errors_from_zero():
        effect = design.estimate(y, correction="boosted").versus(0).iloc[0]
        return abs(effect.estimate) / effect.std_error

    assert standard_errors_from_zero() < 2.5
    monkeypatch.setattr(cross_fitted, "find_triples", lambda *_: np.empty((0, 3), int))
    assert standard_errors_from_zero() > 4


@pytest.mark.parametrize(("bend", "is_term"), [(0.0, False), (2.0, True)])
def test_the_prediction_is_a_term_only_where_the_trees_explain_much(bend, is_term, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 3))
    y = x[:, 0] + bend * np.sin(x[:, 0] * x[:, 1]) + 0.5 * rng.standard_normal(800)
    design = fm.weight(rng.random(800) < expit(x[:, 0]), x)
    usual = design.estimate(y, correction="boosted")
    monkeypatch.setattr(cross_fitted, "_EXPLAINED_PER_SLOPE", np.inf)
    assert (usual.means != design.estimate(y, correction="boosted").means).any() == is_term


def test_boosted_scores_help_where_the_outcome_follows_the_score():
    """The same scores as a table give the same weights, but are no features."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1500, 10))
    chance = expit(x.sum(1))
    arm, y = 1 * (rng.random(1500) < chance), 4 * chance + 0.1 * rng.standard_normal(1500)
    boosted = fm.match(arm, x, scores="boosted")
    with_scores, without = (
        design.estimate(y, correction="boosted") for design in (boosted, fm.match(arm, x, scores=boosted.scores))
    )
    assert abs(with_scores.pairwise().estimate[0]) < abs(without.pairwise().estimate[0])
    assert "learns from the boosted scores" in " ".join(str(with_scores).split())
    assert "learns from the boosted scores" not in " ".join(str(without).split())
    unrelated = boosted.estimate(np.random.default_rng(5).normal(size=len(y)), correction="boosted")
    assert "learns from the boosted scores" not in " ".join(str(unrelated).split())


def test_the_added_terms_reach_a_dask_table_and_subgroups():
    y, arm, x = confounded_by_triple(3000)
    table = pd.DataFrame(x[:, :4], columns=list("abcd")).assign(y=y + np.abs(x[:, 3]), arm=arm, group=x[:, 4] > 0)
    in_memory, on_dask = (
        fm.estimate("y", "arm", list("abcd"), data=data, scores="boosted", correction="boosted", by="group")
        for data in (table, partitioned(table))
    )
    assert_same_effects(on_dask[True], in_memory[True], 1e-6)
