"""Multiple imputation: what it keeps, what it fills in, and what it refuses."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fastmatch.data.imputation.chain import draw_donors
from fastmatch.data.imputation.impute import impute
from fastmatch.errors import FastmatchWarning, InputError


def cohort(rows=120):
    generator = np.random.default_rng(0)
    x = generator.normal(size=rows)
    frame = pd.DataFrame(
        {
            "arm": generator.choice(["a", "b"], rows),
            "x": x,
            "twice x": 2 * x,
            "constant": 1.0,
            "y ~ (kg)": (x + generator.normal(size=rows)).astype("float32"),
            "class": pd.array(generator.integers(5, size=rows), dtype="Int64"),
            "flag": pd.array(x > 0, dtype="boolean"),
            "text": generator.choice(["p", "q", "r"], rows),
            "site": pd.Categorical(generator.choice(["n", "s"], rows), categories=["s", "unused", "n"]),
        }
    )
    for name in frame.columns[3:]:
        frame.loc[generator.random(rows) < 0.2, name] = None
    return frame


def test_pandas_keeps_everything_but_the_gaps():
    frame = cohort().rename(columns={"class": 7}).set_axis(np.arange(120)[::-1] // 2)
    frame["text"] = frame["text"].astype(object)
    original = frame.copy()
    tables = impute(frame, "arm", imputations=2)
    pd.testing.assert_frame_equal(frame, original)
    assert len(tables) == 2
    assert not tables[0].equals(tables[1])
    for table in tables:
        assert table.notna().all().all()
        assert table.index.equals(frame.index)
        assert table.dtypes.equals(frame.dtypes)
        for name in frame:
            seen = frame[name].notna().to_numpy()
            assert table[name][seen].equals(frame[name][seen])
            assert set(zip(table.arm, table[name], strict=True)) == set(
                zip(frame.arm[seen], frame[name][seen], strict=True)
            )


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: pa.concat_tables([pa.table(frame[:50]), pa.table(frame[50:].reset_index(drop=True))]),
        lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
        lambda frame: pa.table(frame).to_pydict(),
        lambda frame: {name: frame[name].to_numpy() for name in frame},
        dict,
    ],
)
def test_every_kind_of_table_gives_the_same_values(convert):
    data = convert(cohort())
    table, expected = impute(data, "arm", imputations=2)[0], impute(cohort(), "arm", imputations=2)[0]
    assert type(table) is type(data)
    assert getattr(table, "schema", None) == getattr(data, "schema", None)
    for name in expected:
        assert type(table[name]) is type(data[name])
        assert (table[name].to_pylist() if isinstance(table, pa.Table) else list(table[name])) == list(expected[name])


def test_only_named_columns_are_used():
    frame = cohort().assign(day=pd.Timestamp("2020-01-01"))
    table = impute(frame, "arm", columns=["text"], imputations=2)[0]
    assert table.text.notna().all()
    assert table.drop(columns="text").equals(frame.drop(columns="text"))


def test_seeded_and_blind_to_order():
    frame = cohort()
    table = impute(frame, "arm", imputations=2, seed=5)[1]
    shuffled = frame.sample(frac=1, random_state=0).iloc[:, ::-1]
    assert impute(shuffled, "arm", imputations=3, seed=5)[1].sort_index()[frame.columns].equals(table)
    assert not impute(frame, "arm", imputations=2, seed=6)[1].equals(table)


def test_global_random_state_is_never_used(monkeypatch):
    frame = cohort()
    expected = impute(frame, "arm", imputations=2)[0]
    state = np.random.get_state()  # noqa: NPY002
    for name in ("seed", "get_state", "set_state"):
        monkeypatch.delattr(np.random, name)
    assert impute(frame, "arm", imputations=2)[0].equals(expected)
    monkeypatch.undo()
    assert all(map(np.array_equal, state, np.random.get_state()))  # noqa: NPY002


def test_removes_the_bias_of_complete_cases():
    generator = np.random.default_rng(1)
    arm, x = generator.integers(2, size=6000), generator.normal(size=6000)
    y = np.where(arm, 2 * x, -x) + generator.normal(size=6000)
    # The middle label belongs to the largest x, so treating labels as ordered would fail.
    label = np.array(["a", "c", "b"])[np.digitize(x + generator.normal(0, 0.5, 6000), [-0.5, 0.5])]
    full = pd.DataFrame({"arm": arm, "x": x, "y": y, "copy of y": y, "label": label})
    frame = full.copy()
    for names in (["y", "copy of y"], ["label"]):
        frame.loc[generator.random(6000) < 1 / (1 + np.exp(0.7 - x)), names] = None

    def summary(table):
        return np.array([*table.groupby("arm").y.mean(), 4 * (table.label.dropna() == "b").mean()])

    imputed = np.mean([summary(table) for table in impute(frame, "arm", imputations=4)], axis=0)
    assert np.abs(summary(frame) - summary(full)).min() > 0.25
    assert np.abs(imputed - summary(full)).max() < 0.06


@pytest.mark.parametrize("predictors", [0, 1])
def test_imputations_carry_the_uncertainty_of_the_model(predictors):
    generator = np.random.default_rng(2)
    y = np.append(generator.normal(size=100), np.full(900, np.nan))
    data = {"arm": np.zeros(1000), "y": y} | ({"x": generator.integers(2, size=1000)} if predictors else {})
    means = [table["y"].mean() for table in impute(data, "arm", imputations=200)]
    # Rubin's total variance must be that of a mean of the 100 observed. Plain donors would give a fifth of it.
    assert np.var(means) + np.nanvar(y) / 1000 == pytest.approx(np.nanvar(y) / 100, rel=0.25)


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"arm": [None] + ["a"] * 119}, "treatment 'arm' is missing in 1"),
        ({"z": lambda frame: frame.x.where(frame.arm == "a")}, "'z' has no value in arm 'b'"),
        ({"z": None}, "'z' has no value"),
        ({"z": [f"p{row}" for row in range(120)]}, "'z'.*identifier"),
        ({"patient_id": range(120)}, "'patient_id'.*identifier"),
        ({"z": pd.Timestamp("2020-01-01")}, "'z' holds dates"),
        ({"z": ["2020-01-01", "1 Feb 2020"] * 60}, "'z' holds dates"),
        ({"z": np.inf}, "'z' is infinite"),
        ({"z": ["unknown", *map(str, range(119))]}, "'z' is numeric but for 'unknown' in row 1 "),
        ({"z": [[1]] * 120}, "'z' holds values of type list"),
    ],
)
def test_bad_columns(columns, reason):
    with pytest.raises(InputError, match=reason):
        impute(cohort().assign(**columns), "arm")


@pytest.mark.parametrize(
    "options", [{"imputations": 1}, {"imputations": 2.5}, {"seed": -1}, {"seed": None}, {"columns": ["nope"]}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        impute(cohort(), "arm", **options)


def test_bad_tables():
    import dask.dataframe as dd

    for data, reason in [
        (dd.from_pandas(cohort(), npartitions=2), 'missing="drop"'),
        (pl.from_pandas(cohort()).lazy(), "collect"),
        (np.zeros((3, 2)), "ndarray"),
        (cohort()[:0], "no rows"),
        (cohort()[["arm", "x", "x"]], "More than one"),
        ({"arm": [0, 1], "x": [1.0]}, "'x' has 1 rows"),
    ]:
        with pytest.raises(InputError, match=reason):
            impute(data, "arm")


def test_few_donors_warn():
    with pytest.warns(FastmatchWarning, match="only 1 observed"):
        assert impute({"arm": [0, 0], "x": (4, None)}, "arm")[0]["x"] == (4, 4)


@pytest.mark.parametrize(
    ("observed", "gaps", "codes"), [(9, 3, ["few-values-to-impute-from"]), (10, 3, []), (9, 0, [])]
)
def test_the_warning_needs_gaps_and_under_ten_values(observed, gaps, codes, recwarn):
    x = [*np.sqrt(np.arange(observed)), *[None] * gaps]
    impute({"arm": [0] * len(x), "x": x}, "arm", imputations=2)
    assert [warning.message.code for warning in recwarn if warning.category is FastmatchWarning] == codes


@pytest.mark.parametrize(("most_labels", "rows"), [(20, 24), (30, 60), (100, 400)])
def test_the_most_labels_grow_with_the_rows(most_labels, rows):
    def table(labels):
        return {"arm": [0] * rows, "ward": pd.Categorical([f"ward {row % labels}" for row in range(rows)])}

    assert len(impute(table(most_labels), "arm", imputations=2)) == 2
    with pytest.raises(InputError, match="too many to impute"):
        impute(table(most_labels + 1), "arm", imputations=2)


def test_a_later_cycle_lets_a_variable_learn_from_one_that_is_visited_after_it():
    generator = np.random.default_rng(3)
    x = generator.normal(size=600)
    rows = np.arange(600)
    # x has the fewer gaps, so the first cycle fills it before its only predictor is complete.
    data = {"arm": np.zeros(600), "x": np.where(rows < 100, np.nan, x), "twin": np.where(rows >= 450, np.nan, x)}
    imputed = impute(data, "arm", imputations=2)[0]["x"]
    assert np.corrcoef(imputed[:100], x[:100])[0, 1] > 0.95


@pytest.mark.parametrize("dimensions", [1, 3])
@pytest.mark.parametrize("scale", [1, 1e8])
def test_donors_are_the_nearest_and_their_ties(dimensions, scale):
    generator = np.random.default_rng(0)
    candidates = generator.normal(size=(dimensions, 40))[:, generator.integers(40, size=90)] * scale
    queries = generator.normal(size=(dimensions, 12)) * 2 * scale
    drawn = draw_donors(candidates, np.repeat(queries, 300, axis=1), generator).reshape(12, 300)
    for query, donors in zip(queries.T, drawn, strict=True):
        distances = np.linalg.norm(candidates.T - query, axis=1)
        assert set(donors) == set(np.flatnonzero(distances <= np.sort(distances)[4]))


def test_threads_change_nothing_and_a_bar_shows(capsys):
    values = np.random.default_rng(0).normal(size=(12_000, 2))
    data = pd.DataFrame(values, columns=["x", "y"]).mask(abs(values) < 0.4).assign(arm=np.arange(12_000) % 2)
    one, two = (impute(data, "arm", imputations=2, threads=threads, progress=True)[1] for threads in (1, 2))
    assert one.equals(two)
    assert "Imputing" in capsys.readouterr().err


def test_codes_and_twin_labels_may_predict_though_a_covariate_could_not_hold_them():
    rows = np.arange(300)
    table = {"arm": rows % 2, "y": np.where(rows % 10, rows / 7, np.nan), "site": [f"{row % 30:03}" for row in rows]}
    table["note"] = np.array(["Seen", "seen", "absent"])[rows % 3]
    assert not np.isnan(impute(table, "arm", imputations=2)[0]["y"]).any()
