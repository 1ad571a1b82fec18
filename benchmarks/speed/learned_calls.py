"""A whole default call beside DoubleML with LightGBM, on an outcome that needs a learned model."""

from functools import partial

import numpy as np
import pandas as pd
from timing import THREADS, best, duration, table

import fastmatch as fm


def ours(data: pd.DataFrame, covariates: list[str], **options: str) -> tuple[float, float, float]:
    row = fm.estimate("y", "z", covariates, data=data, reference=1, threads=THREADS, **options).versus(0).iloc[0]
    return row.estimate, row.lower, row.upper


def double_ml(data: pd.DataFrame, covariates: list[str]) -> tuple[float, float, float]:
    import doubleml
    import lightgbm

    x = pd.get_dummies(data[covariates], drop_first=True).to_numpy(float)
    trees = {"num_leaves": 6, "min_child_samples": 10, "max_bin": 63, "verbose": -1, "n_jobs": THREADS}
    outcome = lightgbm.LGBMRegressor(n_estimators=300, learning_rate=0.15, **trees)
    scores = lightgbm.LGBMClassifier(n_estimators=100, learning_rate=0.1, **trees)
    given = doubleml.DoubleMLData.from_arrays(x, data.y.to_numpy(), data.z.to_numpy())
    fit = doubleml.DoubleMLIRM(given, outcome, scores, score="ATTE").fit()
    return fit.coef[0], *fit.confint().iloc[0]


def doubleml() -> str:
    rows = []
    for size, width in ((5_000, 80), (200_000, 10)):
        rng = np.random.default_rng(0)
        x = rng.standard_normal((size, width))
        z = 1 * (0.5 * x[:, 0] - 0.4 * x[:, 1] + rng.logistic(size=size) > 1)
        y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + (x[:, 3] > 0.5) + z + rng.standard_normal(size)
        data = pd.DataFrame(x).add_prefix("x")
        calls = [partial(analyse, data.assign(y=y, z=z), list(data)) for analyse in (ours, double_ml)]
        found, times = [call() for call in calls], list(map(best, calls))
        shown = [
            (f"{effect:.3f} ± {upper - effect:.3f}", duration(own))
            for (effect, _, upper), own in zip(found, times, strict=True)
        ]
        rows.append([f"{size:,} × {width}", *shown[0], *shown[1], f"**{times[1] / times[0]:.1f}**"])
    return table(["rows × covariates", "our ATT (it is 1)", "time", "DoubleML's", "time", "times faster"], rows)
