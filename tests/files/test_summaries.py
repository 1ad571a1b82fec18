"""Rows of totals and means are left out and named; units that merely have such a word are kept."""

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm

pytestmark = pytest.mark.filterwarnings("error::fastmatch.FastmatchWarning")
RNG = np.random.default_rng(0)
UNITS = pd.DataFrame({
    "id": np.arange(90) + 100,
    "arm": np.repeat(["A", "B", "C"], 30),
    "age": RNG.integers(20, 80, 90),
    "y": RNG.normal(size=90).round(2),
})  # fmt: skip
NUMBERS = UNITS[["age", "y"]]
BY_ARM = UNITS.drop(columns="id").groupby("arm", as_index=False)


def overall(how, **label):
    return NUMBERS.agg([how]).round(2).assign(**label)


def blocks(summary):
    return [part for arm, rows in UNITS.groupby("arm") for part in summary(arm, rows)]


LAYOUTS = {
    "subtotals at the end": [UNITS, BY_ARM.sum().assign(id="Total")],
    "means at the end": [UNITS, BY_ARM.mean().round(1).assign(id="Mean")],
    "grand total": [UNITS, overall("sum", arm="TOTAL:")],
    "total on top": [UNITS[:0], overall("sum", id="Gesamt"), UNITS],
    "stale total": [UNITS, (overall("sum") + 50).assign(id="合计")],
    "statistics": [UNITS, *(overall(how, id=how.title()) for how in ("count", "mean", "std", "median", "min", "max"))],
    "spreadsheet subtotals": [
        *blocks(lambda arm, rows: [rows, rows[["age", "y"]].agg(["sum"]).assign(arm=f"{arm} Total")]),
        overall("sum", arm="Grand Total"),
    ],
    "averages above blocks": [
        UNITS[:0],
        *blocks(lambda arm, rows: [rows[["age", "y"]].agg(["mean"]).assign(id=f"Average ({arm})"), rows]),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("columns", [list(UNITS), ["arm", "age", "y"]])
@pytest.mark.parametrize("form", ["comma", "semicolon", "workbook"])
def test_summaries_are_left_out(tmp_path, layout, columns, form):
    table, path = pd.concat(LAYOUTS[layout]), tmp_path / "table.xlsx"
    if form == "workbook":
        table.to_excel(path, index=False)
    else:
        table.to_csv(
            path, index=False, float_format="%.8g", **({"sep": ";", "decimal": ","} if form == "semicolon" else {})
        )
    with pytest.warns(fm.FastmatchWarning, match=r"Totals or means are not units, and were left out: (line|row) \d"):
        pd.testing.assert_frame_equal(fm.read_table(path, columns=columns), UNITS[columns])


@pytest.mark.parametrize("seed", range(10))
def test_units_with_such_words_are_kept(saved, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({
        "knee": rng.choice(["Total", "Partial", "None"], 400, p=[0.1, 0.5, 0.4]),
        "health": rng.choice(["Average", "Above average", "Good"], 400, p=[0.01, 0.2, 0.79]),
        "comment": [f"I mean {row}" if row % 9 == 1 else "SD" for row in range(400)],
        "age": rng.integers(40, 60, 400),
        "pain": rng.integers(1, 6, 400),
        "usual": rng.choice([1, 3, 5], 400, p=[0.05, 0.9, 0.05]),
    }).assign(born=lambda rows: 2020 - rows.age, months=lambda rows: rows.age * 12)  # fmt: skip
    for columns in (None, ["age"], ["pain", "knee"], ["usual"], ["age", "born", "months"]):
        assert len(fm.read_table(saved(table.to_csv(index=False)), columns=columns)) == 400


def test_a_last_row_that_sums_up_nothing_is_kept_and_named(saved):
    with pytest.warns(fm.FastmatchWarning, match=r"line 92 \('Mean'\), looks like totals"):
        assert len(fm.read_table(saved(UNITS.to_csv(index=False) + "Mean,A,33,0.7\n"), columns=["age", "y"])) == 91


@pytest.mark.parametrize(
    ("label", "value", "position"),
    [("Total", 5000, 0), ("Total", 5000, 45), ("Total (n=90)", 5000, 90), ("Total", 70, 0), ("Total sample", 70, 90)],
)
def test_a_stale_total_of_one_column_is_named(saved, label, value, position):
    lines = UNITS[["arm", "age"]].to_csv(index=False).splitlines()
    lines.insert(position + 1, f"{label},{value}")
    with pytest.warns(fm.FastmatchWarning, match=f"line {position + 2} .*looks like totals"):
        assert len(fm.read_table(saved("\n".join(lines)))) == 91


def test_a_category_of_totals_at_the_edges_draws_no_warning(saved):
    table = UNITS[["arm", "age"]].assign(arm=["Total knee", *["Partial"] * 88, "Total hip"])
    assert len(fm.read_table(saved(table.to_csv(index=False)))) == 90
