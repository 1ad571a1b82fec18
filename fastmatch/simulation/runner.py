"""Runs a study on any executor."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastmatch._version import __version__
from fastmatch.errors import InputError
from fastmatch.options import choice, flag, whole_number
from fastmatch.running import interactive, progress_bar
from fastmatch.simulation.checkpoint import Checkpoint
from fastmatch.simulation.configurations import DURATIONS, SAMPLES, Configuration, configurations, families
from fastmatch.simulation.durations import run_durations
from fastmatch.simulation.replicate import MEASURES, run_family
from fastmatch.simulation.rival_runs import RIVALS, run_rivals
from fastmatch.simulation.samples import run_samples

if TYPE_CHECKING:
    import pandas as pd

_IN_FLIGHT = 1_024  # families; enough to keep a large cluster busy


def simulate(
    design: str = "paper",
    *,
    fraction: float = 1.0,
    levels: Mapping[str, Sequence[Any]] | None = None,
    replications: int = 500,
    method: str = "gps",
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Run the simulation study. The result has one row for each configuration and estimator.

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
    """
    choice("method", method, ("gps", "vector", *RIVALS))
    seed = whole_number("seed", seed, 2**63 - 1, 0)
    settings = {"replications": whole_number("replications", replications, 100_000, 2), "method": method, "seed": seed}
    if not isinstance(levels, Mapping | None):
        raise InputError('levels must map factors to lists, such as {"shift": [0, 1]}.')
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures executor. For a Dask client, pass its get_executor().")
    shown = interactive() if progress is None else flag("progress", progress)
    wanted = configurations(design, levels or {}, fraction, seed)
    stored = None if checkpoint is None else Checkpoint(Path(checkpoint), settings)
    finished = dict(stored.finished) if stored else {}
    waiting = [configuration for configuration in wanted if configuration.key not in finished]
    done = len(wanted) - len(waiting)
    with progress_bar(desc="Study", total=len(wanted), initial=done, unit=" configurations", disable=not shown) as bar:
        for record in _results(waiting, settings, executor):
            finished[Configuration(*record["configuration"]).key] = record
            if stored:
                stored.add(record)
            bar.update()
    return tabulate([finished[configuration.key] for configuration in wanted], method)


def _run(family: list[Configuration], **settings: Any) -> list[dict[str, Any]]:
    alone = run_durations if family[0].outcome in DURATIONS else run_samples if family[0].sizes in SAMPLES else None
    if settings["method"] in RIVALS:
        if alone:
            raise InputError(f"method={settings['method']!r} does not apply to this design. Use 'gps' or 'vector'.")
        records = run_rivals(family, **settings)
    else:
        records = [alone(own, **settings) for own in family] if alone else run_family(family, **settings)
    return [record | {"version": __version__} for record in records]


def _results(waiting: list[Configuration], settings: dict[str, Any], executor: Executor | None) -> Iterator[Any]:
    unstarted = families(waiting)
    if executor is None:
        yield from (record for family in unstarted for record in _run(family, **settings))
        return
    running: set[Future[Any]] = set()
    try:
        while True:
            for family in itertools.islice(unstarted, _IN_FLIGHT - len(running)):
                running.add(executor.submit(_run, family, **settings))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (record for future in done for record in future.result())
    finally:
        for future in running:
            future.cancel()


def tabulate(records: list[dict[str, Any]], method: str) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for record in records:
        if not record["measures"]:
            raise InputError(f"Nearly every cohort of {Configuration(*record['configuration'])} was refused.")
        for estimator, measures in record["measures"].items():
            rows.append([*record["configuration"], method, estimator, record["replications"], *measures])
    table = pd.DataFrame(rows, columns=[*Configuration._fields, "method", "estimator", "replications", *MEASURES])
    for name in ("region", "intervals"):
        table[f"{name}_error"] = (table[name] * (1 - table[name]) / table["replications"]) ** 0.5
    table["version"] = [record["version"] for record in records for _ in record["measures"]]
    return table
