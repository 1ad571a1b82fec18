"""Labels have one order, keep all their digits, and combine when several columns share a role."""

from decimal import Decimal

import dask.dataframe as dd
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastmatch as fm
from fastmatch.data.tables.columns import as_codes, read_column
from fastmatch.distributed.partitions import concatenate_columns

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning", "ignore:Dask support:FutureWarning")

QUICK = {"correction": "linear", "threads": 1}


def survey(rows=400):
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"x": rng.normal(size=rows), "arm": rng.choice(["a", "b"], rows)})
    table["y"] = table.x + rng.normal(size=rows)
    table["stratum"] = rng.integers(0, 10, rows)
    table["psu"] = rng.integers(0, 3, rows)
    table["sex"] = rng.choice(["m", "f"], rows)
    return table


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (["b", "c", "a"], ["a", "b", "c"]),
        (pl.Series(["b", "c", "a"], dtype=pl.Categorical), ["a", "b", "c"]),
        (["b", 10, 2.5], [2.5, 10, "b"]),
        ([2.5, -1.0, 0.5], [-1.0, 0.5, 2.5]),
        ([10**12, 5, 10**9], [5, 10**9, 10**12]),
        (pd.to_datetime(["2021-03-01", "2020-01-02", "2020-05-01"]), ["2020-01-02", "2020-05-01", "2021-03-01"]),
        (pd.Categorical(["low", "high", "mid"], ["low", "mid", "high"]), ["low", "mid", "high"]),
    ],
)
def test_labels_have_one_order(values, labels):
    forward_codes, forward = as_codes(read_column("g", values, "by"))
    backward_codes, backward = as_codes(read_column("g", values[::-1], "by"))
    assert forward == backward == labels
    assert forward_codes.tolist() == backward_codes[::-1].tolist()


LONG = [2**60 + 1, 2**60 + 2, 2**60 + 3]
UNSIGNED = [2**63 + 1, 2**63 + 2, 2**63 + 3]
VERY_LONG = [10**30 + 1, 10**30 + 2, 10**30 + 3]

LONG_LABELS = {
    "list with NaN": ([*LONG, np.nan], LONG),
    "objects with a fraction": (pd.Series([0.5, *LONG, None], dtype=object), [0.5, *LONG]),
    "nullable": (pd.Series([*LONG, None], dtype="Int64"), LONG),
    "nullable unsigned": (pd.Series([*UNSIGNED, None], dtype="UInt64"), UNSIGNED),
    "unsigned objects": ([*UNSIGNED, None], UNSIGNED),
    "both signs": ([-1, *UNSIGNED, None], [-1, *UNSIGNED]),
    "past 64 bits": ([*VERY_LONG, None], VERY_LONG),
    "Arrow": (pa.array([*UNSIGNED, None], pa.uint64()), UNSIGNED),
    "polars": (pl.Series([*LONG, None]), LONG),
    "masked": (np.ma.array([*LONG, 0], mask=[0, 0, 0, 1]), LONG),
    "Decimals": ([*map(Decimal, VERY_LONG), None], VERY_LONG),
    "Arrow decimals": (pa.array([*map(Decimal, LONG), None], pa.decimal128(38, 2)), LONG),
    "polars decimals": (pl.Series([*map(Decimal, LONG), None]), LONG),
    "categorical Decimals": (pd.Categorical([*map(Decimal, LONG), None]), LONG),
    "long fractions": ([Decimal("0.1"), Decimal("0.100000000000000001"), None], [0.1, "0.100000000000000001"]),
    "short Decimals": ([Decimal("2.50"), Decimal("0.1"), None], [0.1, 2.5]),
}


@pytest.mark.parametrize("kind", LONG_LABELS)
def test_a_label_keeps_all_its_digits(kind):
    values, labels = LONG_LABELS[kind]
    column = read_column("id", values, "clusters")
    assert column.missing.tolist() == [False] * len(labels) + [True]
    assert as_codes(column.subset(~column.missing))[1] == labels


@pytest.mark.parametrize("role", ["clusters", "exact"])
@pytest.mark.parametrize(("precision", "limit"), [(np.float64, 2**53), (np.float32, 2**24)])
def test_labels_that_came_as_long_floats_are_warned_of(role, precision, limit, recwarn):
    table = survey()

    def is_warned_of(first_label):
        recwarn.clear()
        fm.estimate("y", "arm", ["x"], data=table, **{role: (first_label + table.stratum).astype(precision)}, **QUICK)
        return any("may have merged" in str(warning.message) for warning in recwarn)

    assert is_warned_of(limit)
    assert not is_warned_of(limit - 10)


def test_partitions_of_different_types_keep_all_digits():
    pieces = [read_column("id", np.array(UNSIGNED, np.uint64)), read_column("id", np.array(LONG))]
    assert as_codes(concatenate_columns(pieces, "clusters"))[1] == LONG + UNSIGNED


