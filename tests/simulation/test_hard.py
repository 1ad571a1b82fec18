"""The study's hard cases."""

import numpy as np
import pytest

import fastmatch as fm
from fastmatch.simulation.hard_cohorts import HARD_COHORTS


@pytest.mark.parametrize("name", HARD_COHORTS)
def test_a_hard_cohort_repeats_and_has_units_in_every_arm(name):
    cohort, again = (HARD_COHORTS[name](np.random.default_rng(1)) for _ in range(2))
    assert np.array_equal(cohort.y, again.y)
    assert len(cohort.y) == len(cohort.arm) == len(cohort.x)
    assert np.bincount(cohort.arm).min() > 100


def test_the_study_runs_each_kind_of_hard_case():
    cases = ["few events", "rare survival", "unequal clusters", "gaps follow the outcome"]
    study = fm.simulate("hard", levels={"sizes": cases}, replications=4, progress=False)
    estimators = study.groupby("sizes")["estimator"].agg(list).to_dict()
    assert estimators == {
        case: ["risk", "hazard ratio"] if "survival" in case else ["default", "IPW"] for case in cases
    }
    rare = study.query("sizes == 'few events' and estimator == 'default'").iloc[0]
    assert rare["intervals"] >= 0.75
    assert 0.005 < rare["width"] < 0.1
