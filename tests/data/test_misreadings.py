"""Input that is not what it seems is read as it was meant, or named."""

import pickle
import sys
import unicodedata
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fastmatch as fm
from cohorts import simulated
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch.data.treatment import find_reference
from fastmatch_kernels.threads import SERIAL

Y, ARM, X = simulated(300)
FRAME = pd.DataFrame({"y": Y, "arm": ARM, "age": 50 + 10 * X[:, 0], "bmi": 27 + 4 * X[:, 1]})
PAY = np.round(np.exp(7 + X[:, 2]), 2)
STEPS = np.arange(300) % 99 + 1


def cohort_of(data, covariates=("age", "z")):
    return read_cohort(CohortSpec("arm", covariates, data), SERIAL, keep=True)[0]


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    ("values", "write", "unit"),
    [
        (PAY, "${:,.2f}".format, "$"),
        (STEPS * 500, "${:,}".format, "$"),
        (PAY - 900, lambda value: f"(£{-value:,.2f})" if value < 0 else f"£{value:,.2f}", "£"),
        (PAY - 900, lambda value: f"-USD {-value:.2f}" if value < 0 else f"USD {value:.2f}", "USD"),
        (PAY, lambda value: f"{european(value)} €", "€"),
        (STEPS / 10, "{}%".format, "%"),
        (STEPS, "{} kg".format, "kg"),
        (STEPS, "{}cm".format, "cm"),
        (STEPS, "{} kg/m2".format, "kg/m2"),
        (STEPS - 50, "{}°C".format, "°C"),
        (STEPS, lambda value: f"{value} years" if value > 1 else f"{value} year", "year"),
    ],
)
def test_one_sign_or_unit_is_read_as_numbers(values, write, unit):
    data = FRAME.assign(z=list(map(write, values)))
    for cohort in (cohort_of(data), cohort_of(data, "~ age + z")):
        np.testing.assert_allclose(cohort.rows.matrix[:, 1], values)
        assert f"'z' is read as numbers, without its {unit!r}" in cohort.notes[0]
    outcome = cohort_of(data, ["age"]).outcome("z", SERIAL)
    np.testing.assert_allclose(outcome.values, values)
    assert unit in outcome.notes[0]


def test_amounts_in_partitions_and_in_imputation():
    data = FRAME.assign(z=[f"${value:,.2f}" for value in PAY])
    cohort = cohort_of(dd.from_pandas(data.sort_values("z", ignore_index=True), npartitions=3))
    assert cohort.moments.mean[1] + cohort.moments.center[1] == pytest.approx(PAY.mean())
    assert "'$'" in cohort.notes[0]
    assert fm.impute(data.assign(z=data.z.mask(STEPS == 5)), "arm", imputations=2)[0].z.isin(data.z).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (["unknown", *(f"${value}" for value in PAY[1:])], r"amounts such as '\$.*but also 'unknown'"),
        ([f"{step} {'kg' if step % 3 else 'lb'}" for step in STEPS], "kg', but also .* lb'"),
        ([f"{step * 500:,} kg" for step in STEPS], "'kg'.*decimals or thousands"),
        ([f"{row // 12}ft {row % 12}in" for row in range(300)], "If it is a measurement, convert"),
    ],
)
def test_other_amounts_are_refused_with_their_cause(text, cause):
    with pytest.raises(fm.InputError, match=cause) as refusal:
        cohort_of(FRAME.assign(z=text))
    assert "Leave it out" not in str(refusal.value)


@pytest.mark.parametrize("write", ["{}A".format, "site {}".format, "{}th".format, "{0}-{0}9".format])
def test_codes_stay_categories(write):
    assert len(cohort_of(FRAME.assign(z=[write(step % 15) for step in STEPS])).names) == 16


def test_a_few_doses_stay_categories_with_a_note():
    cohort = cohort_of(FRAME.assign(z=[f"{step % 3 * 10} mg" for step in STEPS]))
    assert (len(cohort.names), "3 categories" in cohort.notes[0]) == (4, True)


@pytest.mark.parametrize("role", ["treatment", "covariates", "exact"])
@pytest.mark.parametrize(
    "twins",
    [
        ("Placébo", unicodedata.normalize("NFD", "Placébo")),
        *(("Drug A", f"Drug A{unseen}") for unseen in "\u200b\ufeff\u00ad\u200e\ufe0f"),
        ("Drug A", "Drug\u00a0A"),
        ("Drug A", "Drug Ａ"),
        ("Drug A", "Drug \u0410"),
        ("5 µg", "5 μg"),
        ("1-2", "1–2"),
    ],
)
def test_labels_that_print_alike(twins, role):
    data = FRAME.assign(z=np.array([*twins, "other"])[STEPS % 3])
    with pytest.raises(fm.InputError, match="'z' has both"):
        read_cohort(CohortSpec(**{"treatment": "arm", "covariates": "age", role: "z"}, data=data), SERIAL)


