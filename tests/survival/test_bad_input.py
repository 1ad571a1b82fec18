import datetime as dt

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm

X = ["x1", "x2"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": lambda t: t.time - 1}, {}, r"'time' is negative in \d+ rows, first in"),
        ({"time": lambda t: t.time.mask(t.index == 3)}, {}, "missing"),
        ({"time": lambda t: np.where(t.index == 3, np.inf, t.time)}, {}, "infinite"),
        ({"time": 0}, {}, "zero in every row"),
        ({"time": "soon"}, {}, "must be numbers or durations"),
        ({"time": pd.Timestamp("2020-01-01")}, {}, "Subtract each unit's start"),
        ({"died": lambda t: t.died + 1}, {}, "holds 1, 2, with no 0 to mark censoring"),
        ({"died": lambda t: t.died + 1}, {"cause": 2}, "with no 0 to mark censoring"),
        ({"died": lambda t: t.status}, {}, "holds 0, 1, 2. Pass cause="),
        ({"died": lambda t: t.x1}, {}, "different values"),
        ({"died": lambda t: t.died.mask(t.index == 3)}, {}, "missing"),
        ({"died": 0}, {}, "every unit is censored"),
        ({}, {"cause": 3}, "cause=3 is not among them"),
        ({}, {"cause": 0}, "cause=0 marks censoring"),
        ({}, {"cause": [1, 2]}, "must be one code"),
        ({}, {"censored": "alive"}, "not censored='alive'"),
        ({}, {"censoring_covariates": ["x1", "died"]}, "part of the outcome"),
        ({}, {"censoring_covariates": ["arm"]}, "Leave it out"),
        ({}, {"clusters": "site"}, "no column 'site'"),
    ],
)
def test_refused_columns(cohort, change, options, message):
    design = fm.weight("arm", X, data=cohort.assign(**change))
    with pytest.raises(fm.InputError, match=message):
        design.survival("time", "died", **options)


@pytest.mark.parametrize(("time", "event"), [("x1", "died"), ("time", "arm"), ("died", "died")])
def test_a_column_has_one_role(design, time, event):
    with pytest.raises(fm.InputError, match=r"one role|both the time and the event"):
        design.survival(time, event)


@pytest.mark.parametrize("at", [0, -1, np.nan, np.inf, "5", True, [5, 10], None, dt.timedelta(5)])
def test_refused_horizons(design, at):
    with pytest.raises(fm.InputError, match=r"^at "):
        design.survival("time", "died").risk(at)


def test_corrections_for_other_kinds_of_outcome_are_refused(design):
    with pytest.raises(fm.InputError, match="pseudo-values"):
        design.survival("time", "died").risk(5, correction="logistic")


def test_nothing_is_extrapolated(cohort, design):
    short = (cohort.arm == "b") & (cohort.time >= 15)
    survival = design.survival(cohort.time.mask(short, 15), cohort.died.mask(short, 0))
    assert survival.curves.query("arm == 'b'").time.max() == 15
    assert survival.risk(15).warnings == ()
    for ask in (survival.risk, survival.restricted_mean):
        with pytest.raises(fm.InputError, match="Follow-up in arm 'b' ends at time = 15"):
            ask(15.5)


def test_a_curve_that_ends_in_an_event_warns_beyond_it(cohort, design):
    survival = design.survival("time", cohort.died.mask(cohort.time == 30, 1))
    with pytest.warns(fm.FastmatchWarning) as caught:
        assert survival.risk(40, correction=None).means == pytest.approx(1)
    assert any("Few units are still at risk at time = 40: 0 in arm 'a'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("covariates", [None, X])
def test_an_arm_without_events(cohort, design, covariates):
    with pytest.warns(fm.FastmatchWarning, match="no event .* arms 'c'"):
        survival = design.survival("time", cohort.died * (cohort.arm != "c"), censoring_covariates=covariates)
    with pytest.warns(fm.FastmatchWarning, match="constant|too few events"):
        assert survival.risk(12).means[2] == pytest.approx(0, abs=1e-12)
    assert (survival.curves.query("arm == 'c'")[["estimate", "lower"]] == 1).all(axis=None)
    for result in (survival, fm.Survival.from_json(survival.to_json())):
        with pytest.warns(fm.FastmatchWarning, match="arms 'c' have no event"):
            assert result.hazard_ratios("a").estimate.isna().tolist() == [False, True]
        assert "a / b" in repr(result) and "a / c" not in repr(result)
        assert "No hazard ratios" in repr(result.summary(baseline="c"))
        with pytest.raises(fm.InputError, match="baseline 'c' is zero or infinite"):
            result.hazard_ratios("c")


def test_with_events_in_one_arm_there_are_no_hazard_ratios(cohort, design):
    with pytest.warns(fm.FastmatchWarning, match="no event"):
        survival = design.survival("time", cohort.died * (cohort.arm == "a"))
    assert "No hazard ratios" in repr(survival)
    with pytest.raises(fm.InputError, match="arms 'b', 'c' have no event"):
        survival.hazard_ratios()


@pytest.mark.parametrize(("arm", "finite"), [("a", ["b / c"]), ("c", ["a / b"])])
def test_an_arm_whose_events_come_after_all_others_have_left(cohort, design, arm, finite):
    with pytest.warns(fm.FastmatchWarning, match="zero or infinite"):
        table = design.survival(cohort.time + 100 * (cohort.arm == arm), "died").hazard_ratios()
    assert table.dropna().contrast.tolist() == finite


def test_an_event_that_was_almost_sure_to_be_censored_warns(cohort, design):
    lucky = cohort.query("died == 1 and 15 < time < 25").groupby("arm").head(1).index
    prone = ((cohort.died == 0) & (cohort.time < 12)) | cohort.index.isin(lucky)
    with pytest.warns(fm.FastmatchWarning, match="unreliable by time = 25: in arm"):
        design.survival("time", "died", censoring_covariates=prone.to_numpy(float)).risk(25, correction=None)


def test_an_overfitted_model_of_censoring_warns(design):
    survival = design.survival("time", "died", censoring_covariates=np.random.default_rng(0).normal(size=(360, 100)))
    assert "the weights account for" in survival.warnings[0]
    assert design.survival("time", "died", censoring_covariates=X).warnings == ()


def test_later_edits_to_the_arrays_change_nothing(cohort, design):
    time, event = cohort.time.to_numpy(float), cohort.died.to_numpy().copy()
    survival = design.survival(time, event)
    time[:], event[:] = 1, 0
    assert survival.risk(12).means == pytest.approx(design.survival("time", "died").risk(12).means)
