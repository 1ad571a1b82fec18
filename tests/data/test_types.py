"""Every column type, in every role, gives the answer of its plain values or is refused by name."""

import contextlib
import datetime as dt
import re
import uuid
from decimal import Decimal

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import fastmatch as fm
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch_kernels.threads import SERIAL

RNG = np.random.default_rng(0)
CODES = RNG.integers(2, size=60)
BASE = {"arm": RNG.integers(2, size=60), "x": RNG.normal(size=60)}
WORDS, DAYS = ["a", "b"], [dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 2)]
SPANS, BANDS = [dt.timedelta(0), dt.timedelta(1)], pd.interval_range(0, 2)
WIDTHS = (8, 16, 32, 64)

# Each type with its two values.
PANDAS = [
    *((f"{kind}{bits}", [0, 1]) for kind in ("int", "uint", "Int", "UInt") for bits in WIDTHS),
    *((kind, [0, 1]) for kind in ("float16", "float32", "Float32", "Float64", "complex128", "Sparse[float]")),
    *((kind, [False, True]) for kind in ("bool", "boolean", "Sparse[bool]")),
    *((kind, WORDS) for kind in ("string[python]", "string[pyarrow]", "Sparse[object]")),
    *((kind, DAYS) for kind in ("datetime64[s]", "datetime64[ns, UTC]", "period[D]")),
    ("timedelta64[ns]", SPANS),
    ("interval", list(BANDS)),
    *(
        (kind, values)
        for kind in ("object", "category")
        for values in (
            [0, 1], [0.0, 1.0], [False, True], WORDS, DAYS, SPANS, list(BANDS), [b"a", b"b"], [(0, 1), (1, 0)],
            [Decimal(0), Decimal(1)], [day.date() for day in DAYS], [dt.time(1), dt.time(2)],
            [uuid.UUID(int=0), uuid.UUID(int=1)], list(pd.period_range("2020", periods=2, freq="Y")),
        )
    ),
]  # fmt: skip
ARROW = [
    *((f"{kind}{bits}", [0, 1]) for kind in ("int", "uint") for bits in WIDTHS),
    *((kind, [0, 1]) for kind in ("float32", "float64", pa.decimal128(5, 2), pa.decimal256(50, 2))),
    ("float16", list(np.float16([0, 1]))),
    ("bool", [False, True]),
    *((kind, WORDS) for kind in ("string", "large_string", "string_view", "binary", "binary_view", pa.binary(1))),
    *((kind, DAYS) for kind in ("date32", "date64", "timestamp[s]", pa.timestamp("us", "UTC"))),
    *((kind, [dt.time(1), dt.time(2)]) for kind in ("time32[s]", "time64[us]")),
    ("duration[s]", SPANS),
    (pa.month_day_nano_interval(), [(0, 0, 0), (1, 0, 0)]),
    *((kind(pa.int8()), [[0], [1]]) for kind in (pa.list_, pa.large_list, pa.list_view)),
    (pa.struct({"a": pa.string()}), [{"a": "a"}, {"a": "b"}]),
    (pa.map_(pa.string(), pa.int8()), [[("a", 0)], [("a", 1)]]),
]
POLARS = [
    *((getattr(pl, f"{kind}{bits}"), [0, 1]) for kind in ("Int", "UInt") for bits in WIDTHS),
    *((kind, [0, 1]) for kind in (pl.Int128, pl.Float32, pl.Decimal(5, 2), pl.Object)),
    (pl.Boolean, [False, True]),
    *((kind, WORDS) for kind in (pl.String, pl.Categorical, pl.Enum(WORDS))),
    (pl.Binary, [b"a", b"b"]),
    *((kind, DAYS) for kind in (pl.Date, pl.Datetime("ms"), pl.Datetime("us", "UTC"))),
    (pl.Time, [dt.time(1), dt.time(2)]),
    (pl.Duration, SPANS),
    *((kind, [[0], [1]]) for kind in (pl.List(pl.Int8), pl.Array(pl.Int8, 1))),
    (pl.Struct({"a": pl.Int8}), [{"a": 0}, {"a": 1}]),
]
NOT_BUILT = (pa.ArrowException, TypeError, ValueError, NotImplementedError)  # the library has no such column


