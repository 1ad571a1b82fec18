"""Each warning has its code, and each heuristic has a case on either side of its threshold."""

import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fastmatch as fm
from fastmatch.files.labelled import _is_truncated_code


def read_with_codes(path, **options):
    with warnings.catch_warnings(record=True, action="always", category=fm.FastmatchWarning) as caught:
        table = fm.read_table(path, **options)
    return table, [warning.message.code for warning in caught if warning.category is fm.FastmatchWarning]


@pytest.mark.parametrize(
    ("code", "doubtful", "harmless"),
    [
        ("missing-word-kept-as-label", "x,g\nNA,1\nEU,2", "x,g\nNA,1\n3,2"),
        ("mixed-decimal-marks", 'x,g\n"1,2",0.5\n3,1', 'x,g\n"1,2",5\n3,1'),
        ("word-among-numbers", "x;g\n" + "1,5;a\n" * 4 + "?;b", "x;g\n" + "1,5;a\n" * 3 + "?;b"),
        ("codes-merged-as-numbers", "x,g\n01,a\n1,b", "x,g\n01,a\n2,b"),
        ("numbers-as-column-names", "x,2019\na,1", "x,y2019\na,1"),
        ("words-above-numbers", "x,g\nkg,cm\n1,2\n3,4", "x,g\nkg,\n1,2\n3,4"),
        ("words-above-numbers", "x,g\nkg,cm\n1,2\n3,4", "x,g\nkg,cm\n1,2"),
        ("quotes-join-lines", 'x,g\n1,"\n2,"\n3,a', 'x,g\n1,"two\nlines"\n3,a'),
        ("row-names-assumed", "x,g\na,1,2\nb,3,4", 'x,g\n"a",1,2\n"b",3,4'),
        ("encoding-guessed", b"x,g\n\xe9,1", b"\xe9tude\nx,g\na,1"),
        ("possible-summary-row", "x,g\n1,a\n5,b\n9,c\n2,Mean", "x,g\n1,a\n5,b\n2,Mean\n9,c"),
    ],
)
def test_a_warning_and_its_nearest_harmless_case(code, doubtful, harmless, saved):
    assert read_with_codes(saved(doubtful))[1] == [code]
    assert read_with_codes(saved(harmless))[1] == []


def test_only_a_wide_row_above_the_header_is_data(saved):
    table = "x,y,z,w\n1,2,3,4\n5,6,7,8"
    assert read_with_codes(saved("a,1,2,\n" + table), columns=["x"])[1] == ["data-above-column-names"]
    assert read_with_codes(saved("Rows,2,,\n" + table), columns=["x"])[1] == []


def test_codes_of_typed_formats(tmp_path):
    frame = pd.DataFrame({"x": [34, 99]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_value_labels={"x": {99: "Refused"}})
    frame.to_parquet(tmp_path / "a.parquet")
    assert read_with_codes(tmp_path / "a.dta")[1] == ["partly-labelled-column"]
    assert read_with_codes(tmp_path)[1] == ["folder-files-left-out"]


def test_a_few_control_characters_are_still_text(saved):
    assert len(fm.read_table(saved("x\na\x01\x01"))) == 1
    assert len(fm.read_table(saved("x\n" + ("a" * 60 + "\x01\n") * 9))) == 9
    with pytest.raises(fm.InputError, match="not text"):
        fm.read_table(saved("x\na\x01\x01\x01"))


def test_a_zip_with_a_password_is_named(saved):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", "x\n1")
        archive.infolist()[0].flag_bits |= 1  # the mark of encryption
    with pytest.raises(fm.InputError, match="has a password"):
        fm.read_table(saved(buffer.getvalue()))


def test_a_missing_code_that_sas_has_truncated():
    values = np.array([999.9, 999.8, 21.5])
    in_four_bytes = (values.view(np.uint64) >> 32 << 32).view(np.float64)
    assert _is_truncated_code(in_four_bytes, 4, [999.9]).tolist() == [True, False, False]
    assert not _is_truncated_code(in_four_bytes[1:], 4, [999.9]).any()


def test_a_folder_reads_few_labels_as_a_whole(tmp_path):
    pd.DataFrame({"x": ["yes", "no"]}).to_parquet(tmp_path / "a.parquet")
    assert fm.read_table(tmp_path)["x"].tolist() == [True, False]


UNITS = pd.DataFrame({"note": "unit", "y": np.random.default_rng(0).normal(50, 10, 60).round(4)})
MEAN = f"{UNITS.y.mean():.4f}"


@pytest.mark.parametrize(
    ("extra_rows", "left_out"),
    [
        ([("Mean", MEAN)], 1),
        ([("Mean", f"{UNITS.y.mean() + 0.0003:.4f}")], 0),  # further off than rounding explains
        ([("Mean", round(UNITS.y.mean(), 2))], 0),  # too few digits to rule out chance
        ([("I mean " + "to say " * 10, MEAN)], 0),  # a comment
        ([("Mean", MEAN), ("SD", 9.5)], 2),
        ([("Mean", MEAN), ("unit", 40.5), ("SD", 9.5)], 1),  # not next to the mean
        ([("Average", MEAN)] * 4 + [("Average", 40.5)], 5),
        ([("Average", MEAN)] * 3 + [("Average", 40.5)], 0),  # too many of the label's rows disagree
        ([("Average", MEAN)] * 31, 0),  # a label on over a third of the rows
    ],
)
def test_how_much_proof_a_summary_needs(extra_rows, left_out, saved):
    # As objects, each number is written with just its own digits.
    table = pd.concat([UNITS, pd.DataFrame(extra_rows, columns=list(UNITS), dtype=object)])
    read, codes = read_with_codes(saved(table.to_csv(index=False)))
    assert len(table) - len(read) == left_out
    assert ("summary-rows-left-out" in codes) == (left_out > 0)


@pytest.mark.parametrize(("times_largest", "left_out"), [(4, 1), (2, 0)])
def test_a_total_far_above_every_unit_need_not_agree(times_largest, left_out, saved):
    units = UNITS.assign(cost=100 - UNITS.y)
    total = (times_largest * units[["y", "cost"]].agg(["max"])).assign(note="Total")
    table = pd.concat([units, total])
    assert len(table) - len(read_with_codes(saved(table.to_csv(index=False)))[0]) == left_out


def test_a_mean_may_be_rounded(saved):
    units = UNITS.assign(y=(UNITS.y + 0.0004).round(4))  # so that the mean's fourth decimal is not zero
    text = units.to_csv(index=False) + f"Mean,{units.y.mean():.3f}"
    assert len(read_with_codes(saved(text))[0]) == len(units)


def test_means_of_groups_that_are_not_blocks(saved):
    units = UNITS.assign(site=["north", "south"] * 30)
    means = units.groupby("site", as_index=False).y.mean().round(4).assign(note="Mean")
    assert len(read_with_codes(saved(pd.concat([units, means]).to_csv(index=False)))[0]) == len(units)
