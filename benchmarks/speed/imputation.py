"""Seconds for each imputed table of 100,000 rows, beside scikit-learn's IterativeImputer and miceforest.

    python benchmarks/speed/imputation.py [--alone]

Each runs ten cycles within each arm. `--alone` leaves out the peers, to time another version of fastmatch.
miceforest is timed if it is installed, for one cycle, and its time multiplied by ten.
"""

import contextlib
import sys
import time
import warnings

import numpy as np
import pandas as pd

import fastmatch as fm

ROWS, CYCLES, TABLES = 100_000, 10, 2


def cohort(categories):
    """Ten columns, five of which lack a tenth of their values."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(ROWS, 10)) + rng.normal(size=(ROWS, 1))).add_prefix("x")
    if categories:
        table = table.assign(x0=pd.qcut(table.x0, 4, labels=list("abcd")), x1=(table.x1 > 0) * 1.0)
    for name in table.columns[:5]:
        table[name] = table[name].mask(rng.random(ROWS) < 0.1)
    return table.assign(arm=rng.integers(3, size=ROWS))


def arms(table):
    return [rows.drop(columns="arm").reset_index(drop=True) for _, rows in table.groupby("arm")]


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peers(table):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    imputer = IterativeImputer(sample_posterior=True, max_iter=CYCLES, skip_complete=True, random_state=0)
    coded = [
        rows.apply(lambda own: pd.Series(own.cat.codes).mask(own.isna()) if own.dtype == "category" else own)
        for rows in arms(table)
    ]
    yield "IterativeImputer", seconds(lambda: [imputer.fit_transform(rows) for rows in coded])
    with contextlib.suppress(ImportError):
        from miceforest import ImputationKernel

        kernels = [ImputationKernel(rows, random_state=0) for rows in arms(table)]
        yield "miceforest", CYCLES * seconds(lambda: [kernel.mice(1) for kernel in kernels])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, table in {"numbers": cohort(False), "with categories": cohort(True)}.items():
        fm.impute(table[:1000], "arm", imputations=2)
        own = min(seconds(lambda table=table: fm.impute(table, "arm", imputations=TABLES)) for _ in range(2)) / TABLES
        print(f"{name:16}{'fastmatch':18}{own:7.2f} s")
        for peer, theirs in () if "--alone" in sys.argv else peers(table):
            print(f"{name:16}{peer:18}{theirs:7.2f} s{theirs / own:7.1f} times")
