"""A whole float is a count, as R and DoWhy send it. A fraction or a boolean is not."""

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from cohorts import simulated

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")

Y, ARM, X = simulated(120)
GAPPY = pd.DataFrame({"arm": ARM, "x": X[:, 0], "y": np.where(np.arange(120) % 9, Y, np.nan)})

CALLS = {
    "matches": lambda count: fm.estimate(Y, ARM, X, matches=count).to_json(),
    "strata": lambda count: fm.estimate(Y, ARM, X, method="vector", strata=count).to_json(),
    "variance_matches": lambda count: fm.match(ARM, X).estimate(Y, variance_matches=count).to_json(),
    "threads": lambda count: fm.estimate(Y, ARM, X, threads=count).to_json(),
    "imputations": lambda count: pd.concat(fm.impute(GAPPY, "arm", imputations=count)).to_json(orient="values"),
    "seed": lambda count: fm.impute(GAPPY, "arm", imputations=2, seed=count)[0].to_json(),
}


@pytest.mark.parametrize("option", CALLS)
def test_a_whole_float_is_a_count(option):
    call = CALLS[option]
    assert call(2.0) == call(np.float32(2)) == call(np.uint8(2)) == call(2)


@pytest.mark.parametrize("value", [2.5, True, np.True_, np.nan, np.inf, "2", np.timedelta64(2)])
@pytest.mark.parametrize("option", CALLS)
def test_nothing_else_is(option, value):
    with pytest.raises(fm.InputError, match=f"{option} must be a whole number"):
        CALLS[option](value)
