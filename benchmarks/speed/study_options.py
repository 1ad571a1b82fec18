"""The default call on a million rows, on a linear and a curved outcome, and with each of a study's options."""

from functools import partial

import numpy as np
from timing import best_in_turns, duration, table

import fastmatch as fm

ROWS, ARMS, COLUMNS = 1_000_000, 3, 10
LINEAR_OUTCOMES = ["y0", "y1", "y2", "y3", "y4"]
PLAIN = "no options"


def options() -> str:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, COLUMNS))
    arm = (x @ rng.normal(0, 0.2, (COLUMNS, ARMS)) + rng.gumbel(size=(ROWS, ARMS))).argmax(1)
    outcomes = {name: x @ rng.normal(size=COLUMNS) + arm + rng.standard_normal(ROWS) for name in LINEAR_OUTCOMES}
    slopes = rng.uniform(-2, 2, (ARMS, COLUMNS))
    curved_terms = x + np.sin(x) + np.minimum(x * x, 9) / 4
    outcomes["curved"] = (curved_terms * slopes[arm]).sum(1) + rng.standard_normal(ROWS)

    cases = {
        PLAIN: {},
        "no options, and a curved outcome": {"outcome": "curved"},
        "`matches=16`": {"matches": 16},
        "`matches=64`": {"matches": 64},
        "ten subgroups": {"by": rng.integers(0, 10, ROWS)},
        "100,000 clusters": {"clusters": np.arange(ROWS) // 10},
        "sampling weights": {"sampling_weights": rng.uniform(1, 5, ROWS)},
        "five outcomes": {"outcome": LINEAR_OUTCOMES},
    }

    def time_cases(reference: int | None) -> dict[str, float]:
        estimate = partial(fm.estimate, outcome="y0", treatment=arm, covariates=x, data=outcomes, reference=reference)
        calls = [partial(estimate, **arguments) for arguments in cases.values()]
        return dict(zip(cases, best_in_turns(calls, turns=4, seconds=0.5), strict=True))

    rows = [[name] for name in cases]
    for seconds in (time_cases(reference=None), time_cases(reference=0)):
        for row, name in zip(rows, cases, strict=True):
            row += [duration(seconds[name]), f"{seconds[name] / seconds[PLAIN]:.1f}"]
    return table(["a million rows", "ATE", "over the first row", "ATT", "over the first row"], rows)
