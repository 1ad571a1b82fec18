"""Durations as times, and dates as groups."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch_kernels.threads import SERIAL

TABLES = {
    "pandas": lambda frame: frame,
    "seconds": lambda frame: frame.astype({"lasted": "m8[s]", "day": "M8[s]"}),
    "objects": lambda frame: frame.astype({"lasted": object, "day": object}),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "numpy": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "dask": lambda frame: dd.from_pandas(frame, 3),
}


@pytest.fixture
def frame():
    y, arm, x = simulated(300, columns=1)
    hours = np.arange(300) * 6
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours % 4, "D")
    return pd.DataFrame({"y": y, "arm": arm, "x": x[:, 0], "lasted": pd.to_timedelta(hours, "h"), "day": day})


@pytest.mark.parametrize("table", TABLES)
def test_a_duration_is_a_time_in_days(frame, table):
    frame.loc[0, "lasted"] = pd.NaT
    request = CohortSpec("arm", ["x"], TABLES[table](frame), missing="drop", reserved=(("reserved", "lasted"),))
    cohort, _ = read_cohort(request, SERIAL, keep=True)
    column = cohort.column("time", "lasted")
    assert column.unit == "days"
    assert column.values.tolist() == (np.arange(1, 300) / 4).tolist()
    assert cohort.column("time", "y").unit is None
    with pytest.raises(fm.InputError, match=r"'day' holds dates.*Subtract"):
        cohort.column("time", "day")
    with pytest.raises(fm.InputError, match="'lasted' holds dates or times"):
        cohort.column("outcome", "lasted")


@pytest.mark.parametrize("table", TABLES)
def test_exact_matching_on_a_date(frame, table):
    expected = fm.estimate("y", "arm", ["x"], data=frame.assign(day=frame.day.dt.day), exact="day")
    assert_same_effects(fm.estimate("y", "arm", ["x"], data=TABLES[table](frame), exact="day"), expected)
