"""A formula means what was written, or says why it cannot."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch.data.build import read_cohort, with_covariates
from fastmatch.data.formula import formula_columns
from fastmatch.data.spec import CohortSpec
from fastmatch_kernels.threads import SERIAL

Y, ARM, X = simulated(300)
AGE = 50 + 10 * X[:, 0]
K = np.arange(300) % 7
A = X[:, 1] > 0
B = (X[:, 2] > 0).astype(int)
SITE = np.array(["north", "east", "west"])[np.digitize(X[:, 3], [-0.5, 0.5])]
FRAME = pd.DataFrame({"y": Y, "arm": ARM, "age": AGE, "k": K, "a": A, "b": B, "site": SITE})


def cohort(formula, data=FRAME, **options):
    return read_cohort(CohortSpec(treatment="arm", covariates=formula, data=data, **options), SERIAL)[0]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ I(k^2) + {k ^ 3} + I(age^-1) + I(age^(1/2))", [K**2, K**3, 1 / AGE, AGE**0.5]),
        ("~ k.astype(float) + I(age.astype(int))", [K, AGE.astype(int)]),
        ("~ I(a & b) + I(a | b) + I(~a) + I(a + b)", [A & B, A | B, ~A, A + B]),
        ("~ I((age > 50) & a) + I((age > 50) ^ (k > 3))", [(AGE > 50) & A, (AGE > 50) ^ (K > 3)]),
        ("~ poly(k, 2, raw=TRUE) + poly(age, 1, raw=T)", [K, K**2, AGE]),
        ("~ sqrt(age) + ifelse(k > 3, age, 0) + pmin(k, 2)", [AGE**0.5, AGE * (K > 3), np.minimum(K, 2)]),
        ("~ I(site == 'a.b ^ 2') + I(site.str.startswith('n')) + I(age * 1e-2)", [0 * K, SITE == "north", AGE / 100]),
        ("~ I(age / age.size) + I(k.values + 1)", [AGE / 300, K + 1]),
        ("~ (age + k)^2", [AGE, K, AGE * K]),
        ("~ age * k - age:k - 1", [AGE, K]),
        ("~ C(site, Treatment('north'))", [SITE == "east", SITE == "west"]),
    ],
)
def test_values(formula, columns):
    np.testing.assert_allclose(cohort(formula).rows.matrix, np.column_stack(columns))


@pytest.mark.parametrize(
    "name", ["Intercept", "µg", "μg", "wt.71", "age.cat", "class", "C", "log", "float", "ﬁt", "Sum"]
)
def test_any_name(name):
    encoded = cohort(
        f"~ {name} + log({name}) + I(`{name}`**2) + Q('{name}'):k + C(b)", FRAME.rename(columns={"age": name})
    )
    assert encoded.names[:3] == [name, f"log({name})", f"I(`{name}` ** 2)"]
    np.testing.assert_allclose(encoded.rows.matrix, np.column_stack([AGE, np.log(AGE), AGE**2, B, AGE * K]))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        *((f"~ k + {term}", "I(age**2)") for term in ("age^2", "age**2", "(age)^2", "age*age", "age:age", "k:age^2")),
        ("~ log(age)^3", "I(log(age)**3)"),
        ("~ age - k", "I(age - k)"),
        ("~ -k + age", "removes k"),
        ("~ I(age > 50 & a)", "brackets"),
        ("~ I(k & a)", "Compare 'k'"),
        ("~ I(age^k)", "write **"),
        ("~ age > 50", "I(age > 50)"),
        *((f"~ {function}(k)", "C(k)") for function in ("factor", "as.factor")),
        *((f"~ {function}(age, 4)", "cr(age, df=4") for function in ("ns", "splines::ns")),
        ("~ bs(age, knots=c(40, 60))", "[40, 60]"),
        ("~ I(!a)", "~(x)"),
        ("~ I(k %in% 3)", "isin"),
        ("~ age + (1 | site)", "only the covariates"),
        ("~ . - idd", "no column 'idd'"),
        ("~ nope(age)", "nope(age)"),
    ],
)
def test_refusals_give_the_spelling(formula, advice):
    with pytest.raises(fm.InputError) as refusal:
        cohort(formula)
    assert advice in str(refusal.value)


@pytest.mark.parametrize(("formula", "advice"), [("~ age * (age + k)", "I(age**2)"), ("~ age / k", "I(age / k)")])
def test_what_may_be_arithmetic_draws_a_warning(formula, advice):
    (warning,) = cohort(formula).warnings
    assert warning.code == "formula-arithmetic"
    assert advice in warning


def test_a_power_of_a_sum_draws_a_note_and_a_plain_product_draws_nothing():
    assert [note.code for note in cohort("~ (age + k)^2").notes] == ["formula-power"]
    product = cohort("~ age * k")
    assert product.warnings == product.notes == ()


def test_the_advised_spline_is_natural():
    matrix = cohort("~ cr(age, df=4, constraints='center')").rows.matrix
    knots = np.quantile(AGE, np.linspace(0, 1, 5))
    natural = CubicSpline(knots, [0, 3, -1, 2, 5], bc_type="natural")(AGE)
    assert np.linalg.lstsq(np.column_stack([matrix, K * 0 + 1]), natural, rcond=None)[1] < 1e-18


def test_a_dot_is_every_column_with_no_other_role():
    data = FRAME.assign(w=1.0 + K, id=np.arange(300), seen=pd.Timestamp(0), p=0.5, **{"a b": X[:, 1]})
    roles = {"exact": "b", "sampling_weights": "w", "reserved": (("outcome", data.y),), "scores": ["p"]}
    encoded = cohort("~ . - id - seen", data, **roles)
    assert encoded.covariates == ("age", "k", "a", "site", "a b")
    assert encoded.notes == ("In the formula, . stands for 'age', 'k', 'a', 'site', 'a b'.",)
    assert encoded.notes[0].code == "formula-dot"
    assert not encoded.warnings
    later = with_covariates(cohort(["age"]), "~ .", "outcome_covariates", SERIAL, ["y"])
    assert later.covariates == ("age", "k", "a", "b", "site")
    assert formula_columns("~ . - y + I(k**2)") == ["k"]


def test_a_dot_before_the_outcome_is_known():
    (warning,) = cohort("~ .").warnings
    assert warning.code == "formula-dot-may-hold-outcome"
    assert "outcome is not yet known" in warning
    assert not cohort("~ . - y").warnings


@pytest.mark.parametrize(
    "formula",
    [
        "~ bs(age, df=5) + cr(k, df=3, constraints='center') + site",
        "~ poly(age, 2) * a + C(k) + I(scale(age)**3) + I(a & b)",
        "~ C(np.digitize(age, [40, 60])) + C(site, Sum):center(age) + ifelse(k > 5, 'high', 'low')",
        "~ .",
    ],
)
def test_a_dask_table_gives_the_same_answer(formula):
    data = FRAME.assign(age=FRAME.age.mask(FRAME.index % 50 == 3)).sort_values(["k", "site"], ignore_index=True)
    tables = (dd.from_pandas(data, npartitions=5), data)
    options = {"missing": "drop", "correction": "linear"}
    assert_same_effects(*(fm.estimate("y", "arm", formula, data=table, **options) for table in tables))


@pytest.mark.parametrize(
    "term", ["I(age - age.mean())", "I(age > age.median())", "age.rank()", "site.cat.codes.cumsum()"]
)
def test_a_term_that_would_differ_between_partitions_is_refused(term):
    with pytest.raises(fm.InputError, match="depends on other rows"):
        cohort(f"~ k + {term}", dd.from_pandas(FRAME, npartitions=3))
