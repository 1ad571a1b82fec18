import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmatch as fm
from fastmatch.simulation.configurations import configurations
from fastmatch.simulation.durations import Durations


@pytest.mark.parametrize(("outcome", "estimand"), [("crossing", "ATT"), ("informative", "ATE")])
def test_a_large_cohort_is_confounded_and_weighting_finds_the_truth(outcome, estimand):
    (own,) = configurations("survival", {"outcome": outcome, "estimand": estimand, "shift": 0.5}, 1, 0)
    durations = Durations(own._replace(n1=20_000), 0)
    x, arm = durations.population.covariates(), durations.population.arm
    (time, event), truths = durations.draw(x), durations.truths()
    censored = (event == 0).reshape(3, -1).mean(1)
    assert 0.39 < censored.mean() < 0.41 and np.ptp(censored) > 0.2 and (event == 2).mean() > 0.1
    design = fm.weight(arm, x, reference=durations.population.reference)
    survival = design.survival(time, event, cause=1, censoring_covariates=x if durations.informative else None)
    assert_allclose(survival.risk(1).means, truths["risk"], atol=0.02)
    assert_allclose(survival.restricted_mean(1).means, truths["restricted mean"], atol=0.012)
    crude = fm.weight(arm, np.arange(len(arm)) % 2).survival(time, event, cause=1).risk(1)
    assert np.abs(crude.means - truths["risk"]).max() > 0.06


def test_the_runner_takes_the_design(tmp_path):
    options = {"levels": {"outcome": "proportional", "shift": 0.25, "estimand": "ATE"}, "replications": 10}
    table = fm.simulate("survival", checkpoint=tmp_path / "study.jsonl", **options)
    assert {"matching risk", "matching restricted mean", "weighting hazard ratio"} < set(table.estimator)
    assert (table.replications == 10).all() and (table.region >= 0.7).all()
    assert table.equals(fm.simulate("survival", checkpoint=tmp_path / "study.jsonl", **options))
