"""Cells, names and rows that could be read in more than one way."""

import datetime

import numpy as np
import pytest

from fastmatch.errors import FastmatchWarning, InputError
from fastmatch.files.read import read_table

pytestmark = pytest.mark.filterwarnings("error::fastmatch.errors.FastmatchWarning")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('x,g\n"1,234",a\n"5,678.5",b', {}, [1234, 5678.5]),
        ('x,g\n"1,234",0.5\n12,1.25', {}, [1234, 12]),
        ('x,g\n"1,234",a\n12,b', {"decimal": "."}, [1234, 12]),
        ('x,g\n"1,234",a\n12,b', {"decimal": ","}, [1.234, 12]),
        ('x,g\n"12,34,567",a\n12,b', {}, [1234567, 12]),
        ("x,g\n1.234,a\n12,b", {}, [1.234, 12]),
        ("x\tg\n1.234\ta\n12\tb", {}, [1.234, 12]),
        ("x;g\n1.234;0,5\n12;1", {}, [1234, 12]),
        ("x;g\n1.234,5;a\n−2 000;b\n0,125;c", {}, [1234.5, -2000, 0.125]),
        ("x;g\n1'234.5;a\n１２;b", {}, [1234.5, 12]),
        ("x\n1,5\n2,5", {"columns": ["x"]}, [1.5, 2.5]),
        ("x,g\n0x10,a\n1,b", {}, ["0x10", "1"]),
        ("x,g\n1.50,a\n unknown ,b\n2,c", {}, ["1.50", "unknown", "2"]),
        ("x,g\nNone,a\n1,b\n2,c", {}, ["None", "1", "2"]),
        ("x,g\nOpioid,1\nopioid ,2\nNone,3", {}, ["Opioid", "opioid", "None"]),
        ("x,g\nyes,1\nno,2\nNone,3", {}, ["yes", "no", "None"]),
        ("x,g\n01,a\n1,b", {"text": "X"}, ["01", "1"]),
        ("x,g\nyes,1\nno,2", {"text": ["x"]}, ["yes", "no"]),
        ("x,g\nNA,1\nEU,2", {"missing_values": []}, ["NA", "EU"]),
        ("x,g\nNA,1\nEU,2", {"missing_values": ["NA"]}, [None, "EU"]),
        ("x,g\n-99.0,a\n?,b\nNA,c\n1,d", {"missing_values": [-99, "?"]}, [None, None, None, 1]),
        ("x,g\n9007199254740993,a\n,b", {}, [9007199254740993, None]),
        ("x,g\n123456789012345678901,a\n1,b", {}, ["123456789012345678901", "1"]),
        ("x,g\n1,a\n,b\n,\n2,c", {"columns": ["x"]}, [1, None, 2]),
        ("x,g\n1,a\n,b\n \n2,c", {"columns": ["x"]}, [1, None, 2]),
        ('x,g\n1, "a"\n,b\n,\n2,c', {"columns": ["x"]}, [1, None, 2]),
        ('x,g\n"two\nlines, ""quoted""",1\n5" tall,2', {}, ['two\nlines, "quoted"', '5" tall']),
        ("x,g,g\n1,2,3", {"columns": ["x"]}, [1]),
        ("X,x\n1,2", {"columns": ["x"]}, [2]),
        (",x\n0,a\n1,b", {}, ["a", "b"]),
        ("x,\na,1\nb,2", {"columns": ["x"]}, ["a", "b"]),
        ("x,g\n1,a;b;c\n2,d;e;f", {}, [1, 2]),
        ("x,2019,2020\na,1,2", {"columns": ["x", "2019"]}, ["a"]),
        ("x,g\n1,é\n2,NA".encode("cp1252"), {"columns": ["x"]}, [1, 2]),
        ("x,g\nŁódź,1".encode("cp1250"), {"encoding": "cp1250"}, ["Łódź"]),
        pytest.param("x,g\n1," + "a" * 200_000, {}, [1], id="long cell"),
    ],
)
def test_values(content, options, expected, saved):
    column = read_table(saved(content), **options)["x"]
    assert [None if gone else value for value, gone in zip(column, column.isna(), strict=True)] == expected


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("x,g\nNA,1\nEU,2", "'x'.*'NA'.*missing_values.*--missing-values", ["NA", "EU"]),
        ("x,g\nnull,1\nEU,2", "'x'.*'null'", ["null", "EU"]),
        ("x,g\na,1\nCafé €,2".encode("cp1252"), "'Café €' on line 3.*--encoding", ["a", "Café €"]),
        ("x,g\nZoë,1\n".encode() + b"\xe9,2", "'é' on line 3", ["Zoë", "é"]),
        ("x,g\n01,a\n1,b", "'01' and '1'.*--text", [1, 1]),
        ('x,g\n"1,2",0.5\n3,1', "'1,2' on line 2.*--text", [1.2, 3]),
        ("x;g\n" + "1,5;a\n" * 4 + "?;b", r"'\?' on line 6", ["1,5"] * 4 + ["?"]),
        ("x,g\nkg,cm\n1,2\n3,4", "line 2.*units", ["kg", "1", "3"]),
        ('x,g\n1,"\n2,"\n3,a', "join lines 2 to 3", [1, 3]),
        ("x,2019\na,1", "line 1.*holds numbers", ["a"]),
    ],
)
def test_warnings(content, message, expected, saved):
    with pytest.warns(FastmatchWarning, match=message):
        assert read_table(saved(content))["x"].tolist() == expected


