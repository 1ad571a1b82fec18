"""Files as people save them, from the command line to the result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cohorts import REFERENCE, assert_same_effects, trial

CLEAN = (REFERENCE / "trial.csv").read_text()
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": CLEAN.replace("band", "région").encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title": f"Pain trial, final export\n\n{CLEAN}".encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,,,\n", 40).encode(),
    "padding": CLEAN.replace(",", " , ").encode(),
    "names in capitals": f"{HEADER.upper()}\n{BODY}".encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(estimate, form):
    Path("saved.csv").write_bytes(FORMS[form])
    assert estimate(source="saved.csv") == estimate()


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, estimate):
    def run(data, flags=""):
        path = f"saved.{request.param}"
        (data.to_csv if request.param == "csv" else data.to_excel)(path, index=False)
        return estimate(f"--json {flags}", path)

    return run


def changed(column, cells):
    data = trial().astype({column: object})
    for row, value in cells.items():
        data.loc[row, column] = value
    return data


def test_thousands_separators(saved, estimate):
    run = saved(trial().assign(age=lambda data: [f"{1000 * age:,.1f}" for age in data.age]))
    assert_same_effects(run.effects, estimate().effects)


def test_yes_and_no_outcome(saved, estimate):
    run = saved(trial().assign(y=lambda data: data.smoker.map({0: "No", 1: "yes"})))
    assert_same_effects(run.effects, estimate("--json --outcome smoker").effects)


def test_missing_cells(saved, estimate):
    data = changed("bmi", {3: "NA", 5: ".", 8: "", 9: -99})
    assert "'bmi' in 3, first in row 4" in saved(data).refusal
    run = saved(data, "--missing drop --missing-values -99")
    assert_same_effects(run.effects, estimate(source=trial().drop([3, 5, 8, 9])).effects)


def test_arms_called_none_and_na(saved):
    run = saved(trial().replace({"arm": {"A": "NA", "B": "None", "C": "Opioid"}}))
    assert run.effects.arms == ("NA", "None", "Opioid")
    assert "'NA' is kept as a label" in run.err


def test_spellings_of_one_arm(saved):
    assert saved(changed("arm", {0: "C "})).effects.arms == ("A", "B", "C")
    assert "both 'C' and 'c'" in saved(changed("arm", {0: "c"})).refusal


def test_stray_word_is_named(saved):
    data = changed("age", {6: "unknown"})
    assert "'unknown' in row 7" in saved(data).refusal
    assert "'unknown'" in saved(data, "--imputations 2").refusal
    assert "1 of 450 units" in str(saved(data, "--missing-values unknown --missing drop").effects)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("patient", [f"P{row:04}" for row in range(450)], "identifier"),
        ("patient_id", np.arange(450) * 7, "identifier"),
        ("admitted", pd.date_range("2020-01-01", periods=450), "dates"),
    ],
)
def test_identifiers_and_dates_are_not_covariates(saved, name, values, cause):
    assert cause in saved(trial().assign(**{name: values}), f"--covariates age,{name}").refusal


def test_reader_flags(estimate):
    data = trial().replace({"arm": {"A": "Łódź"}})
    data.to_csv("polish.csv", sep=";", decimal=",", encoding="cp1250", index=False)
    assert estimate("--json --encoding cp1250 --decimal ,", "polish.csv").effects.arms == ("B", "C", "Łódź")
    with pd.ExcelWriter("two.xlsx") as book:
        trial()[:200].to_excel(book, sheet_name="pilot", index=False)
        trial().to_excel(book, sheet_name="final", index=False)
    assert "--sheet" in estimate(source="two.xlsx").refusal
    assert estimate("--json --sheet final", "two.xlsx") == estimate()


def test_parquet_and_stata(estimate):
    trial().to_parquet("trial.parquet")
    trial().astype({"arm": "category"}).to_stata("trial.dta", write_index=False)
    assert estimate(source="trial.parquet") == estimate(source="trial.dta") == estimate()


def test_absent_file(estimate):
    assert "Cannot read absent.csv" in estimate(source="absent.csv").refusal


def test_a_dot_reads_the_other_columns(estimate):
    data = trial()[["y", "arm", "age", "bmi"]].assign(id=range(450), site=[3, 1, 2] * 150)
    run = estimate("--json --correction linear --covariates '~ . - id' --categorical site", data).effects
    named = estimate("--json --correction linear --covariates age,bmi,site --categorical site", data).effects
    assert_same_effects(run, named)
