"""The same cohort gives the same answer in every form."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastmatch as fm
from cohorts import assert_same_effects, simulated

NAMES = ["a", "b", "count", "flag", "site"]
pytestmark = pytest.mark.filterwarnings("ignore:The outcome is curved")  # by chance, with this seed
Y, ARM, X = simulated(300, columns=5)
FRAME = pd.DataFrame({
    "y": Y,
    "arm": np.array(["A", "B", "C"])[ARM],
    "a": X[:, 0],
    "b": X[:, 1],
    "count": np.round(X[:, 2] * 3).astype(int),
    "flag": X[:, 3] > 0,
    "site": np.array(["north", "east", "west"])[np.digitize(X[:, 4], [-0.5, 0.5])],
})  # fmt: skip
MATRIX = pd.get_dummies(FRAME[NAMES]).to_numpy(float)
LISTS = FRAME.to_dict("list")


def chunked_dictionaries():
    halves = [FRAME[:100], FRAME[100:]]
    table = pa.concat_tables(pa.table(half.to_dict("list")) for half in halves)
    site = pa.chunked_array([pa.array(half.site.tolist()).dictionary_encode() for half in halves])
    return table.set_column(table.column_names.index("site"), "site", site)


def repeated_dictionary():
    codes, labels = pd.factorize(FRAME.site)
    codes = (codes + 3 * (np.arange(len(codes)) % 2)).astype(np.int32)
    return {**LISTS, "site": pa.DictionaryArray.from_arrays(codes, list(labels) * 2)}


def sparse_categories(column):
    first, *later = sorted(column.unique())
    return pd.Categorical(column, [first, *(f"unused {number}" for number in range(5000)), *later])


TABLES = {
    "pandas": lambda: FRAME,
    "objects": lambda: FRAME.astype(object),
    "nullable": FRAME.convert_dtypes,
    "arrow-backed": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda: FRAME.astype({"arm": "category", "site": "category"}),
    "unused categories": lambda: FRAME.assign(arm=sparse_categories(FRAME.arm), site=sparse_categories(FRAME.site)),
    "sparse": lambda: FRAME.astype({"a": pd.SparseDtype(float), "count": pd.SparseDtype(int)}),
    "repeated index": lambda: FRAME.set_axis([7, 3] * 150),
    "shuffled": lambda: FRAME.sample(frac=1, random_state=0),
    "missing where unused": lambda: FRAME.assign(other=np.nan, when=pd.Timestamp(0)),
    "duplicates where unused": lambda: pd.concat([FRAME, FRAME[["a", "a"]].add_prefix("other ")], axis=1),
    "polars": lambda: pl.DataFrame(LISTS),
    "polars categories": lambda: pl.DataFrame(LISTS).cast({"site": pl.Categorical, "arm": pl.Enum(list("ABCD"))}),
    "arrow": lambda: pa.table(LISTS),
    "arrow batch": lambda: pa.record_batch(LISTS),
    "arrow dictionaries": chunked_dictionaries,
    "repeated dictionary": repeated_dictionary,
    "lists": lambda: LISTS,
    "arrays": lambda: {name: np.array(values) for name, values in LISTS.items()},
    "records": lambda: FRAME.to_records(index=False),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(form):
    for covariates in (NAMES, "~ a + b + count + flag + site"):
        effects = fm.estimate("y", "arm", covariates, data=TABLES[form](), method="covariates")
        assert effects.arms == ("A", "B", "C")
        assert_same_effects(effects, fm.estimate(Y, ARM, MATRIX, method="covariates"))
    assert_same_effects(fm.match("arm", NAMES, data=TABLES[form]()).estimate("y"), fm.estimate(Y, ARM, MATRIX))


@pytest.mark.parametrize(
    "arguments",
    [
        (Y.tolist(), ARM.tolist(), MATRIX.tolist()),
        (tuple(Y), tuple(FRAME.arm), FRAME[NAMES].to_numpy().tolist()),
        (FRAME.y, FRAME.arm, FRAME[NAMES]),
        (FRAME[["y"]], FRAME[["arm"]], [FRAME[name] for name in NAMES]),
        (Y[:, None], pd.Categorical(FRAME.arm), {name: LISTS[name] for name in NAMES}),
        (pl.Series(Y), pl.Series(LISTS["arm"]), pl.DataFrame(LISTS).select(NAMES)),
        (pa.array(Y), pa.array(LISTS["arm"]), pa.table(LISTS).select(NAMES)),
        (Y, pl.Series(ARM, dtype=pl.Int128), [FRAME.a, *MATRIX.T[1:]]),
        (np.ma.array(Y), pd.array(ARM), np.ma.array(MATRIX)),
    ],
)
def test_values_without_a_table(arguments):
    assert_same_effects(fm.estimate(*arguments), fm.estimate(Y, ARM, MATRIX))


def test_formula_terms():
    frame = FRAME.assign(small=(FRAME["count"] * 10).astype(np.int8), band=FRAME["count"] % 3, **{"b c": FRAME.b})
    formula = "~ a * flag + I(small**2) + np.exp(`b c`) + C(band, Sum)"
    columns = [frame.a, frame.flag, frame.a * frame.flag, frame["count"] ** 2, np.exp(frame.b)]
    matrix = np.column_stack([*columns, frame.band == 1, frame.band == 2])
    assert_same_effects(fm.estimate("y", "arm", formula, data=frame), fm.estimate(Y, ARM, matrix))


@pytest.mark.parametrize(
    "labels",
    [(1, 2, 10), (-1.5, 0.0, 2.5), (0, 10**12, 10**15), (2, 10, "a"), ("NA", "None", "nan"), ("<b>", "é", "药")],
)
def test_labels_come_back_as_given_and_in_order(labels):
    for code, reference in enumerate(labels):
        effects = fm.estimate(Y, [labels[arm] for arm in ARM], X, reference=reference)
        assert list(map(repr, effects.arms)) == list(map(repr, labels))
        assert_same_effects(effects, fm.estimate(Y, ARM, X, reference=code))


@pytest.mark.parametrize("kind", [bool, int])
def test_a_reference_that_is_false_is_still_a_reference(kind):
    effects = fm.estimate(Y, (ARM > 0).astype(kind), X, reference=kind(0))
    assert effects.reference is kind(0)
    assert effects.means[0] == pytest.approx(Y[ARM == 0].mean())


def test_a_categorical_keeps_its_order():
    effects = fm.estimate(Y, pd.Categorical(FRAME.arm, ["C", "unused", "A", "B"]), X)
    assert effects.arms == ("C", "A", "B")
    np.testing.assert_allclose(effects.means, fm.estimate(Y, ARM, X).means[[2, 0, 1]])


def test_exact_columns_by_name_or_by_value():
    expected = fm.estimate(Y, ARM, X[:, 0], exact=FRAME[["site", "flag"]])
    for exact in (np.array(["site", "flag"]), ["site", FRAME.flag], (FRAME.site + FRAME.flag.astype(str)).to_numpy()):
        assert_same_effects(fm.estimate("y", "arm", "a", data=FRAME, exact=exact), expected)


def test_yes_and_no_are_an_outcome():
    assert_same_effects(fm.estimate(np.where(Y > 1, "Yes", "no"), ARM, X), fm.estimate(Y > 1, ARM, X))


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, "", " "])
def test_each_kind_of_missing_label_drops_its_row(gap):
    data = {**LISTS, "arm": [gap, *LISTS["arm"][1:]], "site": [*LISTS["site"][:-1], gap]}
    for covariates in (NAMES, "~ a + b + count + flag + site"):
        effects = fm.estimate("y", "arm", covariates, data=data, missing="drop")
        assert_same_effects(effects, fm.estimate(Y[1:-1], ARM[1:-1], MATRIX[1:-1]))


def test_nullable_unsigned_integers_do_not_wrap():
    huge = ((X[:, 0] + 5) * 1.8e18).astype(np.uint64)
    assert huge.max() > 2**63
    assert_same_effects(fm.estimate(Y, ARM, pd.Series(huge, dtype="UInt64")), fm.estimate(Y, ARM, X[:, 0]))