def test_a_reference_is_found_in_the_precision_of_its_column():
    table = survey()
    dose = np.where(table.arm == "a", 0.1, 0.3).astype(np.float32)
    assert fm.weight(dose, table[["x"]], reference=0.3).reference == float(np.float32(0.3))
    with pytest.raises(fm.InputError, match="not an arm"):
        fm.weight(dose, table[["x"]], reference=0.30001)


@pytest.mark.parametrize("form", ["names", "table", "series", "matrix", "dask", "narwhals", "design"])
def test_several_columns_mean_their_combinations(form):
    table = survey()
    by, clusters = ["sex", "psu"], ["stratum", "psu"]
    joined = table.assign(g=table.sex + ", " + table.psu.astype(str), c=table.stratum * 3 + table.psu)
    expected = fm.estimate("y", "arm", ["x"], data=joined, by="g", clusters="c", **QUICK)
    data = table
    if form == "table":
        by, clusters = table[by], table[clusters]
    elif form == "series":
        by, clusters = [table.sex, table.psu], [table.stratum, table.psu]
    elif form == "matrix":
        clusters = table[clusters].to_numpy()
    elif form in ("dask", "narwhals"):
        data = dd.from_pandas(table, 2) if form == "dask" else nw.from_native(dd.from_pandas(table, 2))
    if form == "design":
        result = fm.match("arm", ["x"], data=data).estimate("y", by=by, clusters=clusters, correction="linear")
    else:
        result = fm.estimate("y", "arm", ["x"], data=data, by=by, clusters=clusters, **QUICK)
    assert result.by == "sex, psu"
    assert result["m", 1] is result["m", 1.0] is result["m, 1"]
    assert list(result) == list(expected) == list(fm.Subgroups.from_json(result.to_json()))
    np.testing.assert_allclose(result.means, expected.means, atol=1e-9)
    np.testing.assert_allclose(result.covariance, expected.covariance, atol=1e-9)


def test_survival_takes_combinations():
    table = survey().assign(time=lambda t: np.exp(t.y), event=1, c=lambda t: t.stratum * 3 + t.psu)
    design = fm.weight("arm", ["x"], data=table)
    combined = design.survival("time", "event", clusters=["stratum", "psu"]).risk(1, by=["sex", "psu"])
    expected = design.survival("time", "event", clusters="c").risk(1, by=table.sex + table.psu.astype(str))
    np.testing.assert_allclose(combined.covariance, expected.covariance, atol=1e-12)


def test_combined_subgroups_are_pooled_in_any_order_of_rows():
    table = survey()
    results = [fm.estimate("y", "arm", ["x"], data=rows, by=["sex", "psu"], **QUICK) for rows in (table, table[::-1])]
    np.testing.assert_allclose(fm.pool(results)["f", 2].means, results[0]["f", 2].means)


def test_combinations_with_commas_stay_apart():
    table = survey()
    is_male = table.sex == "m"
    by = [np.where(is_male, "a, b", "a"), np.where(is_male, "c", "b, c")]
    assert list(fm.estimate("y", "arm", ["x"], data=table, by=by, **QUICK)) == ['a, "b, c"', '"a, b", c']


def test_a_gap_in_any_named_column_drops_its_row():
    table = survey().assign(p=0.5, q=0.5)
    table.loc[0, "sex"] = None
    table.loc[1, "psu"] = np.nan
    table.loc[2, "p"] = np.nan
    table.loc[3, "stratum"] = np.nan
    options = {"by": ["sex", "psu"], "scores": ["p", "q"], "caliper": {"stratum": 5}, "missing": "drop", **QUICK}
    result = fm.estimate("y", "arm", ["x"], data=table, **options)
    assert next(iter(result)) == "f, 0"
    np.testing.assert_allclose(result.means, fm.estimate("y", "arm", ["x"], data=table[4:], **options).means)


@pytest.mark.parametrize(
    ("by", "message"), [(["sex", "sitte"], "no column 'sitte'"), (["a1", "a2"], "no column 'a1'"), ([], "is empty")]
)
def test_a_wrong_list_of_columns_is_named(by, message):
    with pytest.raises(fm.InputError, match=message):
        fm.estimate("y", "arm", ["x"], data=survey(), by=by, **QUICK)


def test_a_refusal_of_later_covariates_quotes_the_users_own_arm():
    table = survey()
    table["z"] = table.x.where(table.arm == "a")
    with pytest.raises(fm.InputError, match="arm 'b'"):
        fm.match("arm", ["x"], data=table).estimate("y", outcome_covariates=["z"])


def test_a_gap_in_a_caliper_column_gets_the_usual_advice():
    table = survey()
    table.loc[3, "stratum"] = np.nan
    with pytest.raises(fm.InputError, match=r"'stratum' in 1.*Pass missing=\"drop\""):
        fm.match("arm", ["x"], data=table, caliper={"stratum": 5})
