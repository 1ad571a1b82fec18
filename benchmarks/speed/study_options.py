"""The default call on a million rows, and what each of a study's options multiplies its time by."""

from functools import partial

import numpy as np
from timing import best_in_turns, duration, table

import fastmatch as fm

ROWS, ARMS, COLUMNS = 1_000_000, 3, 10
LINEAR_OUTCOMES = ["y0", "y1", "y2", "y3", "y4"]
CURVED = "a curved outcome, which is boosted"


def options() -> str:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, COLUMNS))
    arm = (x @ rng.normal(0, 0.2, (COLUMNS, ARMS)) + rng.gumbel(size=(ROWS, ARMS))).argmax(1)
    outcomes = {name: x @ rng.normal(size=COLUMNS) + arm + rng.standard_normal(ROWS) for name in LINEAR_OUTCOMES}
    slopes = rng.uniform(-2, 2, (ARMS, COLUMNS))
    curved_terms = x + np.sin(x) + np.minimum(x * x, 9) / 4
    outcomes["curved"] = (curved_terms * slopes[arm]).sum(1) + rng.standard_normal(ROWS)

    cases = {
        "the defaults": {},
        '`correction="linear"`': {"correction": "linear"},
        CURVED: {"outcome": "curved"},
        "ten subgroups": {"by": rng.integers(0, 10, ROWS)},
        "100,000 clusters": {"clusters": np.arange(ROWS) // 10},
        "sampling weights": {"sampling_weights": rng.uniform(1, 5, ROWS)},
        "five outcomes": {"outcome": LINEAR_OUTCOMES},
    }

    def time_cases(reference: int | None) -> dict[str, float]:
        estimate = partial(fm.estimate, outcome="y0", treatment=arm, covariates=x, data=outcomes, reference=reference)
        calls = [partial(estimate, **arguments) for arguments in cases.values()]
        return dict(zip(cases, best_in_turns(calls, seconds=0.1), strict=True))

    ate = time_cases(reference=None)
    att = time_cases(reference=0)
    default = ate["the defaults"]
    headline = f"It takes **{duration(default)}** on a linear outcome, and **{duration(ate[CURVED])}** on a curved one."
    rows = [[name, f"{ate[name] / default:.1f}", f"{att[name] / default:.1f}"] for name in cases]
    return headline + "\n\n" + table(["time over that of the default call", "ATE", "ATT"], rows)
