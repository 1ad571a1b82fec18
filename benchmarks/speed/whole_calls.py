"""Whole calls: against the baseline and R, and on awkward data."""

import os
import platform
import re
import subprocess
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from assembled import WORKLOADS, cohort, estimate
from timing import HERE, THREADS, best, best_in_turns, duration, in_new_process, table

import fastmatch as fm

PACKAGES = "numpy numba scipy pandas scikit-learn statsmodels pykdtree pynanoflann faiss-cpu pynndescent dask"


def machine() -> str:
    about = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", about)
    vectors = "AVX-512" if "avx512f" in about else "AVX2" if "avx2" in about else platform.machine()
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES.split())
    return (
        f"{model[1] if model else platform.processor()} ({vectors}), {os.cpu_count()} cores, {THREADS} threads, "
        f"{platform.system()}, Python {platform.python_version()}; {versions}."
    )


def skewed_cohort(size: int, arms: int, columns: int) -> tuple[Any, Any, Any]:
    """As `cohort`, but the first covariate is log-normal and the next two have a correlation of 0.8."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((size, columns))
    x[:, 0], x[:, 2] = np.exp(x[:, 0]), 0.8 * x[:, 1] + 0.6 * x[:, 2]
    arm = (x @ rng.normal(0, 0.7 / np.sqrt(columns), (columns, arms)) + rng.gumbel(size=(size, arms))).argmax(1)
    return x @ rng.normal(size=columns) + arm * (1 + 0.3 * x[:, 0]) + rng.standard_normal(size), arm, x


def workloads() -> str:
    rows = []
    for name, (size, arms, columns, method, reference) in WORKLOADS.items():
        calls = []
        for data in (cohort(size, arms, columns), skewed_cohort(size, arms, columns)):
            ours = partial(fm.estimate, *data, method=method, reference=reference)
            like = partial(ours, variance_matches=1, correction="linear")
            calls += [partial(estimate, *data, method, reference), like, ours]
        theirs, like, default, theirs_skewed, skewed = best_in_turns(calls[:-1], 2 if arms > 3 else 4)
        shape, estimand = f"{size:,} × {arms} × {columns}", "ATE" if reference is None else "ATT"
        ratios = f"**{theirs / like:.1f}**", f"{theirs_skewed / skewed:.1f}"
        rows.append(
            [name, shape, f"{method}, {estimand}", duration(theirs), duration(like), *ratios, duration(default)]
        )
    header = ["workload", "rows × arms × covariates", "method", "baseline", "fastmatch", "times faster"]
    return table([*header, "on skewed data", "defaults"], rows)


def reference() -> str:
    printed = subprocess.run(
        ["Rscript", HERE / "matching.R", "50000"], check=True, capture_output=True, text=True
    ).stdout
    theirs = float(printed.split()[-2])
    ours = best(partial(fm.estimate, *cohort(50_000, 3, 10), method="vector", reference=0, variance_matches=1))
    row = ["50,000 × 3 × 10, vector, ATT", duration(theirs), duration(ours), f"**{theirs / ours:,.0f}**"]
    return table(["workload", "R's Matching", "fastmatch", "times faster"], [row])


def cliffs() -> str:
    import pandas as pd
    import polars as pl

    y, arm, x = cohort(1_000_000, 3, 10)
    rng, order = np.random.default_rng(1), np.lexsort((x[:, 0], arm))
    columns = {"y": y, "arm": arm, **{f"x{at}": x[:, at].copy() for at in range(10)}}
    named = ("y", "arm", list(columns)[2:])
    lopsided = (0.3 * x[:, :3] + np.log([0.9, 0.05, 0.05]) + rng.gumbel(size=(len(y), 3))).argmax(1)
    cases: dict[str, tuple[tuple[Any, ...], dict[str, Any]]] = {
        "plain": ((y, arm, x), {}),
        "heavy tails (t₂)": ((y, arm, x / np.sqrt(rng.chisquare(2, (len(y), 1)) / 2)), {}),
        "sorted rows": ((y[order], arm[order], x[order]), {}),
        "all-binary columns": ((y, arm, (x > 0) * 1.0), {}),
        "arms of 900k, 50k, 50k": ((y, lopsided, x), {}),
        "barely overlapping arms (means 5.7 SD apart)": ((y, arm, x + 4 * (arm[:, None] == np.arange(10))), {}),
        "m = 10": ((y, arm, x), {"matches": 10}),
        "pandas input": (named, {"data": pd.DataFrame(columns)}),
        "polars input": (named, {"data": pl.DataFrame(columns)}),
        "50,000 exact cells": ((y, arm, x), {"exact": rng.integers(0, 50_000, len(y))}),
    }
    times = {
        name: [
            best(partial(fm.estimate, *given, method=method, reference=0, correction="linear", **options), 1)
            for method in ("vector", "gps")
        ]
        for name, (given, options) in cases.items()
    }
    rows = [
        [
            name,
            *(
                cell
                for own, plain in zip(found, times["plain"], strict=True)
                for cell in (duration(own), f"{own / plain:.1f}")
            ),
        ]
        for name, found in times.items()
    ]
    return table(["case", "vector", "over plain", "gps", "over plain"], rows)


def extras() -> str:
    y, arm, x = cohort(1_000_000, 3, 10)
    matching = partial(fm.estimate, y, arm, x, method="vector", reference=0)
    calls = {
        "vector matching": matching,
        "IPW": lambda: fm.weight(arm, x, reference=0).estimate(y),
        "doubly robust": lambda: fm.weight(arm, x, reference=0).estimate(y, "linear"),
        "`balance()`": fm.match(arm, x, reference=0).balance,
    }
    rows = [[name, duration(best(call))] for name, call in calls.items()]
    code = (
        "import numpy as np, fastmatch as fm, timing; rng = np.random.default_rng(0)\n"
        "x, arm, y = rng.integers(0, 2, (10**6, 8)), rng.integers(0, 3, 10**6), rng.random(10**6)\n"
        "seconds = timing.best(lambda: fm.estimate(y, arm, x), 1)\n"
        "print(timing.duration(seconds), 'and', timing.own_peak_memory() >> 20, 'MB')"
    )
    rows.append(["8 binary covariates, defaults: time and the whole process's memory", in_new_process(code).strip()])
    return table(["on a million rows × 3 arms × 10 covariates", "time"], rows)
