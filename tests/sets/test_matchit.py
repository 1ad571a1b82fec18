"""The same donors as MatchIt; reference/sets.R wrote its answers."""

import json

import pytest

import fastmatch as fm
from cohorts import REFERENCE, TRIAL_COVARIATES, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
CASES = json.loads((REFERENCE / "sets.json").read_text(encoding="utf-8"))["cases"]
TRIAL = trial()


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['reference']} {case['options']}")
def test_the_donors_are_matchits(case):
    table, covariates = TRIAL[TRIAL["arm"].isin([case["reference"], *case["others"]])], TRIAL_COVARIATES
    table = table.assign(arm=table["arm"] == case["reference"])
    options = {"replace": False, **case["options"]}
    if options.pop("probability", False):
        table = table.assign(score=fm.weight("arm", covariates, data=table).scores[:, 1])
        covariates, options["method"] = ["score"], "covariates"
    pairs = fm.match("arm", covariates, data=table, reference=True, **options).pairs()
    donors = pairs[~pairs["arm"]].groupby("unit")["donor"].agg(set).to_dict()
    assert donors == dict(zip(case["targets"], map(set, case["donors"]), strict=True))
