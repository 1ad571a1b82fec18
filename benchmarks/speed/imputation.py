"""The time for each imputed table of 100,000 rows, beside scikit-learn's IterativeImputer and miceforest.

Each runs ten cycles within each arm. miceforest is timed if it is installed, for one cycle, and its time multiplied by
ten. Its version 6.0.5 fails with LightGBM 4.7: `pip install miceforest "lightgbm<4.7"`.
"""

from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from timing import best, duration, table

import fastmatch as fm

ROWS, CYCLES, TABLES = 100_000, 10, 2


def cohort(categories: bool) -> pd.DataFrame:
    """Ten columns, five of which lack a tenth of their values."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(ROWS, 10)) + rng.normal(size=(ROWS, 1))).add_prefix("x")
    if categories:
        data = data.assign(x0=pd.qcut(data.x0, 4, labels=list("abcd")), x1=(data.x1 > 0) * 1.0)
    for name in data.columns[:5]:
        data[name] = data[name].mask(rng.random(ROWS) < 0.1)
    return data.assign(arm=rng.integers(3, size=ROWS))


def as_numbers(column: pd.Series) -> pd.Series:
    """IterativeImputer takes no categories, so it gets their codes."""
    return column.cat.codes.mask(column.isna()) if column.dtype == "category" else column


def iterative_imputer(arms: list[pd.DataFrame]) -> float:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    imputer = IterativeImputer(sample_posterior=True, max_iter=CYCLES, skip_complete=True, random_state=0)
    coded = [rows.apply(as_numbers) for rows in arms]
    return best(lambda: [imputer.fit_transform(rows) for rows in coded])


def miceforest(arms: list[pd.DataFrame]) -> float:
    from miceforest import ImputationKernel

    kernels = [ImputationKernel(rows, random_state=0) for rows in arms]
    return CYCLES * best(lambda: [kernel.mice(1) for kernel in kernels], seconds=0, least=1)


def imputation() -> str:
    peers = {"IterativeImputer": iterative_imputer}
    if find_spec("miceforest"):
        peers["miceforest"] = miceforest
    rows = []
    for name, data in {"numbers": cohort(categories=False), "numbers and categories": cohort(categories=True)}.items():
        seconds = best(partial(fm.impute, data, "arm", imputations=TABLES), least=3) / TABLES
        arms = [units.drop(columns="arm").reset_index(drop=True) for _, units in data.groupby("arm")]
        peer_seconds = [time_peer(arms) for time_peer in peers.values()]
        rows.append([name, duration(seconds), *map(duration, peer_seconds), f"**{min(peer_seconds) / seconds:.1f}**"])
    return table(["one table of 100,000 rows × 10 columns", "fastmatch", *peers, "fastest peer over ours"], rows)
