"""Dropped rows draw a warning when their gaps follow the outcome, and not when they follow the arm or covariates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fastmatch as fm
from fastmatch.data import incomplete
from fastmatch.data.build import read_cohort
from fastmatch.data.dropped_outcomes import dropped_outcome_warnings
from fastmatch.data.spec import CohortSpec
from fastmatch.data.tables.columns import Column
from fastmatch_kernels.threads import SERIAL

COVARIATES = ["bmi", "age", "site"]


def table_with_gaps(log_odds, rows=1500):
    """`log_odds` is an expression in the columns, for the log odds of a gap in bmi."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"bmi": rng.normal(size=rows), "age": rng.normal(size=rows)})
    table["site"] = rng.choice(["east", "north", "west"], rows)
    table["ward"] = rng.integers(0, 12, rows)
    table["arm"] = np.where(rng.random(rows) < expit(table.bmi), "drug", "none")
    table["y"] = table.bmi + table.age**2 + 2 * (table.site == "east") + (table.arm == "drug") + rng.normal(size=rows)
    table["by_ward"] = table.y + 2 * (table.ward < 4)
    table.loc[rng.random(rows) < expit(table.eval(log_odds, engine="python")), "bmi"] = np.nan
    return table


def warnings_of(table, outcome="y", clusters=None):
    cohort, _ = read_cohort(CohortSpec("arm", COVARIATES, table, missing="drop"), SERIAL)
    return dropped_outcome_warnings(cohort, outcome, clusters)


@pytest.mark.parametrize(
    "log_odds", ["-1", "-2 + 2 * (arm == 'drug')", "-2 + age**2", "-2 + 2 * (site == 'east')", "-20 + 40 * (age > 1)"]
)
def test_gaps_that_follow_the_arm_or_covariates_are_not_warned_of(log_odds):
    assert not warnings_of(table_with_gaps(log_odds))


def test_gaps_that_follow_the_outcome_are_warned_of():
    table = table_with_gaps("-1 - 0.6 * (y - 2) * (arm == 'none')")
    (warning,) = warnings_of(table)
    assert warning.code == "dropped-outcomes-differ"
    assert "in arm 'none'" in warning and "lack 'bmi'" in warning and "lower" in warning and "impute" in warning
    assert warnings_of(table[::-1]) == warnings_of(table.assign(age=1e6 * table.age + 1e9)) == [warning]
    assert warnings_of(dd.from_pandas(table, 3)) == warnings_of(table, table.y) == [warning]


def test_a_large_cohort_is_sampled_alike_on_dask(monkeypatch):
    monkeypatch.setattr(incomplete, "MOST_ROWS", 300)
    table = table_with_gaps("-2 + 0.6 * y")
    sampled = warnings_of(table)
    assert sampled and sampled == warnings_of(dd.from_pandas(table, 4))
    monkeypatch.undo()
    assert sampled != warnings_of(table)


def test_clusters_count_in_the_standard_error():
    table = table_with_gaps("-2 + 2 * (ward < 4)")
    assert warnings_of(table, "by_ward")
    assert not warnings_of(table, "by_ward", clusters="ward")


def test_a_difference_too_small_to_move_the_estimate_is_passed_over():
    table = table_with_gaps("-99", rows=20_000)
    few = table.index[table.arm == "drug"][:20]
    table.loc[few, "bmi"] = np.nan
    assert not warnings_of(table.assign(y=table.y + 1.5 * table.bmi.isna()))
    assert warnings_of(table.assign(y=table.y + 4 * table.bmi.isna()))


def test_rows_without_an_outcome_are_not_compared():
    table = table_with_gaps("-2 + 0.6 * y")
    assert not warnings_of(table.assign(y=table.y.where(table.bmi.notna())))
    pseudo_values = Column("risk", table.y.where(table.bmi.notna(), 0).to_numpy())
    assert not warnings_of(table, pseudo_values)


@pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
@pytest.mark.parametrize("call", ["estimate", "values", "design", "subgroups", "dask", "dask design"])
def test_every_way_to_estimate_gives_the_warning(call):
    table = table_with_gaps("-2 + 0.6 * y")
    data = dd.from_pandas(table, 2) if "dask" in call else table
    options = {"correction": "linear", "by": "site" if call == "subgroups" else None}
    if "design" in call:
        result = fm.weight("arm", COVARIATES, data=data, missing="drop").estimate("y", **options)
    elif call == "values":
        result = fm.estimate(table.y.to_numpy(), table.arm.to_numpy(), table[COVARIATES], missing="drop", **options)
    else:
        result = fm.estimate("y", "arm", COVARIATES, data=data, missing="drop", **options)
    assert [warning.code for warning in result.warnings].count("dropped-outcomes-differ") == 1
