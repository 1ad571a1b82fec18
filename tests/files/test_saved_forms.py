"""The trial, saved in each way that people save it, gives the clean frame and no warning."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from fastmatch.files.read import read_table

pytestmark = pytest.mark.filterwarnings("error::fastmatch.errors.FastmatchWarning")


def assert_same(table, expected):
    assert_frame_equal(table, expected, check_exact=True)


def european(text):
    return text.replace(",", ";").replace(".", ",")


def quoted(text):
    return "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines())


TEXT_FORMS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page in the title": lambda text: ("Étude\n" + text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows line ends": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "semicolons": lambda text: text.replace(",", ";"),
    "bars": lambda text: text.replace(",", "|"),
    "decimal commas": european,
    "quoted decimal commas": lambda text: quoted(text).replace(".", ","),
    "sep line": lambda text: "sep=;\r\n" + european(text),
    "title": lambda text: "Trial, second wave\n\n" + text,
    "titles with commas above semicolons": lambda text: "Trial, wave 2\nBonn, 2020\n" + european(text),
    "title padded with separators": lambda text: "Trial,,,,,,,\n,,,,,,,\n" + text,
    "export details": lambda text: "Exported,2020-01-01\nRows,450\n" + text,
    "group names": lambda text: "Outcome,Arm,Body,,,Habits,,Other\n" + text,
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n", 5) + ",,,,,,,\n\n",
    "lines of spaces": lambda text: text.replace("\n", "\n  \n", 5),
    "padding": lambda text: text.replace(",", "\u00a0 , "),
    "padding around quotes": lambda text: quoted(text).replace(",", " , "),
    "separator after each row": lambda text: text.replace("\n", ",\n"),
    "separator after the header": lambda text: text.replace("\n", ",\n", 1),
    "separator after the data": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "code fence": lambda text: f"```csv\n{text}```\n",
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms(form, trial, trial_text, saved):
    path = saved(TEXT_FORMS[form](trial_text))
    assert_same(read_table(path), trial)
    assert_same(read_table(path, columns=["pain", "arm"]), trial[["pain", "arm"]])


SHEET_FORMS = {
    "clean": lambda rows: rows,
    "title": lambda rows: [["Trial"], [], *rows],
    "offset": lambda rows: [[], *([None, *row] for row in rows)],
    "blank rows": lambda rows: [*rows[:3], [], [" "], *rows[3:]],
    "padded text": lambda rows: [[f" {cell} " for cell in row] for row in rows],
    "decimal commas": lambda rows: [[str(cell).replace(".", ",") for cell in row] for row in rows],
    "some decimal commas": lambda rows: [*rows[:9], *([str(c).replace(".", ",") for c in row] for row in rows[9:])],
}


@pytest.mark.parametrize("form", SHEET_FORMS)
def test_sheet_forms(form, trial, workbook):
    rows = [list(trial), *trial.to_numpy().tolist()]
    assert_same(read_table(workbook(notes=[["About"], ["A trial"]], data=SHEET_FORMS[form](rows))), trial)


@pytest.mark.parametrize("kind", ["csv", "workbook"])
def test_cells_as_people_type_them(kind, trial, saved, workbook):
    expected = trial.assign(y=(trial.y * 1000).round(1), smoker=trial.smoker == 1, female=trial.female == 1)
    expected = expected.astype({"female": "boolean"})
    expected.loc[:3, "age"] = np.nan
    expected.loc[0, "female"] = pd.NA
    typed = trial.astype(object).assign(
        y=expected.y.map("{:,}".format),
        smoker=trial.smoker.map({0: "no", 1: "YES"}),
        female=trial.female.map({0: "False", 1: "true"}),
    )
    typed.loc[:3, "age"] = ["NA", ".", "", "n/a"]
    typed.loc[0, "female"] = "NA"
    rows = [[f" {name.upper()}" for name in typed], *typed.to_numpy().tolist()]
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    path = saved(text.getvalue()) if kind == "csv" else workbook(data=rows)
    assert_same(read_table(path, columns=list(trial)), expected)


@pytest.mark.parametrize(
    "write", [pd.DataFrame.to_parquet, pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport]
)
def test_typed_formats_are_known_by_their_contents(write, trial, tmp_path):
    path = tmp_path / "trial.data"
    write(trial, str(path))
    assert_same(read_table(path), trial)
    assert_same(read_table(path, columns=["ARM", "y"]), trial[["arm", "y"]].rename(columns={"arm": "ARM"}))
