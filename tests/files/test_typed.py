"""Formats that record their types and value labels."""

import sys
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from fastmatch.errors import FastmatchWarning, InputError
from fastmatch.files.read import read_table

pytestmark = pytest.mark.filterwarnings("error::fastmatch.errors.FastmatchWarning")


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def save(values, labels):
        path = str(tmp_path / f"table.{request.param}")
        write = getattr(pyreadstat, f"write_{request.param}")
        write(pd.DataFrame({"x": values}), path, variable_value_labels={"x": labels})
        return path

    return save


def test_labels_become_categories_in_code_order(labelled):
    column = read_table(labelled([10, 2, np.nan, 1], {10: "High", 1: "None", 2: "Low ", 3: "Unused"}))["x"]
    assert list(column.cat.categories) == ["None", "Low", "High"]
    assert column.cat.codes.tolist() == [2, 1, -1, 0]


def test_codes_that_share_a_label_stay_apart(labelled):
    assert read_table(labelled([1, 2], {1: "Drug", 2: "Drug"}))["x"].tolist() == ["Drug (1)", "Drug (2)"]


def test_yes_and_no_labels_are_boolean(labelled):
    column = read_table(labelled([1, 2], {1: "Yes", 2: "No"}))["x"]
    assert (column.dtype, column.tolist()) == (bool, [True, False])


def test_a_partly_labelled_column_keeps_its_numbers(labelled):
    path = labelled([34, 99], {99: "Refused"})
    with pytest.warns(FastmatchWarning, match="99 is 'Refused'"):
        assert read_table(path)["x"].tolist() == [34, 99]
    for missing in ("Refused", 99):
        np.testing.assert_equal(read_table(path, missing_values=[missing])["x"].to_numpy(), [34, np.nan])


def test_codes_declared_missing_are_missing(tmp_path):
    path = tmp_path / "table.sav"
    labels = {"x": {1: "A", 9: "Refused"}, "s": {"m": "Male"}}
    frame = pd.DataFrame({"x": [1, 9, 1], "s": ["m", "f", ""]})
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, missing_ranges={"x": [9]})
    table = read_table(path)
    assert table["x"].cat.codes.tolist() == [0, -1, 0]
    assert (list(table["s"].cat.categories), table["s"].cat.codes.tolist()) == (["f", "Male"], [1, 0, -1])


@pytest.mark.parametrize("format_name", ["ARM", "ARM."])
def test_sas_labels_come_from_the_catalog_beside_the_file(format_name, saved, monkeypatch):
    path = saved(b"", "formats.sas7bcat").with_name("table.xpt")
    pyreadstat.write_xport(pd.DataFrame({"x": [2, 1], "y": [2, 1]}), str(path), variable_format={"x": "ARM8."})
    # Only SAS itself can write a catalog.
    catalog = SimpleNamespace(value_labels={format_name: {1.0: "Low", 2.0: "High"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: (None, catalog))
    assert read_table(path).to_dict("list") == {"x": ["High", "Low"], "y": [2, 1]}


def test_parquet_keeps_its_types(tmp_path):
    path = tmp_path / "table.parquet"
    columns = {
        "arm": pa.array(pd.Categorical(["high", "low "], categories=["low ", "high"])),
        "code": ["01", "1"],
        "cost": [Decimal("0.30"), Decimal("1234.57")],
        "flag": [True, None],
        "count": [3, -99],
    }
    pq.write_table(pa.table(columns), path, row_group_size=1)
    frame = read_table(path, missing_values=[-99])
    assert list(frame["arm"].cat.categories) == ["low", "high"]
    assert frame["code"].tolist() == ["01", "1"]
    assert frame["cost"].tolist() == [0.3, 1234.57]
    assert frame["flag"].dtype == "boolean"
    assert frame["count"].isna().tolist() == [False, True]
    assert read_table(path, text=["count"])["count"].tolist() == ["3", "-99"]
    with pytest.raises(InputError, match="does not apply to a Parquet file"):
        read_table(path, decimal=",")


@pytest.mark.parametrize(
    ("module", "start", "package"),
    [("python_calamine", b"\xd0\xcf\x11\xe0", "python-calamine"), ("pyreadstat", b"$FL2", "pyreadstat")],
)
def test_a_missing_reader_is_named(module, start, package, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        read_table(saved(start))