def test_rows_above_the_header_that_look_like_data_are_named(saved):
    with pytest.warns(FastmatchWarning, match="line 3, so line 2"):
        assert read_table(saved("a,b\n1,2\nx,y\n3,4"), columns=["x"])["x"].tolist() == [3]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('x,g\n\n12,a\n"1,234",b', {}, "'x' has '1,234' on line 4.*decimal='.'.*--decimal"),
        ("sep=;\nx;g\n1.234;a", {}, "'1.234' on line 3.*--decimal"),
        ("x\tg\n1.234\t0,5", {}, "'1.234' on line 2"),
        ("x,g\n1.5,a", {"decimal": ","}, "'1.5' on line 2.*--text"),
        ("x,g\n1,a\n2,b,c\n3,d", {}, "Line 3 has 3 cells"),
        ("x,g,h\n1,234,a,\n2,b,c", {}, "Line 2 has 4 cells"),
        ("x,g\n1,a\n2\n3,d", {"columns": ["x"]}, "Line 3 has 1 cell"),
        ('x,g\n1,"a\n2,b\n3,c', {}, "quote opens on line 2"),
        ('x,g\n1,"a\n2,"b\n3,c', {}, "quote opens on line 2"),
        ("x,g,g\n1,2,3", {}, "named 'g'.*with columns="),
        ("AGE,Age\n1,2", {"columns": ["age"]}, "'AGE', 'Age'"),
        ("x,g\n1,2", {"columns": ["x", "X"]}, "same column"),
        ("x,g\n1,2", {"columns": ["z"]}, "no column 'z'.*'x', 'g'"),
        ("вес,g\n1,2".encode("cp1251"), {"columns": ["вес"]}, "no column.*--encoding"),
        ("x,g\n1,2", {"columns": ["x"], "text": ["g"]}, "leaves out"),
        ("1.5,a\n2.5,b", {}, "add a row of names"),
        ("x,g\n", {}, "no rows"),
        ("x,g\n,\n", {}, "no rows"),
        ("<html><table>", {}, "HTML"),
        (b"x,g\n1,\xe9", {"encoding": "utf-8"}, "Line 2 is not utf-8"),
        ("x\n1".encode("utf-16"), {"encoding": "cp1252"}, "byte-order mark"),
        ("x\n1", {"encoding": "hex"}, "not a known encoding"),
        ("x\n1", {"sheet": "data"}, "does not apply"),
        ("x\n1", {"sheet": 0}, "takes a name"),
        ("x\n1", {"decimal": ";"}, "must be"),
        ("x\n1", {"columns": []}, "is empty"),
        ("x\n1", {"missing_values": {"x": [1]}}, "takes a list"),
    ],
)
def test_refusals(content, options, message, saved):
    with pytest.raises(InputError, match=message):
        read_table(saved(content), **options)


@pytest.mark.parametrize("mark", ".,")
def test_floats_are_correctly_rounded(mark, saved):
    rng = np.random.default_rng(0)
    cells = [f"{a}.{b}e{c}" for a, b, c in rng.integers([0, 0, -320], [10**9, 10**18, 290], (2000, 3))]
    path = saved("x;g\n" + "".join(f"{cell.replace('.', mark)};a\n" for cell in cells))
    assert read_table(path)["x"].tolist() == list(map(float, cells))


def test_the_frame_can_be_edited(saved):
    frame = read_table(saved("a,b,c,d\n1.5,1,yes,u\n2,2,no,v"))
    frame.loc[0] = frame.loc[1]
    assert frame.loc[0].tolist() == [2, 2, False, "v"]


def test_several_sheets(workbook):
    path = workbook(first=[["x", "g"], [1, "a"]], second=[["x", "h"], [2, "b"]], empty=[])
    with pytest.raises(InputError, match=r"'first', 'second'.*--sheet"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'third'"):
        read_table(path, sheet="third")
    assert read_table(path, sheet="SECOND")["x"].tolist() == [2]
    assert read_table(path, columns=["x", "h"])["x"].tolist() == [2]


def test_a_decimal_mark_leaves_stored_numbers_alone(workbook):
    path = workbook(data=[["x"], [1.234], ["1,234"], [-99]])
    with pytest.raises(InputError, match="'1,234' on row 3"):
        read_table(path)
    np.testing.assert_equal(read_table(path, decimal=",", missing_values=[-99])["x"].to_numpy(), [1.234, 1.234, np.nan])


def test_other_cells_of_a_sheet(workbook):
    day = datetime.date(2020, 1, 2)
    frame = read_table(workbook(data=[["x", "day", "flag"], [1, day, True], ["unknown", day, False]]))
    assert frame.to_dict("list") == {"x": ["1", "unknown"], "day": ["2020-01-02"] * 2, "flag": [True, False]}
