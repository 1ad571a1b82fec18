"""No two labels merge on their way through the command, and --matched gives back the values that it was given."""

import datetime
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmatch as fm
from cohorts import assert_same_effects, trial

LONG = 2**60
QUICK = "--json --correction linear --threads 1"
CODES = {
    "dotted": ["250.1", "250.10", "401.9"],
    "padded": ["007", "7", "8"],
    "whole and dotted": ["250", "250.0", "250.00"],
    "exponent": ["100", "1E2", "2E2"],
}


def with_groups(labels):
    return trial().assign(group=np.resize(labels, 450))


@pytest.mark.parametrize("codes", CODES.values(), ids=CODES)
@pytest.mark.parametrize("flag", ["--exact", "--treatment", "--clusters"])
def test_codes_give_the_result_of_words(estimate, codes, flag):
    if flag == "--clusters":
        codes = [*codes, *map(str, range(1000, 1030))]
    run = estimate(f"{QUICK} {flag} group", with_groups(codes))
    expected = estimate(f"{QUICK} {flag} group", with_groups([f"code {code}" for code in codes])).effects
    np.testing.assert_allclose(np.sort(run.effects.means), np.sort(expected.means))
    np.testing.assert_allclose(np.trace(run.effects.covariance), np.trace(expected.covariance))
    assert "kept apart as two labels" in run.err


@pytest.mark.parametrize("flag", ["", "--text group", "--categorical group"])
def test_subgroups_keep_their_codes(estimate, flag):
    run = estimate(f"{QUICK} --by group {flag}", with_groups(CODES["dotted"]))
    assert sorted(json.loads(run.out)["levels"]) == CODES["dotted"]
    assert ("kept apart" in run.err) == (not flag)


def test_whole_numbers_from_two_exports_are_one_label(estimate):
    run = estimate(f"{QUICK} --treatment group", with_groups(["0", "1", "0.0", "1.0"]))
    assert run.effects.arms == (0, 1)
    assert "read as the same number" in run.err


