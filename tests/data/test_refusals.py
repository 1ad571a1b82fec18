"""Each refusal names what is wrong."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import fastmatch as fm
from cohorts import simulated

Y, ARM, X = simulated(200)
FRAME = pd.DataFrame({"y": Y, "drug": np.array(["Opioid", "NSAID", "None"])[ARM], "age": X[:, 0], "bmi": X[:, 1]})


def with_value(name, value, row=6):
    values = FRAME[name].tolist()
    values[row] = value
    return {"data": FRAME.assign(**{name: values})}


def with_covariate(name, values):
    return {"data": FRAME.assign(**{name: values}), "covariates": ["age", name]}


def arrays(**changes):
    return {"outcome": Y, "treatment": ARM, "covariates": X, "data": None, **changes}


def matrix_with_value(value):
    x = X.copy()
    x[6, 2] = value
    return x


DAYS = pd.date_range("2020-01-01", periods=200)
# Each case has the arguments that differ from a good call, and a pattern that the refusal must match.
CASES = [
    *((with_value(name, None), f"missing: '{name}' in 1, first in row 7") for name in FRAME),
    *((with_value(name, np.inf), f"'{name}' is infinite.*row 7") for name in ("y", "age")),
    (arrays(covariates=matrix_with_value(np.nan)), "missing: 'x2'.*row 7"),
    (arrays(covariates=matrix_with_value(-np.inf), missing="drop"), "'x2' is infinite.*row 7"),
    (arrays(covariates=np.ma.masked_equal(matrix_with_value(9), 9)), "missing: 'x2'"),
    (arrays(covariates=matrix_with_value(1e200)), "'x2'.*Rescale"),
    (arrays(outcome=Y[1:]), "'outcome' has 199 rows"),
    (arrays(covariates=X[1:]), "'covariates' has 199 rows"),
    (arrays(exact=ARM[1:]), "'exact0' has 199 rows"),
    (arrays(covariates=[[1, 2], [3]]), "rectangular"),
    (arrays(covariates=sparse.csr_matrix(X)), "sparse"),
    (arrays(covariates=X + 1j), "'x0'.*complex"),
    (arrays(covariates=X[:, :0]), "no covariates"),
    (arrays(treatment="drug"), "'drug' is a column name"),
    (arrays(treatment=pd.NA), "'treatment' must be one column"),
    (arrays(treatment=pl.LazyFrame({"a": ARM})), "LazyFrame"),
    (arrays(outcome=None), "'outcome' must be one column"),
    (arrays(covariates="~ age"), "data="),
    (arrays(outcome=FRAME.y[::-1], treatment=FRAME.drug), "indexes of 'y' and 'drug' disagree"),
    (arrays(treatment=FRAME.drug, covariates=FRAME[["age"]][::-1]), "indexes"),
    ({"outcome": FRAME.y[::-1]}, "indexes"),
    ({"data": {**FRAME, "age": FRAME.age[::-1]}}, "indexes"),
    ({"data": FRAME[:0]}, "no rows"),
    (arrays(outcome=[], treatment=[], covariates=X[:0]), "no rows"),
    ({"data": "cohort.csv"}, "read_table"),
    ({"data": pd.concat([FRAME, FRAME.age], axis=1)}, "2 columns called 'age'"),
    ({"covariates": ["Age"]}, "no column 'Age'. Did you mean 'age'"),
    ({"covariates": ["age", "age"]}, "'age' is listed 2 times"),
    ({"covariates": "y ~ age"}, "only the covariates"),
    ({"covariates": "~ age + weight"}, "no column 'weight'"),
    ({"covariates": "~ age + ("}, "formula"),
    ({"covariates": "~ np.log(age)"}, r"np.log\(age\).*undefined"),
    ({"covariates": "~ C(age)"}, "age.*different level in most rows"),
    (arrays(treatment=pd.MultiIndex.from_arrays([ARM, ARM])), "'treatment'.*tuple"),
    ({"reference": "opioid"}, "'opioid' is not an arm.*'Opioid'"),
    ({"data": FRAME.assign(drug="A")}, "single arm 'A'"),
    ({"matches": 150}, "Arm 'NSAID'.*matches=150"),
    ({"variance_matches": 150}, "Arm 'NSAID'.*variance_matches=150"),
    ({"treatment": "bmi", "covariates": ["age"]}, "'bmi' looks continuous"),
    ({"covariates": ["age", "y"]}, "outcome 'y'"),
    ({"covariates": "~ age + C(drug)"}, "treatment 'drug'"),
    ({"exact": "drug"}, "treatment 'drug'"),
    (with_covariate("copy", Y), "'copy' is the outcome"),
    (with_covariate("copy", FRAME.drug), "'copy' is the treatment"),
    (arrays(treatment=FRAME.drug, covariates=FRAME[["age", "drug"]]), "'drug' is the treatment"),
    (arrays(covariates=np.column_stack([X, ARM])), "'x4' is the treatment"),
    (with_value("drug", "opioid"), "'Opioid' and 'opioid'"),
    (with_value("drug", "Opioid "), "'Opioid '"),
    (arrays(treatment=["1", *ARM[1:].tolist()]), "'1' and 1"),
    (with_value("age", "unknown"), "'age' is numeric but for 'unknown' in row 7"),
    (with_value("y", "unknown"), "'y' holds the text 'unknown' in row 7"),
    (with_covariate("dose", X[:, 2].astype(str)), "'dose' holds numbers stored as text"),
    (with_covariate("patient", [f"P{row}" for row in range(200)]), "'patient'.*identifier"),
    (with_covariate("patient_id", np.arange(200) * 7), "'patient_id'.*identifier"),
    ({**with_covariate("id", np.arange(200) * 7), "covariates": "~ age + id"}, "'id'.*identifier"),
    (with_covariate("seen", DAYS), "'seen' holds dates"),
    (with_covariate("seen", DAYS.date), "'seen' holds dates"),
    (with_covariate("seen", DAYS.strftime("%d/%m/%Y")), "'seen' holds dates"),
    (with_covariate("codes", [[1]] * 200), "'codes' holds values of type list"),
    ({"data": FRAME.assign(age=FRAME.age.where(ARM != 1)), "missing": "drop"}, "arm 'NSAID' has a missing value"),
    ({"data": FRAME.assign(age=np.nan), "missing": "drop"}, "Every row.*'age'"),
]
# The refusal of each of these must name its first option.
OPTIONS = [
    {"method": "nearest"},
    {"metric": "cosine"},
    {"metric": np.eye(2)},
    {"metric": -np.eye(3)},
    {"metric": "euclidean", "method": "vector"},
    {"metric": np.eye(3), "method": "scalar"},
    {"strata": 3},
    {"strata": 3, "method": "vector", "treatment": ARM > 0},
    {"search": "approximate", "method": "scalar"},
    {"search": "approximate", "exact": X[:, 2] > 0},
    {"scores": np.full((200, 3), 1 / 3), "method": "covariates"},
    {"residuals": True, "correction": None},
    {"variance_matches": 2, "variance": "randomization"},
    *({"matches": value} for value in (0, 1.5, True, "2")),
    *({"caliper": value} for value in (0, -1, np.nan, np.inf, 10**400, "0.2")),
    *({"correction": value} for value in ("cubic", True, "logistic", "poisson")),
    {"common_support": "yes"},
    {"common_support": np.ones(3), "method": "covariates", "scores": np.full((200, 3), 1 / 3)},
    {"missing": "ignore"},
    {"variance": None},
    {"threads": 0},
    {"progress": "on"},
]


@pytest.mark.parametrize(("changes", "message"), CASES + [(options, next(iter(options))) for options in OPTIONS])
def test_refusal(changes, message):
    with pytest.raises(fm.InputError, match=message):
        fm.estimate(**{"outcome": "y", "treatment": "drug", "covariates": ["age", "bmi"], "data": FRAME, **changes})


@pytest.mark.parametrize("make_design", [fm.match, fm.weight])
def test_a_later_outcome_is_checked_too(make_design):
    design = make_design("drug", ["age", "bmi"], data=FRAME.assign(gaps=FRAME.y.shift()))
    for outcome, message in [
        ("age", "also a covariate"),
        ("gaps", "missing: 'gaps'"),
        ("z", "no column 'z'"),
        (Y[1:], "199 rows"),
        (FRAME.y[::-1], "indexes"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            design.estimate(outcome)


def test_a_categorical_is_taken_at_its_word():
    data = FRAME.replace({"NSAID": "opioid"})
    assert fm.match("drug", "age", data=data.astype({"drug": "category"})).arms == ("None", "Opioid", "opioid")
