"""Whole calls of `fm.estimate`, beside the baseline in assembled.py and beside R's Matching."""

import os
import platform
import re
import subprocess
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
from assembled import WORKLOADS, cohort
from assembled import estimate as baseline_estimate
from timing import HERE, THREADS, best, best_in_turns, duration, table

import fastmatch as fm

PACKAGES = "numpy numba scipy pandas scikit-learn statsmodels pykdtree pynanoflann faiss-cpu pynndescent dask"
BASELINE_OPTIONS = {"correction": "linear", "variance_matches": 1}  # These ask for the analysis that the baseline does.
ROWS_FOR_R = 50_000


def machine() -> str:
    """The processor, and the versions of the packages that are timed."""
    cpu_info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", cpu_info)
    if "avx512f" in cpu_info:
        instructions = "AVX-512"
    elif "avx2" in cpu_info:
        instructions = "AVX2"
    else:
        instructions = platform.machine()
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES.split())
    return (
        f"{model[1] if model else platform.processor()} ({instructions}), {os.cpu_count()} cores, {THREADS} threads, "
        f"{platform.system()}, Python {platform.python_version()}; {versions}."
    )


def skewed_cohort(size: int, arms: int, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `cohort`, but the first covariate is log-normal and the next two have a correlation of 0.8."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((size, columns))
    x[:, 0] = np.exp(x[:, 0])
    x[:, 2] = 0.8 * x[:, 1] + 0.6 * x[:, 2]
    arm = (x @ rng.normal(0, 0.7 / np.sqrt(columns), (columns, arms)) + rng.gumbel(size=(size, arms))).argmax(1)
    y = x @ rng.normal(size=columns) + arm * (1 + 0.3 * x[:, 0]) + rng.standard_normal(size)
    return y, arm, x


def workloads() -> str:
    rows = []
    for name, (size, arms, columns, method, reference_arm) in WORKLOADS.items():
        normal = cohort(size, arms, columns)
        skewed = skewed_cohort(size, arms, columns)
        estimate = partial(fm.estimate, method=method, reference=reference_arm)
        calls = {
            "baseline": partial(baseline_estimate, *normal, method, reference_arm),
            "fastmatch": partial(estimate, *normal, **BASELINE_OPTIONS),
            "defaults": partial(estimate, *normal),
            "baseline, skewed": partial(baseline_estimate, *skewed, method, reference_arm),
            "fastmatch, skewed": partial(estimate, *skewed, **BASELINE_OPTIONS),
        }
        seconds = dict(zip(calls, best_in_turns(list(calls.values()), turns=2 if arms > 3 else 4), strict=True))
        estimand = "ATE" if reference_arm is None else "ATT"
        rows.append(
            [
                name,
                f"{size:,} × {arms} × {columns}",
                f"{method}, {estimand}",
                duration(seconds["baseline"]),
                duration(seconds["fastmatch"]),
                f"**{seconds['baseline'] / seconds['fastmatch']:.1f}**",
                f"{seconds['baseline, skewed'] / seconds['fastmatch, skewed']:.1f}",
                duration(seconds["defaults"]),
            ]
        )
    header = ["workload", "rows × arms × covariates", "method", "baseline", "fastmatch", "times faster"]
    return table([*header, "the same on skewed data", "with the default correction and variance"], rows)


def reference() -> str:
    command = ["Rscript", HERE / "matching.R", str(ROWS_FOR_R)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    r_seconds = float(printed.split()[-2])
    seconds = best(partial(fm.estimate, *cohort(ROWS_FOR_R, 3, 10), method="vector", reference=0, variance_matches=1))
    workload = f"{ROWS_FOR_R:,} × 3 × 10, vector, ATT"
    row = [workload, duration(r_seconds), duration(seconds), f"**{r_seconds / seconds:,.0f}**"]
    return table(["workload", "R's Matching", "fastmatch", "times faster"], [row])
