"""Survival with the other options of a design and of its estimator."""

import dask.dataframe as dd
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastmatch as fm
from cohorts import assert_same_effects

X = ["x1", "x2"]
pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


@pytest.mark.usefixtures("usual_variances")
def test_each_subgroup_has_its_own_censoring(cohort):
    """With known scores, a level's result is that of its rows alone."""
    half = cohort.index % 2 == 0
    early = half & (cohort.index % 3 == 0) & (cohort.time > 2)
    table = cohort.assign(half=half, time=cohort.time.mask(early, 2), died=cohort.died.mask(early, 0))
    scores = fm.weight("arm", X, data=table).scores
    survival = fm.weight("arm", X, data=table, scores=scores).survival("time", "died")
    alone = fm.weight("arm", X, data=table[half], scores=scores[half]).survival("time", "died")
    assert_same_effects(survival.risk(10, by="half")[True], alone.risk(10))
    assert_same_effects(survival.restricted_mean(10, by="half")[True], alone.restricted_mean(10))
    restored = fm.Survival.from_json(survival.to_json())
    assert restored.risk(10, by="half").interaction_test() == survival.risk(10, by="half").interaction_test()


def test_a_subgroup_is_not_extrapolated(cohort):
    short = (cohort.index % 2 == 0) & (cohort.time >= 8)
    table = cohort.assign(odd=cohort.index % 2, time=cohort.time.mask(short, 8), died=cohort.died.mask(short, 0))
    with pytest.raises(fm.InputError, match="where odd = 0 ends at time = 8"):
        fm.match("arm", X, data=table).survival("time", "died").risk(10, by="odd")


def test_a_level_without_weight_leaves_the_others(cohort):
    design = fm.match("arm", X, data=cohort, reference="b")
    subgroups = design.survival("time", "died").risk(10, by=design.weights > 0, correction=None)
    assert list(subgroups) == [True]
    assert_allclose(subgroups[True].means, design.survival("time", "died").risk(10, correction=None).means)


@pytest.mark.parametrize("make", [fm.match, fm.weight])
@pytest.mark.usefixtures("usual_variances")
def test_clusters_of_copies_add_no_information(cohort, make):
    table = cohort.assign(person=cohort.index)
    once = make("arm", X, data=table).survival("time", "died", clusters="person")
    twice = make("arm", X, data=pd.concat([table, table], ignore_index=True)).survival(
        "time", "died", clusters="person"
    )
    assert_allclose(twice.curves.std_error, once.curves.std_error, rtol=0.01)
    assert_allclose(twice.risk(10, correction=None).covariance, once.risk(10, correction=None).covariance, rtol=0.01)
    assert_allclose(*(survival.hazard_ratios(ties="breslow").std_error for survival in (twice, once)), rtol=0.01)


def test_clusters_that_need_a_correction_get_one(cohort):
    design, site = fm.match("arm", X, data=cohort, method="vector"), cohort.index % 60
    assert "clusters need that" in " ".join(repr(design.survival("time", "died", clusters=site)).split())
    assert "60 clusters" in repr(design.survival("time", "died").risk(10, clusters=site))


@pytest.mark.parametrize("covariates", [None, X])
def test_whole_sampling_weights_are_copies(cohort, covariates):
    table = cohort.assign(people=1 + cohort.index % 3)
    weighted = fm.weight("arm", X, data=table, sampling_weights="people")
    copied = fm.weight("arm", X, data=table.loc[table.index.repeat(table.people)].reset_index())
    from_weights, from_copies = (
        design.survival("time", "died", censoring_covariates=covariates) for design in (weighted, copied)
    )
    assert_allclose(from_weights.curves.estimate, from_copies.curves.estimate)
    assert_allclose(
        from_weights.hazard_ratios(ties="breslow").estimate, from_copies.hazard_ratios(ties="breslow").estimate
    )


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (fm.match, {"sampling_weights": "weighting"}),
        (fm.match, {"reference": "a", "replace": False}),
        (fm.match, {"caliper": 0.3, "method": "covariates"}),
        (fm.weight, {"target": "overlap"}),
        (fm.weight, {"trim": 0.15}),
    ],
)
@pytest.mark.usefixtures("usual_variances")
def test_on_every_design_the_uncorrected_risk_is_the_curve(cohort, make, options):
    survival = make("arm", X, data=cohort, **options).survival("time", "died")
    rows, risk = survival.curves.query("time == 10"), survival.risk(10, correction=None)
    assert_allclose(1 - rows.estimate, risk.means)
    assert_allclose(rows.std_error**2, risk.covariance.diagonal())
    assert_allclose(survival.risk(10, correction="boosted").means, risk.means, atol=0.08)
    assert "gamma" not in " ".join(risk.sensitivity().columns).lower()


def test_dask_gives_what_memory_gives(cohort):
    ours, theirs = (
        fm.match("arm", X, data=data).survival("time", "status", cause=2, censoring_covariates=["x1"])
        for data in (dd.from_pandas(cohort, npartitions=2), cohort)
    )
    assert_same_effects(ours.risk(10), theirs.risk(10))
    pd.testing.assert_frame_equal(ours.hazard_ratios(), theirs.hazard_ratios())
