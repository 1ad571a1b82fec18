"""The line of a summary that names the estimator."""

import pytest

import fastmatch as fm
from cohorts import TRIAL_COVARIATES, trial


def estimator_line(effects):
    return " ".join(str(effects).partition("Estimator:")[2].partition("Arms:")[0].split())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "gps matching, 1 match, linear correction (auto), joint variance"),
        (
            {"method": "vector", "correction": None, "variance": "published", "variance_matches": 2},
            "vector matching, 1 match, 5 strata, no correction, published variance (J = 2)",
        ),
        (
            {"method": "covariates", "matches": 2, "metric": "euclidean", "exact": "smoker", "caliper": 0.5},
            "covariate matching, 2 matches, euclidean metric, exact on smoker, caliper 0.5, linear correction (auto), "
            "joint variance",
        ),
    ],
)
def test_matching_names_only_what_applies(options, expected):
    assert estimator_line(fm.estimate("y", "arm", TRIAL_COVARIATES, data=trial(), **options)) == expected


def test_weighting():
    design = fm.weight("arm", TRIAL_COVARIATES, data=trial(), common_support=True)
    assert estimator_line(design.estimate("y")) == "inverse probability weighting, common support"
    assert (
        estimator_line(design.estimate("y", "linear")) == "doubly robust weighting, linear regression, common support"
    )


@pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
def test_a_survey_with_clusters_names_its_population():
    data = trial().assign(school=[row % 25 for row in range(450)])
    design = fm.weight("arm", TRIAL_COVARIATES, data=data, target="overlap", trim=1 / 7, sampling_weights="band")
    effects = design.estimate("y", "boosted", clusters="school", outcome_covariates=["age", "bmi"])
    assert estimator_line(effects) == (
        "doubly robust weighting, boosted outcome model, overlap weights, outcome covariates (age + bmi), "
        "trimmed at 0.143, sampling weights (band), clusters (school)"
    )
    assert repr(design).startswith("Overlap weights, for the overlap population of the units with")
    assert "over the overlap population of the units with" in " ".join(str(effects).split())
