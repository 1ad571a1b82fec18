"""The study's hard cases: the default match and plain weighting, on the cohorts of `hard_cohorts.py`."""

import contextlib

import numpy as np

from fastmatch.analysis.matching import Matching
from fastmatch.analysis.options import EstimateOptions, MatchOptions
from fastmatch.analysis.stages import estimate_outcomes, estimator_for
from fastmatch.data.spec import CohortSpec
from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.running import RunOptions
from fastmatch.simulation.configurations import Configuration
from fastmatch.simulation.durations import answer
from fastmatch.simulation.hard_cohorts import HARD_COHORTS, HardCohort
from fastmatch.simulation.measures import measure_by_own_tests
from fastmatch.simulation.records import FEWEST_REPLICATIONS, Record, StudyOptions, make_record
from fastmatch.simulation.replicate import Designs
from fastmatch_kernels.threads import SERIAL

_HORIZON = 3.0  # of the risks


def run_hard_case(configuration: Configuration, study: StudyOptions) -> Record:
    """The record's estimators are "default" and "IPW", or for a time to an event "risk" and "hazard ratio"."""
    draw = HARD_COHORTS[configuration.sizes]
    rng = np.random.default_rng(configuration.seed(study.seed, "outcomes"))
    cohorts = []
    for _ in range(study.replications):
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            cohorts.append(_analyse(draw(rng), MatchOptions(study.method, configuration.matches)))

    measures = {}
    if len(cohorts) >= FEWEST_REPLICATIONS:
        for name in cohorts[0]:
            results = [by_name[name] for by_name in cohorts]
            measures[name] = measure_by_own_tests(results, np.zeros(len(results[0].arms)))
    return make_record(configuration, len(cohorts), measures)


def _analyse(cohort: HardCohort, options: MatchOptions) -> dict[str, Effects]:
    designs = Designs.make(CohortSpec(cohort.arm, cohort.x, missing="drop"), None, options)
    if cohort.time is not None:
        survival = Matching(designs.matches, RunOptions(threads=1, progress=False)).survival(cohort.time, cohort.y)
        return {quantity: answer(survival, quantity, _HORIZON) for quantity in ("risk", "hazard ratio")}

    results = {}
    for name, design, correction in (("default", designs.matches, "auto"), ("IPW", designs.weights, None)):
        estimate_options = EstimateOptions(correction, clusters=cohort.clusters)
        (effects,) = estimate_outcomes(estimator_for(design), [cohort.y], estimate_options, SERIAL)
        assert isinstance(effects, Effects)
        results[name] = effects
    return results
