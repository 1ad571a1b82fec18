"""What a study's options cost on a million rows, over the plain call."""

import numpy as np
from timing import best_in_turns, duration, table

import fastmatch as fm

ROWS = 1_000_000


def options() -> str:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, 10))
    arm = (x @ rng.normal(0, 0.2, (10, 3)) + rng.gumbel(size=(ROWS, 3))).argmax(1)
    data = {f"y{at}": x @ rng.normal(size=10) + arm + rng.standard_normal(ROWS) for at in range(5)}
    slopes = rng.uniform(-2, 2, (3, 10))
    data["curved"] = ((x + np.sin(x) + np.minimum(x * x, 9) / 4) * slopes[arm]).sum(1) + rng.standard_normal(ROWS)
    cases = {
        "plain": {},
        '`correction="linear"`': {"correction": "linear"},
        "a curved outcome, which is boosted": {"outcome": "curved"},
        "ten subgroups": {"by": rng.integers(0, 10, ROWS)},
        "100,000 clusters": {"clusters": np.arange(ROWS) // 10},
        "sampling weights": {"sampling_weights": rng.uniform(1, 5, ROWS)},
        "five outcomes": {"outcome": [f"y{at}" for at in range(5)]},
    }
    columns = []
    for reference in (0, None):
        shared = {"outcome": "y0", "treatment": arm, "covariates": x, "data": data, "reference": reference}
        calls = [lambda own=shared | own: fm.estimate(**own) for own in cases.values()]
        times = best_in_turns(calls, seconds=0.1)
        columns += [map(duration, times), [f"{own / times[0]:.2f}" for own in times]]
    return table(["", "ATT", "over plain", "ATE", "over plain"], zip(cases, *columns, strict=True))
