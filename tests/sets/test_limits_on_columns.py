"""Calipers on columns, with replacement."""

import numpy as np
import pandas as pd
import pytest
from plain_sets import Plain

import fastmatch as fm
import naive
from cohorts import TRIAL_COVARIATES, assert_same_effects, simulated, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("method", ["gps", "scalar", "covariates", "common-referent"])
@pytest.mark.parametrize(("matches", "caliper"), [(1, {"x0": 0.05}), (2, {"x1": 1, "x2": 0.7, "scores": 0.8})])
def test_each_target_gets_the_nearest_donors_that_the_calipers_allow(matches, caliper, method, tied):
    _, arm, x = simulated(400, 3, 3, 2, tied)
    options = {"method": method, "matches": matches, "caliper": caliper}
    pairs = fm.match(arm, x, reference=0, replace=True, **options).pairs()
    plain, expected = Plain(arm, x, **options), {}
    for target in np.flatnonzero(arm == 0):
        pools = [
            np.flatnonzero((arm == donor_arm) & np.isfinite(plain.distance[target])) for donor_arm in plain.donor_arms
        ]
        if min(map(len, pools)) >= matches:
            near = [pool[naive.nearest(plain.distance[target, pool] ** 2, matches, slack=1e-20)] for pool in pools]
            expected[target] = {target, *np.concatenate(near)}
    assert pairs.groupby("unit")["donor"].agg(set).to_dict() == expected


@pytest.mark.parametrize("reference", [None, "A"])
@pytest.mark.parametrize("method", ["gps", "vector", "covariates"])
def test_a_narrow_caliper_on_whole_numbers_is_exact_matching_and_a_wide_one_is_none(method, reference):
    def run(**options):
        options |= {"data": trial(), "method": method, "reference": reference, "correction": "linear"}
        return fm.estimate("y", "arm", TRIAL_COVARIATES, **options)

    assert_same_effects(run(caliper={"band": 1e9}), run())
    if method != "vector":  # whose strata make way for empty cells only
        np.testing.assert_allclose(run(caliper={"smoker": 0.5}).means, run(exact="smoker").means)
    if method != "covariates":
        assert_same_effects(run(caliper={"scores": 0.2}), run(caliper=0.2))


def test_the_outcome_may_not_have_a_caliper():
    with pytest.raises(fm.InputError, match="'y' also has a caliper"):
        fm.estimate("y", "arm", TRIAL_COVARIATES, data=trial(), caliper={"y": 1})


def test_a_difference_equal_to_the_caliper_is_within_it():
    table = pd.DataFrame({"arm": [0, 0, 1, 1], "x": [1.0, 2, 2.5, 1.5], "dose": [0.4, 1000.4, 1000.1, 0.1]})
    assert fm.match("arm", ["x"], data=table, caliper={"dose": 0.3}).retained.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"caliper": {"agee": 5}}, "no column 'agee'. Did you mean 'age'"),
        ({"caliper": {"age": 0}}, "caliper on 'age' must be a positive number; got 0. To match on equal values"),
        ({"caliper": {"age": float("nan")}}, "must be a positive number"),
        ({"caliper": {"age": "5"}}, "must be a positive number"),
        ({"caliper": {3: 5}}, "keys of caliper must be names"),
        ({"caliper": {}}, "widths by column"),
        ({"caliper": {"site": 1}}, "'site', which holds labels"),
        ({"caliper": {"arm": 1}}, "the treatment 'arm'"),
        ({"caliper": {"gappy": 1}}, "'gappy'"),
        ({"caliper": {"age": 1e-9, "bmi": 1e-9}}, "No target is left"),
        ({"caliper": {"age": 5}, "search": "approximate"}, "cannot keep to calipers on columns"),
        ({"replace": False}, "reference=; the smallest is 'C'"),
        ({"method": "common-referent", "replace": True}, "reference="),
        ({"replace": "no"}, "replace must be True or False"),
        ({"order": "optimal"}, "order applies to replace=False only"),
        ({"replace": False, "order": "random"}, "order='random' is not known"),
        ({"replace": False, "search": "approximate"}, "cannot take used donors away"),
        ({"replace": False, "reference": "A", "caliper": 1e-9}, "No target is left: each has too few unused donors"),
    ],
)
def test_refusals(options, message):
    table = trial().assign(
        site=lambda frame: frame["band"].map("site {}".format), gappy=lambda frame: frame["age"].shift()
    )
    with pytest.raises(fm.InputError, match=message):
        fm.match("arm", TRIAL_COVARIATES, data=table, **options)
