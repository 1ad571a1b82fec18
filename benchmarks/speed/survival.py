"""A million rows in three arms: time-to-event results beside a plain estimate, and beside lifelines.

Usage: python benchmarks/speed/survival.py [rows]
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

import fastmatch as fm

warnings.simplefilter("ignore")
rows, rng = int(sys.argv[1]) if sys.argv[1:] else 1_000_000, np.random.default_rng(0)
x = rng.standard_normal((rows, 10))
arm = (x @ rng.normal(0, 0.15, (10, 3)) + rng.gumbel(size=(rows, 3))).argmax(1)
dies, leaves = rng.exponential(np.exp(0.5 * x[:, 0] + 0.2 * arm)), rng.exponential(1.5 + 0.5 * arm)
times, event, plain = np.minimum(dies, leaves), dies <= leaves, dies <= 1  # no two times tie: the slowest case


def seconds(call, repeats=2):
    def once():
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def everything(design, **options):
    survival = design.survival(times, event)
    return (
        survival.curves,
        survival.risk(1, **options),
        survival.restricted_mean(1, **options),
        survival.hazard_ratios(0),
    )


def compare(calls, repeats):
    """The first call is the yardstick."""
    bases = None
    for name, call in calls.items():
        taken = np.array([seconds(lambda f=call: f(fm.match(arm, x)), 1), seconds(lambda f=call: f(design), repeats)])
        bases = taken if bases is None else bases
        print(name, *(f"{own:.2f} s | {ratio:.1f}" for own, ratio in zip(taken, taken / bases, strict=True)), sep=" | ")


design, linear = fm.match(arm, x), {"correction": "linear"}
everything(design, **linear)
print(f"{rows:,} rows | with the match | × plain | on a design in use | × plain")
compare({
    "plain estimate of a 0/1 outcome, linear": lambda own: own.estimate(plain, **linear),
    "risk, linear": lambda own: own.survival(times, event).risk(1, **linear),
    "restricted mean, linear": lambda own: own.survival(times, event).restricted_mean(1, **linear),
    "curves with bands": lambda own: own.survival(times, event).curves,
    "hazard ratios": lambda own: own.survival(times, event).hazard_ratios(0),
    "all four": lambda own: everything(own, **linear),
    "risk, censoring modelled": lambda own: own.survival(times, event, censoring_covariates=x).risk(1, **linear),
}, 2)  # fmt: skip
compare({
    "plain estimate, auto": lambda own: own.estimate(plain),
    "risk, auto": lambda own: own.survival(times, event).risk(1),
    "all four, auto": everything,
}, 1)  # fmt: skip
tracemalloc.start()
*_, ratios = everything(design, **linear)
print(f"Peak memory of all four: {tracemalloc.get_traced_memory()[1] / rows:.0f} bytes a row")
tracemalloc.stop()

# lifelines gets the weights for nothing. Its variances ignore reuse, and its robust one takes time in rows squared.
table = pd.DataFrame({"time": times, "event": event, "weight": design.weights, "second": arm == 1, "third": arm == 2})
fits, cox = [], CoxPHFitter()


def curves():
    fits[:] = [KaplanMeierFitter().fit(own.time, own.event, weights=own.weight) for _, own in table.groupby(arm)]


print(f"lifelines: curves with bands {seconds(curves):.2f} s")
print(f"lifelines: means, given curves {seconds(lambda: [restricted_mean_survival_time(f, 1) for f in fits]):.2f} s")
taken = seconds(lambda: cox.fit(table, "time", "event", weights_col="weight"), 1)
print(f"lifelines: Cox, no robust variance {taken:.1f} s")
risks = design.survival(times, event).risk(1, correction=None).means
print(f"Largest gap in risk: {np.abs(risks - [1 - fit.predict(1) for fit in fits]).max():.1e}")
print(f"Largest gap in log hazard ratio: {np.abs(np.log(ratios.estimate.to_numpy()) - cox.params_).max():.1e}")
