"""The user's rows come back in their own kind of table."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastmatch as fm
from cohorts import TRIAL_COVARIATES, trial

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
OPTIONS = {"reference": "A", "missing": "drop", "common_support": True}


def cohort():
    data = trial().assign(name=[f"p{row}" for row in range(450)])
    data.loc[::9, "bmi"] = np.nan
    return data


# For each kind of table: how to make it from pandas, and how to turn it back.
KINDS = {
    "pandas": (lambda data: data, lambda rows: rows),
    "polars": (pl.from_pandas, lambda rows: rows.to_pandas()),
    "arrow": (pa.Table.from_pandas, lambda rows: rows.to_pandas()),
    "batch": (pa.RecordBatch.from_pandas, lambda rows: rows.to_pandas()),
    "lists": (lambda data: data.to_dict("list"), pd.DataFrame),
    "arrays": (lambda data: {name: column.to_numpy() for name, column in data.items()}, pd.DataFrame),
    "series": (lambda data: dict(data.items()), pd.DataFrame),
    "dask": (lambda data: dd.from_pandas(data, 4), lambda rows: rows.compute()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_rows_and_weights(kind):
    convert, to_pandas = KINDS[kind]
    data = cohort()
    table = convert(data.copy())
    design = fm.match("arm", TRIAL_COVARIATES, data=table, **OPTIONS)
    rows = design.matched_data()
    assert type(rows) is type(table)
    expected = data.assign(weight=design.weights).query("weight > 0").reset_index(drop=True)
    assert 100 < len(expected) < 350
    pd.testing.assert_frame_equal(to_pandas(rows).reset_index(drop=True), expected, check_dtype=False)
    assert "weight" not in to_pandas(table)
    design = fm.weight("arm", ["age"], data=convert(data.rename(columns={"pain": "weight"})))
    with pytest.raises(fm.InputError, match="already has a column 'weight'"):
        design.matched_data()
    rows = to_pandas(design.matched_data(prefix="w_"))
    assert (rows.weight.tolist(), rows.w_weight.tolist()) == (data.pain.tolist(), design.weights.tolist())


@pytest.mark.parametrize("make", [fm.match, fm.weight])
def test_weighted_means_are_the_estimates(make):
    data = cohort().set_axis([7] * 450)
    design = make("arm", TRIAL_COVARIATES, data=data, **OPTIONS)
    rows = design.matched_data()
    means = [np.average(arm_rows.y, weights=arm_rows.weight) for _, arm_rows in rows.groupby("arm")]
    assert means == pytest.approx(design.estimate("y", correction=None).means)
    rows.iloc[:, 0] = 0.0
    assert design.matched_data().y.all()


def test_arrays_give_a_frame_indexed_by_row():
    data = cohort()
    design = fm.match(data.arm.to_numpy(), data[TRIAL_COVARIATES].to_numpy(), **OPTIONS)
    rows = design.matched_data()
    assert rows.columns.tolist() == ["treatment", "x0", "x1", "x2", "x3", "weight"]
    assert rows.index.tolist() == np.flatnonzero(design.weights).tolist()
    assert rows.iloc[:, :-1].to_numpy().tolist() == data.loc[rows.index, ["arm", *TRIAL_COVARIATES]].to_numpy().tolist()


def test_a_column_of_another_length_is_refused():
    with pytest.raises(fm.InputError, match="'notes' does not have a value for each"):
        fm.weight("arm", ["age"], data={**cohort(), "notes": [1, 2]}).matched_data()


def test_a_folder_that_has_changed_is_refused(tmp_path):
    data = cohort()
    data.to_csv(tmp_path / "rows.csv", index=False)
    rows = fm.weight("arm", ["age"], data=dd.read_csv(tmp_path / "rows.csv")).matched_data()
    data[::-1].to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(fm.InputError, match="another order"):
        rows.compute()