def test_long_identifiers_with_a_gap(estimate):
    data = trial().assign(id=pd.array([*(LONG + np.arange(449) // 3), None], "Int64"))
    data.to_parquet("cohort.parquet")
    expected = estimate(f"{QUICK} --clusters id --missing drop", data.assign(id=data["id"] - LONG)).effects
    for source in (data, "cohort.parquet"):
        assert_same_effects(estimate(f"{QUICK} --clusters id --missing drop", source).effects, expected)


@pytest.mark.parametrize(
    ("arms", "stored_type", "names"),
    [
        ([LONG, LONG + 1], pa.int64(), (LONG, LONG + 1)),
        ([0.1, 0.2], pa.float32(), (0.1, 0.2)),
        ([Decimal("0.1"), Decimal("0.2")], pa.decimal128(38, 18), (0.1, 0.2)),
        (
            [Decimal("0.100000000000000001"), Decimal("0.100000000000000002")],
            pa.decimal128(38, 18),
            ("0.100000000000000001", "0.100000000000000002"),
        ),
    ],
)
def test_stored_arms_keep_their_names(estimate, arms, stored_type, names):
    table = pa.table(trial()).append_column("dose", pa.array([*arms * 224, None, None], stored_type))
    pq.write_table(table, "cohort.parquet")
    effects = estimate(f"{QUICK} --treatment dose --missing drop --reference {names[1]}", "cohort.parquet").effects
    assert (effects.arms, effects.reference) == (names, names[1])


@pytest.mark.parametrize("flag", ["--by", "--clusters"])
def test_several_columns_mean_their_combinations(estimate, flag):
    data = trial().assign(unit=np.arange(450) % (2 if flag == "--by" else 20))
    data["both, in one"] = data["female"].astype(str) + ", " + data["unit"].astype(str).str.zfill(2)
    texts = ["female,unit", "'both, in one'", """'"both, in one"'"""]
    results = [estimate(f"{QUICK} {flag} {text}", data).out for text in texts]
    if flag == "--by":
        effects = [fm.Subgroups.from_json(results[0])["1, 0"]]
        effects += [fm.Subgroups.from_json(result)["1, 00"] for result in results[1:]]
    else:
        effects = [fm.Effects.from_json(result) for result in results]
    for in_one_column in effects[1:]:
        np.testing.assert_allclose(effects[0].covariance, in_one_column.covariance)
    assert "no column 'absent'" in estimate(f"{QUICK} {flag} female,absent", data).refusal


def test_advice_names_no_flag_that_the_command_lacks(estimate):
    data = trial().assign(note=1, again=2).rename(columns={"again": "note"})
    assert estimate("--matched matched.csv", data).refusal.endswith("named 'note'. Rename them.\n")


def test_only_a_column_that_could_be_codes_is_called_so(estimate):
    data = with_groups(["01", "1", "2", "5"])
    assert "--text 'group'" not in estimate(f"{QUICK} --outcome group", data).err
    assert "--text 'group'" in estimate(f"{QUICK} --outcome-covariates group", data).err
    assert estimate(f"{QUICK} --outcome-covariates group --text group", data).status == 0


WRITTEN = {
    "id": [str(LONG), str(LONG + 1), ""],
    "icd": ["250.10", "250.1", "401.90"],
    "site": ["007", "8", "9"],
    "cost": ["1.50", "2.25", "-inf"],
    "answer": ["Yes", "no", "no"],
    "note": ['say "a, b"', "two\nlines", ""],
}


def test_matched_copies_a_text_file(estimate):
    data = trial().assign(**{name: cells * 150 for name, cells in WRITTEN.items()})
    for name in ("matched.csv", "matched.parquet"):
        assert estimate(f"{QUICK} --matched {name}", data).status == 0
    source, copy = (pd.read_csv(name, dtype=str) for name in ("cohort.csv", "matched.csv"))
    pd.testing.assert_frame_equal(copy.drop(columns="weight"), source)
    assert f',{LONG},250.10,"007",1.50,"Yes",' in Path("matched.csv").read_text()
    assert pq.read_table("matched.parquet", columns=["id", "icd", "site", "cost"]).slice(0, 3).to_pydict() == {
        "id": [LONG, LONG + 1, None],
        "icd": WRITTEN["icd"],
        "site": WRITTEN["site"],
        "cost": [1.5, 2.25, -np.inf],
    }


STORED = {
    "id": pa.array([LONG, LONG + 1, None]),
    "visits": pa.array([1, None, -99], pa.int16()),
    "cost": pa.array([Decimal("12345678901234567.89"), Decimal("0.10"), None], pa.decimal128(20, 2)),
    "years": pa.array([0.3, 0.1, None], pa.float32()),
    "note": pa.array([" padded ", "", None]),
    "answer": pa.array(["yes", "no", "no"]),
    "day": pa.array([datetime.date(2020, 1, 2), None, None]),
    "tags": pa.array([[LONG + 1, None], [], None]),
}


@pytest.mark.parametrize("source", ["cohort.parquet", "parts"])
def test_matched_copies_stored_values(estimate, source):
    table = pa.table(trial()).replace_schema_metadata().append_column("row", pa.array(range(450)))
    for name, values in STORED.items():
        table = table.append_column(name, pa.concat_arrays([values] * 150))
    if source == "parts":
        pytest.importorskip("distributed")
        Path("parts").mkdir()
        pq.write_table(table.slice(0, 200), "parts/0.parquet")
        pq.write_table(table.slice(200), "parts/1.parquet")
    else:
        pq.write_table(table, source)
    assert estimate(f"{QUICK} --reference A --missing-values -99 --matched matched.parquet", source).status == 0
    copy = pq.read_table("matched.parquet")
    weights = fm.match("arm", ["age", "bmi", "pain", "female"], data=trial(), reference="A").weights
    np.testing.assert_allclose(copy["weight"], weights[weights > 0])
    assert copy.drop_columns("weight").to_pylist() == table.filter(weights > 0).to_pylist()
    assert set(pd.read_parquet("matched.parquet")["id"].dropna()) == {LONG, LONG + 1}
    if source != "parts":
        assert estimate(f"{QUICK} --matched matched.csv", source).status == 0
        assert f',0,{LONG},1,12345678901234567.89,0.3," padded ","yes","2020-01-02",' in Path("matched.csv").read_text()
