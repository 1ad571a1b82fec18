"""A caliper's ends are included, and no more, whatever the type and the size of its column."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fastmatch as fm

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")

# Each column is made from whole numbers, and has a caliper of three of their steps.
COLUMNS = {
    "float64 tenths": (lambda steps: steps / 10, 0.3),
    "float64 sums": (lambda steps: steps * 0.1 - 20, 0.3),
    "float32 tenths": (lambda steps: np.float32(steps / 10), 0.3),
    "float32 twelfths": (lambda steps: np.float32(steps / 12), 0.25),
    "float32 widened": (lambda steps: np.float64(np.float32(steps / 10)), 0.3),
    "float16 tenths": (lambda steps: np.float16(steps / 10), 0.3),
    "float32 large and whole": (lambda steps: np.float32(steps + 16_000_000), 3),
    "float64 large quarters": (lambda steps: steps / 4 + 4_000_000, 0.75),
    "float32 with an outlier": (lambda steps: np.float32(np.where(steps == steps.max(), 1e9, steps / 10)), 0.3),
    "float64 with an outlier": (lambda steps: np.where(steps == steps.max(), 1e18, steps / 10), 0.3),
    "huge integers": (lambda steps: steps + 1_700_000_000_000_000_000, 3),
    "both ends of int64": (lambda steps: np.where(steps < 100, steps - 2**62 - 2**62, steps + 9 * 10**18), 3),
    "huge unsigned": (lambda steps: steps.astype(np.uint64) + np.uint64(2**63), 3),
    "days in nanoseconds": (lambda steps: (steps + 19_000) * 86_400 * 10**9, 3 * 86_400 * 10**9),
}


def cohort():
    """Pairs that are far from each other. Those of even number are three steps apart, and the others four."""
    pair = np.arange(21)
    steps = np.concatenate([10 * pair, 10 * pair + 3 + pair % 2, [300]])
    arm = np.repeat([0, 1], [21, 22])
    return pd.DataFrame({"arm": arm, "x": np.random.default_rng(0).normal(size=43)}), steps


@pytest.mark.parametrize("options", [{}, {"replace": False}, {"replace": False, "order": "optimal"}])
@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_is_compared_in_its_own_precision(kind, options):
    table, steps = cohort()
    make_column, width = COLUMNS[kind]
    table["dose"] = make_column(steps)
    design = fm.match("arm", ["x"], data=table, reference=0, caliper={"dose": width}, **options)
    assert np.flatnonzero(design.retained).tolist() == list(range(0, 21, 2))


@pytest.mark.parametrize("kind", ["float32 tenths", "huge integers"])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_so_is_a_covariate(kind, library):
    table, steps = cohort()
    make_column, width = COLUMNS[kind]
    table = library({"arm": table["arm"].to_numpy(), "x": table["x"].to_numpy(), "dose": make_column(steps)})
    design = fm.match("arm", ["x", "dose"], data=table, reference=0, caliper={"dose": width})
    assert np.flatnonzero(design.retained).tolist() == list(range(0, 21, 2))


def test_so_is_a_column_of_a_float32_matrix():
    table, steps = cohort()
    matrix = np.column_stack([table["x"], steps / 10]).astype(np.float32)
    design = fm.match(table["arm"].to_numpy(), matrix, reference=0, caliper={"x1": 0.3})
    assert np.flatnonzero(design.retained).tolist() == list(range(0, 21, 2))