def test_a_reference_or_a_name_typed_in_another_unicode_form():
    decomposed = unicodedata.normalize("NFD", "Placébo")
    assert find_reference("Placébo", ("Drug", decomposed)) == 1
    with pytest.raises(fm.InputError, match=r"spelt 'Place\\u0301bo'"):
        cohort_of(FRAME.assign(**{decomposed: 1}), ["Placébo"])


def test_a_label_that_does_not_print_is_missing():
    with pytest.raises(fm.InputError, match="missing: 'z'"):
        cohort_of(FRAME.assign(z=np.array(["a", "b", "\u200b"])[STEPS % 3]))


@pytest.mark.parametrize("form", [pd.DataFrame, lambda data: dd.from_pandas(data, npartitions=2)])
def test_rows_of_totals_in_any_table(form):
    subtotals = pd.concat([FRAME, FRAME.groupby("arm").sum().reset_index()], ignore_index=True)
    with pytest.raises(fm.InputError, match=r"Totals.*row 301.*row 302.*row 303"):
        cohort_of(form(subtotals), ["age"])
    total = pd.concat([FRAME, FRAME.sum().to_frame().T.assign(arm=0)], ignore_index=True)
    with pytest.raises(fm.InputError, match=r"Totals.*row 301"):
        cohort_of(form(total), ["age", "bmi"])
    assert "row 301" in cohort_of(form(total), ["age"]).warnings[0]


def test_a_total_beside_zeros_but_not_a_sum_by_chance():
    smokers = FRAME.assign(z=STEPS % 2)
    with pytest.raises(fm.InputError, match="Totals"):
        cohort_of(pd.concat([smokers, smokers.groupby("arm").sum().reset_index()]), ["z"])
    for rare in ([1, 1], [50, 50, 100], [1, 2, 3, 6]):
        assert not cohort_of(FRAME.assign(z=rare + [0] * (300 - len(rare)))).warnings


def test_earnings_with_many_zeros_are_no_outlier():
    earnings = np.where(STEPS > 35, 0, np.resize(np.linspace(800, 8000, 41), 300))
    earnings[:3] = 25_000, 75, 90
    assert not cohort_of(FRAME.assign(z=earnings)).warnings
    earnings[0] = 99_999_999
    assert "wild outlier" in cohort_of(FRAME.assign(z=earnings)).warnings[0]


@pytest.mark.parametrize("covariates", [["age", "z"], "~ age + z"])
@pytest.mark.parametrize("value", [3.5, "north", True])
def test_a_constant_covariate_draws_a_note(value, covariates):
    assert cohort_of(FRAME.assign(z=value), covariates).notes == ("Constant, and so not adjusted for: 'z'.",)


@pytest.mark.parametrize("form", [pd.DataFrame.copy, dict, pl.from_pandas])
def test_an_outcome_edited_after_the_design_has_its_current_values(form):
    data = form(FRAME)
    cohort = cohort_of(data, ["age"])
    for name in ("y", "new"):
        if isinstance(data, pl.DataFrame):
            data[[name]] = pl.DataFrame({name: Y * 100})
        else:
            data[name] = Y * 100
        np.testing.assert_array_equal(cohort.outcome(name, SERIAL).values, Y * 100)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cohort)).outcome("y", SERIAL).values, Y)


def test_rows_that_moved_never_meet_the_wrong_outcomes():
    data = FRAME.copy()
    cohort = cohort_of(data, ["age"])
    data.sort_values("age", ignore_index=True, inplace=True)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(cohort.outcome("y", SERIAL).values, Y)
    data["y"] *= 100
    with pytest.warns(fm.FastmatchWarning, match="'y' has changed"):
        np.testing.assert_array_equal(cohort.outcome("y", SERIAL).values, Y)


def test_progress_without_a_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert fm.match(ARM, X, progress=True).arms == (0, 1, 2)


@pytest.mark.parametrize("text", ["a" * 1_000_000, "a b' " * 200_000], ids=["word", "words"])
def test_quoted_text_is_cut_short(text):
    for call in (
        lambda: cohort_of(FRAME, [text]),
        lambda: cohort_of(FRAME.assign(z=text), ["age"]).outcome("z", SERIAL),
    ):
        with pytest.raises(fm.InputError) as refusal:
            call()
        assert len(str(refusal.value)) < 400
