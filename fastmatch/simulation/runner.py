"""Runs a study on any executor."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from pathlib import Path
from typing import TYPE_CHECKING

from fastmatch.errors import InputError
from fastmatch.options import choice, flag, whole_number
from fastmatch.running import interactive, progress_bar
from fastmatch.simulation.checkpoint import Checkpoint
from fastmatch.simulation.configurations import DURATIONS, SAMPLES, Configuration, Level, configurations, families
from fastmatch.simulation.durations import run_durations
from fastmatch.simulation.hard import run_hard_case
from fastmatch.simulation.hard_cohorts import HARD_COHORTS
from fastmatch.simulation.measures import Measures
from fastmatch.simulation.records import FEWEST_REPLICATIONS, Record, StudyOptions, configuration_of
from fastmatch.simulation.replicate import run_family
from fastmatch.simulation.rivals import RIVALS, run_rivals
from fastmatch.simulation.samples import run_samples

if TYPE_CHECKING:
    import pandas as pd

# The families that are submitted at once: enough to keep a large cluster busy, and few enough to cancel quickly.
_IN_FLIGHT = 1_024
_MOST_REPLICATIONS = 100_000


def simulate(
    design: str = "paper",
    *,
    fraction: float = 1.0,
    levels: Mapping[str, Sequence[Level]] | None = None,
    replications: int = 500,
    method: str = "gps",
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Run the simulation study: draw cohorts from known populations, and see how often the intervals hold the truth.

    A *configuration* is one population, set by a level of each of the design's factors.

    Args:
        design: "paper", or one of its variations.
        fraction: the share of the configurations to run, chosen by the seed.
        levels: for some factors, the only levels to run.
        replications: cohorts to draw in each configuration.
        method: "gps" or "vector", for all the matching estimators. Or a rival, "common-referent" (with a caliper of
            0.25) or "binary", with the default correction and with none ("B").
        seed: with the configuration, it decides every draw.
        checkpoint: a file that keeps each finished configuration; a later call skips those.
        executor: any `concurrent.futures` executor, each of whose tasks uses one core. None runs in this thread.
        progress: whether to show a bar; None shows one on a terminal or in a notebook.

    Returns:
        A row for each configuration and estimator, with the factors and the measures that the reference lists.

    Examples:
        >>> import fastmatch as fm
        >>> table = fm.simulate("arms-of-60", fraction=0.0001, replications=20)
        >>> table[["estimator", "replications", "intervals"]].head(3)
          estimator  replications  intervals
        0   default            20       1.00
        1       B-N            20       0.95
        2      BC-N            20       1.00
    """
    choice("method", method, ("gps", "vector", *RIVALS))
    study = StudyOptions(
        replications=whole_number("replications", replications, _MOST_REPLICATIONS, FEWEST_REPLICATIONS),
        method=method,
        seed=whole_number("seed", seed, 2**63 - 1, 0),
    )
    if not isinstance(levels, Mapping | None):
        raise InputError('levels must map factors to lists, such as {"shift": [0, 1]}.')
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures executor. For a Dask client, pass its get_executor().")
    shows_bar = interactive() if progress is None else flag("progress", progress)

    wanted = configurations(design, levels or {}, fraction, study.seed)
    stored = None if checkpoint is None else Checkpoint(Path(checkpoint), study)
    finished = dict(stored.finished) if stored else {}
    waiting = [configuration for configuration in wanted if configuration.key not in finished]
    done = len(wanted) - len(waiting)
    with progress_bar(
        desc="Study", total=len(wanted), initial=done, unit=" configurations", disable=not shows_bar
    ) as bar:
        for record in _records(waiting, study, executor):
            finished[configuration_of(record).key] = record
            if stored:
                stored.add(record)
            bar.update()
    return tabulate([finished[configuration.key] for configuration in wanted], method)


def _records(waiting: list[Configuration], study: StudyOptions, executor: Executor | None) -> Iterator[Record]:
    """Each configuration's record, as soon as its family has finished."""
    unstarted = families(waiting)
    if executor is None:
        for family in unstarted:
            yield from _run(family, study)
        return
    running: set[Future[list[Record]]] = set()
    try:
        while True:
            for family in itertools.islice(unstarted, _IN_FLIGHT - len(running)):
                running.add(executor.submit(_run, family, study))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                yield from future.result()
    finally:
        for future in running:
            future.cancel()


def _run(family: list[Configuration], study: StudyOptions) -> list[Record]:
    """One task of the study."""
    is_survival, is_sampled = family[0].outcome in DURATIONS, family[0].sizes in SAMPLES
    is_hard = family[0].sizes in HARD_COHORTS
    if study.method in RIVALS:
        if is_survival or is_sampled or is_hard:
            raise InputError(f"method={study.method!r} does not apply to this design. Use 'gps' or 'vector'.")
        return run_rivals(family, study)
    if is_survival:
        return [run_durations(configuration, study) for configuration in family]
    if is_sampled:
        return [run_samples(configuration, study) for configuration in family]
    if is_hard:
        return [run_hard_case(configuration, study) for configuration in family]
    return run_family(family, study)


def tabulate(records: list[Record], method: str) -> "pd.DataFrame":
    """The study's table, with the Monte Carlo standard error of each coverage."""
    import pandas as pd

    rows, versions = [], []
    for record in records:
        if not record["measures"]:
            raise InputError(f"Nearly every cohort of {configuration_of(record)} was refused.")
        for estimator, measures in record["measures"].items():
            rows.append([*record["configuration"], method, estimator, record["replications"], *measures])
            versions.append(record["version"])
    table = pd.DataFrame(
        rows, columns=[*Configuration._fields, "method", "estimator", "replications", *Measures._fields]
    )
    for coverage in ("region", "intervals"):
        table[f"{coverage}_error"] = (table[coverage] * (1 - table[coverage]) / table["replications"]) ** 0.5
    table["version"] = versions
    return table
