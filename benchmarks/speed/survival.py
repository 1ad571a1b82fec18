"""A million rows in three arms: time-to-event results beside a plain estimate, and beside lifelines.

Usage: python benchmarks/speed/survival.py [rows]
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from timing import best

import fastmatch as fm

HORIZON = 1


class Study:
    """A cohort in which no two times tie, which is the slowest case, and its match."""

    def __init__(self, rows: int) -> None:
        rng = np.random.default_rng(0)
        self.x = rng.standard_normal((rows, 10))
        self.arm = (self.x @ rng.normal(0, 0.15, (10, 3)) + rng.gumbel(size=(rows, 3))).argmax(1)
        event_time = rng.exponential(np.exp(0.5 * self.x[:, 0] + 0.2 * self.arm))
        censoring_time = rng.exponential(1.5 + 0.5 * self.arm)
        self.time = np.minimum(event_time, censoring_time)
        self.event = event_time <= censoring_time
        self.event_by_horizon = event_time <= HORIZON
        self.design = self.match()

    def match(self) -> fm.Matching:
        return fm.match(self.arm, self.x)

    def survival(self, design: fm.Matching, **options: object) -> fm.Survival:
        return design.survival(self.time, self.event, **options)

    def all_four_results(self, design: fm.Matching, correction: str) -> tuple[object, ...]:
        survival = self.survival(design)
        return (
            survival.curves,
            survival.risk(HORIZON, correction=correction),
            survival.restricted_mean(HORIZON, correction=correction),
            survival.hazard_ratios(0),
        )


def print_times(study: Study, calls: dict[str, Callable[[fm.Matching], object]], runs: int) -> None:
    """Time each call with a new match and on a design in use, and compare both with the first call."""
    seconds = {}
    for name, call in calls.items():
        with_match = best(lambda call=call: call(study.match()), seconds=0, least=1)
        in_use = best(partial(call, study.design), seconds=0, least=runs)
        seconds[name] = (with_match, in_use)
        plain_with_match, plain_in_use = next(iter(seconds.values()))
        print(
            f"{name} | {with_match:.2f} s | {with_match / plain_with_match:.1f}"
            f" | {in_use:.2f} s | {in_use / plain_in_use:.1f}"
        )


def compare_with_plain_estimate(study: Study) -> None:
    linear = {"correction": "linear"}
    study.all_four_results(study.design, **linear)  # loads the kernels
    print(f"{len(study.arm):,} rows | with the match | × plain | on a design in use | × plain")
    linear_calls = {
        "plain estimate of a 0/1 outcome, linear": lambda design: design.estimate(study.event_by_horizon, **linear),
        "risk, linear": lambda design: study.survival(design).risk(HORIZON, **linear),
        "restricted mean, linear": lambda design: study.survival(design).restricted_mean(HORIZON, **linear),
        "curves with bands": lambda design: study.survival(design).curves,
        "hazard ratios": lambda design: study.survival(design).hazard_ratios(0),
        "all four": partial(study.all_four_results, **linear),
        "risk, censoring modelled": lambda design: study.survival(design, censoring_covariates=study.x).risk(
            HORIZON, **linear
        ),
    }
    print_times(study, linear_calls, runs=2)
    default_calls = {
        "plain estimate, auto": lambda design: design.estimate(study.event_by_horizon),
        "risk, auto": lambda design: study.survival(design).risk(HORIZON),
        "all four, auto": partial(study.all_four_results, correction="auto"),
    }
    print_times(study, default_calls, runs=1)

    tracemalloc.start()
    study.all_four_results(study.design, **linear)
    print(f"Peak memory of all four: {tracemalloc.get_traced_memory()[1] / len(study.arm):.0f} bytes a row")
    tracemalloc.stop()


def compare_with_lifelines(study: Study) -> None:
    """lifelines is given the weights. Its variances ignore reuse, and its robust one takes time in rows squared."""
    cohort = pd.DataFrame({"time": study.time, "event": study.event, "weight": study.design.weights})
    cohort = cohort.assign(second=study.arm == 1, third=study.arm == 2)
    curves = {}
    cox = CoxPHFitter()

    def fit_curves() -> None:
        for arm, units in cohort.groupby(study.arm):
            curves[arm] = KaplanMeierFitter().fit(units.time, units.event, weights=units.weight)

    print(f"lifelines: curves with bands {best(fit_curves, seconds=0):.2f} s")
    seconds = best(lambda: [restricted_mean_survival_time(curve, HORIZON) for curve in curves.values()], seconds=0)
    print(f"lifelines: means, given curves {seconds:.2f} s")
    seconds = best(lambda: cox.fit(cohort, "time", "event", weights_col="weight"), seconds=0, least=1)
    print(f"lifelines: Cox, no robust variance {seconds:.1f} s")

    survival = study.survival(study.design)
    risk_gaps = survival.risk(HORIZON, correction=None).means - [1 - fit.predict(HORIZON) for fit in curves.values()]
    log_ratio_gaps = np.log(survival.hazard_ratios(0).estimate.to_numpy()) - cox.params_
    print(f"Largest gap in risk: {np.abs(risk_gaps).max():.1e}")
    print(f"Largest gap in log hazard ratio: {np.abs(log_ratio_gaps).max():.1e}")


def main(rows: int = 1_000_000) -> None:
    warnings.simplefilter("ignore")
    study = Study(rows)
    compare_with_plain_estimate(study)
    compare_with_lifelines(study)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