def tables(gap):
    """Tables whose column z has each type in turn. With `gap`, its row 7 is missing."""

    def cells(values):
        return [None if gap and row == 7 else values[code] for row, code in enumerate(CODES)]

    for kind, values in PANDAS:
        if gap and re.fullmatch(r"u?int\d+|bool|Sparse\[bool]", kind):
            continue  # these types cannot hold a missing value
        frame = pd.DataFrame({**BASE, "z": pd.Series(cells(values), dtype=kind)})
        yield frame
        yield nw.from_native(frame)
        with contextlib.suppress(*NOT_BUILT):
            yield pa.table(frame)
    for kind, values in ARROW:
        plain = pa.array(cells(values), kind)
        for wrap in (pa.array, pc.dictionary_encode, pc.run_end_encode):
            with contextlib.suppress(*NOT_BUILT):
                column = wrap(plain)
                yield pa.table({**BASE, "z": pa.chunked_array([column[:20], column[20:]])})
                yield pd.DataFrame({**BASE, "z": pd.arrays.ArrowExtensionArray(column)})
    for kind, values in POLARS:
        frame = pl.DataFrame({**BASE, "z": pl.Series(cells(values), dtype=kind)})
        yield frame
        if kind not in (pl.Object, pl.Int128):
            yield pa.table(frame)


def read(data, **options):
    request = {"treatment": "arm", "covariates": ["x"], "data": data, "missing": "drop", **options}
    return read_cohort(CohortSpec(**request), SERIAL, keep=True)


ROLES = {
    "treatment": lambda data: read(data, treatment="z")[0].arm,
    "series": lambda data: read(data, treatment=data["z"])[0].arm,
    "covariate": lambda data: read(data, covariates=["z"])[0].rows.matrix[:, 0],
    "formula": lambda data: read(data, covariates="~ z")[0].rows.matrix[:, 0],
    "exact": lambda data: read(data, exact="z")[0].cell,
    "outcome": lambda data: read(data, reserved=(("reserved", "z"),))[0].outcome("z", SERIAL).values,
    "imputed": lambda data: read(fm.impute(data, "arm", imputations=2)[0], exact="z", missing="raise")[0].cell,
}


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("role", ROLES)
def test_each_type_works_or_is_refused_by_name(role, gap):
    is_present = np.arange(60) != (7 if gap else -1)
    accepted = 0
    failures = []
    for data in tables(gap):
        try:
            values = ROLES[role](data)
        except fm.InputError as error:
            assert "'z'" in str(error) or (role == "series" and "'treatment'" in str(error))
            continue
        except Exception as error:
            failures.append(
                (type(data).__module__, str(getattr(data["z"], "dtype", None) or data["z"].type), repr(error)[:90])
            )
            continue
        accepted += 1
        if role == "imputed":
            values = values[is_present]
        agrees = values == CODES[is_present]
        # The two groups of exact matching may be numbered either way round.
        assert agrees.all() or (role in ("exact", "imputed") and not agrees.any()), data["z"]
    assert not failures, "\n".join(map(str, failures))
    assert accepted > 100


@pytest.mark.parametrize("wrap", [lambda frame: frame, nw.from_native])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_categories_keep_their_order(library, wrap):
    labels = np.array(WORDS)[CODES].tolist()
    ordered = (
        pd.Categorical(labels, WORDS[::-1])
        if library is pd.DataFrame
        else pl.Series(labels, dtype=pl.Enum(WORDS[::-1]))
    )
    data = wrap(library({**BASE, "z": ordered}))
    assert read(data, treatment="z")[0].arms == read(data, treatment=data["z"])[0].arms == ("b", "a")
