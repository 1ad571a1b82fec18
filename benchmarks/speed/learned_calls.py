"""A whole default call beside DoubleML with LightGBM, on an outcome that needs a learned model.

Each table has the outcome `y` and the 0/1 treatment `z`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from timing import THREADS, best, duration, table

import fastmatch as fm

SHAPES = [(5_000, 80), (200_000, 10)]  # rows and covariates


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


def fastmatch_att(data: pd.DataFrame, covariates: list[str], **options: str) -> Interval:
    row = fm.estimate("y", "z", covariates, data=data, reference=1, threads=THREADS, **options).versus(0).iloc[0]
    return Interval(row.estimate, row.lower, row.upper)


def doubleml_att(data: pd.DataFrame, covariates: list[str]) -> Interval:
    import doubleml
    import lightgbm

    x = pd.get_dummies(data[covariates], drop_first=True).to_numpy(float)
    trees = {"num_leaves": 6, "min_child_samples": 10, "max_bin": 63, "verbose": -1, "n_jobs": THREADS}
    outcome_model = lightgbm.LGBMRegressor(n_estimators=300, learning_rate=0.15, **trees)
    score_model = lightgbm.LGBMClassifier(n_estimators=100, learning_rate=0.1, **trees)
    arrays = doubleml.DoubleMLData.from_arrays(x, data.y.to_numpy(), data.z.to_numpy())
    fit = doubleml.DoubleMLIRM(arrays, outcome_model, score_model, score="ATTE").fit()
    lower, upper = fit.confint().iloc[0]
    return Interval(fit.coef[0], lower, upper)


def doubleml() -> str:
    rows = []
    for size, width in SHAPES:
        rng = np.random.default_rng(0)
        x = rng.standard_normal((size, width))
        z = 1 * (0.5 * x[:, 0] - 0.4 * x[:, 1] + rng.logistic(size=size) > 1)
        y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + (x[:, 3] > 0.5) + z + rng.standard_normal(size)
        covariates = pd.DataFrame(x).add_prefix("x")
        row = [f"{size:,} × {width}"]
        seconds = {}
        for analyse in (fastmatch_att, doubleml_att):
            call = partial(analyse, covariates.assign(y=y, z=z), list(covariates))
            effect = call()
            seconds[analyse] = best(call)
            row += [f"{effect.estimate:.3f} ± {effect.upper - effect.estimate:.3f}", duration(seconds[analyse])]
        rows.append([*row, f"**{seconds[doubleml_att] / seconds[fastmatch_att]:.1f}**"])
    return table(["rows × covariates", "our ATT (it is 1)", "time", "DoubleML's", "time", "times faster"], rows)
