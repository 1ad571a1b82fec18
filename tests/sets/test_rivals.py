"""Binary comparisons, and both rivals in the study."""

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from cohorts import TRIAL_COVARIATES, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
ONE = {"n1": [600], "gamma": [1], "shift": [1], "variance2": [1], "variance3": [1], "covariance": [0]}
ONE |= {"covariates": [3], "distribution": ["normal"], "theta": [10], "surface": ["linear"]}


@pytest.mark.parametrize(
    ("options", "targets", "whom"),
    [
        ({}, [None] * 3, ["arms A and B", "arms A and C", "arms B and C"]),
        ({"reference": "B", "matches": 2, "exact": "smoker"}, ["B", None, "B"], ["arm B", "arms A and C", "arm B"]),
        ({"reference": "A", "replace": False, "caliper": 0.2}, ["A", "A", "C"], ["arm A", "arm A", "arm C"]),
        (
            {"sampling_weights": "band", "clusters": "site"},
            [None] * 3,
            ["arms A and B", "arms A and C", "arms B and C"],
        ),
    ],
)
def test_each_row_is_the_analysis_of_its_two_arms_alone(options, targets, whom):
    table = trial().assign(site=np.arange(450) // 3)
    table.loc[:4, "age"] = np.nan
    found = fm.binary_comparisons("y", "arm", TRIAL_COVARIATES, data=table, missing="drop", **options)
    rows = []
    for pair, reference in zip(["AB", "AC", "BC"], targets, strict=True):
        two, own = table[table["arm"].isin(list(pair))].dropna(), options | {"reference": reference}
        effects = fm.estimate("y", "arm", TRIAL_COVARIATES, data=two, **own)
        rows.append(effects.pairwise(1 - 0.05 / 3).assign(targets=effects._analysis.targets))
    expected = pd.concat(rows, ignore_index=True).assign(p_value=lambda own: (3 * own["p_value"]).clip(upper=1))
    pd.testing.assert_frame_equal(found[list(expected)], expected)
    assert found["describes"].tolist() == whom
    assert found["dropped"].str.startswith("missing values: 5").all()


def test_a_refusal_names_the_two_arms():
    with pytest.raises(fm.InputError, match="Between the arms 'A' and 'B': No target is left"):
        fm.binary_comparisons("y", "arm", TRIAL_COVARIATES, data=trial(), caliper=1e-12)


@pytest.mark.parametrize("method", ["common-referent", "binary"])
def test_in_the_study_the_rivals_miss_the_target_population(method, tmp_path):
    options = {"levels": ONE, "replications": 12, "method": method, "checkpoint": tmp_path / "study.jsonl"}
    table = fm.simulate(**options)
    assert table["estimator"].tolist() == ["default", "B"]
    assert table["bias"][0] > 3 * table["bias_error"][0]
    pd.testing.assert_frame_equal(fm.simulate(**options), table)


def test_common_referent_matching_cannot_study_the_ate():
    with pytest.raises(fm.InputError, match="cannot study the ATE"):
        fm.simulate("ate", fraction=0.01, replications=2, method="common-referent")
