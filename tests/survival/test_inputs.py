"""Times in single precision, long codes, and columns that are edited after a Survival was made."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fastmatch as fm
from cohorts import assert_same_effects

X = ["x1", "x2"]
pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def through_stata(table, folder):
    table.to_stata(folder / "cohort.dta", write_index=False)
    return fm.read_table(folder / "cohort.dta")


ARRIVALS = {
    "numpy": lambda table, folder: table,
    "nullable": lambda table, folder: table.astype({"years": "Float32"}),
    "widened": lambda table, folder: table.astype({"years": "float64"}),
    "polars": lambda table, folder: pl.from_pandas(table),
    "stata": through_stata,
}


@pytest.mark.parametrize("arrival", ARRIVALS)
def test_single_times_count_at_the_horizon(cohort, arrival, tmp_path):
    """As singles, 0.3 is a little above its double and 0.7 a little below, and here follow-up ends at 0.7."""
    table = cohort.assign(years=np.minimum(cohort.time, 7) / 10, died=cohort.died * (cohort.time <= 7))
    singles = ARRIVALS[arrival](table.astype({"years": "float32"}), tmp_path)
    double, single = (fm.match("arm", X, data=data).survival("years", "died") for data in (table, singles))
    pd.testing.assert_frame_equal(single.curves, double.curves, check_dtype=False, rtol=1e-12)
    for horizon in (0.3, 0.7):
        assert_allclose(single.risk(horizon).means, double.risk(horizon).means)
        assert_allclose(single.restricted_mean(horizon).means, double.restricted_mean(horizon).means, rtol=1e-6)
    with pytest.raises(fm.InputError, match=r"ends at years = 0\.7,"):
        single.risk(0.7001)


def test_a_single_horizon_reaches_a_double_time(cohort, design):
    survival = design.survival(cohort.time / 10, "died")
    assert_same_effects(survival.risk(np.float32(0.7)), survival.risk(0.7))


def test_whole_times_are_compared_exactly(design):
    survival = design.survival("time", "died")
    assert_allclose(survival.risk(7 - 1e-7).means, survival.risk(6.5).means)


@pytest.mark.parametrize("option", ["by", "clusters", "outcome_covariates"])
def test_a_question_reads_its_columns_again(cohort, option):
    cohort["extra"] = cohort.index % 4
    design = fm.match("arm", X, data=cohort)
    survival = design.survival("time", "died")
    before = survival.risk(10, **{option: "extra"}).to_json()
    cohort["extra"] = cohort.index % 3
    after = survival.risk(10, **{option: "extra"}).to_json()
    assert before != after == design.survival("time", "died").risk(10, **{option: "extra"}).to_json()
    assert fm.Survival.from_json(survival.to_json()).risk(10, **{option: "extra"}).to_json() == after


def test_the_columns_of_the_curves_are_those_at_the_call(cohort):
    cohort["site"] = cohort.index % 60
    design = fm.match("arm", X, data=cohort)
    expected = design.survival("time", "died", clusters="site").hazard_ratios()
    survival = design.survival("time", "died", clusters="site")
    cohort.loc[:, ["site", "time", "died"]] = cohort[["site", "time", "died"]].to_numpy()[::-1] // [7, 1, 1]
    pd.testing.assert_frame_equal(survival.hazard_ratios(), expected)


@pytest.mark.parametrize("codes", [["0", "250.10", "250.1"], [0, 2**60, 2**60 + 1], ["00", "01", "02"]])
def test_codes_that_one_float_would_hold_stay_apart(cohort, design, codes):
    survival = design.survival("time", np.array(codes)[cohort.status], cause=codes[1])
    pd.testing.assert_frame_equal(survival.curves, design.survival("time", "status", cause=1).curves)
