"""Reading changes no value: long identifiers, codes, single precision and durations."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pyarrow import feather

import fastmatch as fm

pytestmark = pytest.mark.filterwarnings("error::fastmatch.FastmatchWarning")
LONG = 2**60


def as_list(column):
    return [None if pd.isna(value) else value for value in column.tolist()]


@pytest.fixture(params=["parquet", "feather", "folder", "folder without statistics"])
def stored(request, tmp_path):
    """Saves one column. A folder has a part for each value, so that no part shows what the others hold."""

    def save(values):
        table = pa.table({"id": values})
        if request.param.startswith("folder"):
            for row in range(len(table)):
                pq.write_table(table.slice(row, 1), tmp_path / f"{row}.pq", write_statistics=request.param == "folder")
            return tmp_path
        (pq.write_table if request.param == "parquet" else feather.write_feather)(table, tmp_path / "table")
        return tmp_path / "table"

    return save


@pytest.mark.parametrize(
    ("values", "stored_type", "dtype"),
    [
        ([7, None, LONG, LONG + 1], pa.int64(), "Int64"),
        ([7, None, -LONG, -LONG - 1], pa.int64(), "Int64"),
        ([7, 2**53, 2**53 + 1], pa.int64(), "int64"),
        ([7, None, 2**53 - 1], pa.int64(), "float64"),
        ([7, None, 2**64 - 1, 2**64 - 2], pa.uint64(), "UInt64"),
        ([7, None, LONG, LONG + 1], pa.decimal128(38, 0), "Int64"),
        ([7, LONG, LONG + 1], pa.decimal128(38, 4), "int64"),
        ([7, None, 8], pa.decimal128(38, 0), "float64"),
        ([Decimal("0.5"), LONG], pa.decimal128(38, 4), "float64"),
        ([0.25, None], pa.float32(), "float32"),
    ],
)
def test_stored_numbers_keep_every_digit(stored, values, stored_type, dtype):
    column = fm.read_table(stored(pa.array(values, stored_type)))["id"]
    assert (as_list(column), column.dtype) == (values, dtype)


def test_decimals_beyond_64_bits_are_text(stored):
    path = stored(pa.array([7, None, 10**30, 10**30 + 1], pa.decimal128(38, 0)))
    assert as_list(fm.read_table(path)["id"]) == ["7", None, str(10**30), str(10**30 + 1)]


@pytest.mark.parametrize("stored_type", [pa.int64(), pa.decimal128(38, 0)])
def test_a_long_missing_code_spares_its_neighbours(stored, stored_type):
    path = stored(pa.array([LONG, LONG + 1, LONG + 2], stored_type))
    assert as_list(fm.read_table(path, missing_values=[LONG + 1])["id"]) == [LONG, None, LONG + 2]


def test_long_categories_with_a_gap(tmp_path):
    pd.DataFrame({"id": pd.Categorical.from_codes([0, -1, 1], [LONG, LONG + 1])}).to_parquet(tmp_path / "table")
    assert fm.read_table(tmp_path / "table")["id"].cat.codes.tolist() == [0, -1, 1]


def test_long_integers_beside_a_part_of_floats_are_refused(tmp_path):
    pq.write_table(pa.table({"id": [LONG + 1]}), tmp_path / "a")
    pq.write_table(pa.table({"id": [0.5]}), tmp_path / "b")
    with pytest.raises(fm.InputError, match="'id' has long numbers in"):
        fm.read_table(tmp_path)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["250.1", "250.10"], ["250.1", "250.10"]),
        (["250.1", "250.20"], [250.1, 250.2]),
        ([10**17, 10**17 + 1, "__HIVE_DEFAULT_PARTITION__"], [10**17, 10**17 + 1, None]),
    ],
)
def test_keys_stay_apart(tmp_path, keys, expected):
    for key in keys:
        (tmp_path / f"id={key}").mkdir()
        pq.write_table(pa.table({"x": [1]}), tmp_path / f"id={key}" / "part")
    assert as_list(fm.read_table(tmp_path)["id"]) == expected


@pytest.mark.parametrize("spelling", ["{}", "+{}", "{}.0"])
def test_long_integers_in_text(saved, spelling):
    path = saved("id,x\n" + "".join(f"{spelling.format(LONG + row)},1\n" for row in range(3)) + ",1\n")
    assert as_list(fm.read_table(path, missing_values=[LONG])["id"]) == [None, LONG + 1, LONG + 2, None]


def test_long_integers_typed_as_text_beside_a_sheets_numbers(workbook):
    path = workbook(data=[["id", "x"], [7, 1], [str(LONG), 2], [str(LONG + 1), 3]])
    assert fm.read_table(path)["id"].tolist() == [7, LONG, LONG + 1]


def test_dotted_codes_that_merge_are_named(saved):
    with pytest.warns(fm.FastmatchWarning, match="both '250.10' and '250.1', which are read as the same"):
        fm.read_table(saved("icd,x\n250.10,1\n401.9,2\n250.1,3\n"))
    assert fm.read_table(saved("icd,x\n250.10,1.0\n401.9,1\n250.2,1.5\n"))["icd"].tolist() == [250.1, 401.9, 250.2]


def test_stata_keeps_single_precision(tmp_path):
    frame = pd.DataFrame({"years": np.float32([0.3, np.nan, 999.9]), "wide": [0.3, 1, 2]})
    frame.to_stata(tmp_path / "table.dta", write_index=False)
    pd.testing.assert_frame_equal(fm.read_table(tmp_path / "table.dta"), frame)
    years = fm.read_table(tmp_path / "table.dta", missing_values=[999.9])["years"]
    assert (years.dtype, years.isna().tolist()) == (np.float32, [False, True, True])


@pytest.mark.parametrize(
    ("file_format", "display_format", "hours", "expected"),
    [
        ("sav", "DTIME23.2", [1, 25, 73], pd.to_timedelta([1, 25, 73], "h")),
        ("sav", "DTIME23.2", [1, 2], pd.to_timedelta([1, 2], "h")),
        ("sav", "TIME8", [np.nan, -1, 2], pd.to_timedelta([None, -1, 2], "h")),
        ("sav", "TIME8", [0, 23], [datetime.time(0), datetime.time(23)]),
        ("xport", "TIME8.", [1, 24], pd.to_timedelta([1, 24], "h")),
        ("dta", "%tcHH:MM", [1000, 25000], pd.to_datetime(["1960-01-01 01:00", "1960-01-02 01:00"])),
    ],
)
def test_times_keep_their_days(tmp_path, file_format, display_format, hours, expected):
    write = getattr(pyreadstat, f"write_{file_format}")
    path = str(tmp_path / "table")
    write(pd.DataFrame({"stay": 3600.0 * np.array(hours)}), path, variable_format={"stay": display_format})
    assert as_list(fm.read_table(path)["stay"]) == as_list(pd.Series(expected))
