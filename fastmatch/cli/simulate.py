"""The subcommand `fastmatch simulate`, which runs the simulation study on several processes and prints its medians.

A *configuration* is one choice of a level for each factor of the study's design. Most imports stand within the
functions, so that --help and each new worker process start quickly.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING

from fastmatch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MOST_WINDOWS_WORKERS = 61  # Windows can wait on no more processes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--design", default="paper", help="the paper's design (default), or a variation such as ate, null or curved")
    add("--fraction", type=float, default=1.0, help="the share of the configurations to run, chosen by the seed")
    add("--levels", action="append", default=[], metavar="FACTOR=A,B", help="run these levels only; may be repeated")
    add("--replications", type=int, default=500, help="cohorts for each configuration (default 500)")
    add("--method", default="gps", choices=["gps", "vector", "common-referent", "binary"])
    add("--seed", type=int, default=0)
    add("--checkpoint", type=Path, help="keeps each finished configuration; the same command resumes from it")
    add("--output", type=Path, help="a CSV file with a row for each configuration and estimator")
    add("--workers", type=int, help="processes on this machine (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def run(arguments: argparse.Namespace) -> None:
    """Run the study, write its rows if --output asks for them, and print their medians."""
    from fastmatch import simulate
    from fastmatch.files.write import check_outputs, write_csv
    from fastmatch.reporting.text import text_table

    check_outputs([arguments.output, arguments.checkpoint], [])
    with _open_executor(arguments.scheduler, arguments.workers) as executor:
        study = simulate(
            arguments.design,
            fraction=arguments.fraction,
            levels=_levels_by_factor(arguments.levels),
            replications=arguments.replications,
            method=arguments.method,
            seed=arguments.seed,
            checkpoint=arguments.checkpoint,
            executor=executor,
        )
    if arguments.output:
        write_csv(study, arguments.output)
    configurations = study.groupby("estimator").size().max()
    print(f"Medians over {configurations:,} configurations of the design {arguments.design!r}")
    print(text_table(_medians(study)))


def _medians(study: pd.DataFrame) -> pd.DataFrame:
    """Each estimator's medians over the configurations, with the quartiles of its region's coverage."""
    by_estimator = study.groupby("estimator", sort=False)
    medians = by_estimator[["region", "intervals", "bias", "width", "se_over_sd"]].median()
    medians.insert(1, "region_q1", by_estimator["region"].quantile(0.25))
    medians.insert(2, "region_q3", by_estimator["region"].quantile(0.75))
    return medians.reset_index()


def _levels_by_factor(flag_values: list[str]) -> dict[str, list[int | float | str]]:
    """The levels that --levels names. For "shift=0,0.5", they are {"shift": [0, 0.5]}."""
    levels: dict[str, list[int | float | str]] = {}
    for text in flag_values:
        factor, equals_sign, words = text.partition("=")
        if not equals_sign:
            raise InputError(f"--levels takes FACTOR=A,B, such as shift=0,0.5; got {text!r}.")
        levels.setdefault(factor.strip(), []).extend(_level(word.strip()) for word in words.split(","))
    return levels


def _level(word: str) -> int | float | str:
    """The number or boolean that the word spells, or else the word itself."""
    try:
        level: int | float | str = json.loads(word)
    except ValueError:
        return word
    return level


def _open_executor(scheduler: str | None, workers: int | None) -> contextlib.AbstractContextManager[Executor]:
    """The Dask cluster at the address `scheduler`, or without one, processes on this machine."""
    if not scheduler:
        return _process_pool(_process_count(workers))
    from fastmatch.distributed.cluster import dask_executor

    if workers is not None:
        raise InputError("--workers does not apply with --scheduler, whose cluster has its own. Leave it out.")
    return dask_executor(scheduler)


def _process_count(workers: int | None) -> int:
    from fastmatch.limits import MOST_THREADS
    from fastmatch.options import whole_number
    from fastmatch_kernels.threads import available_cores

    count = available_cores() if workers is None else whole_number("--workers", workers, MOST_THREADS)
    return min(count, _MOST_WINDOWS_WORKERS) if sys.platform == "win32" else count


@contextlib.contextmanager
def _process_pool(count: int) -> Iterator[Executor]:
    """Worker processes. If the block fails or is interrupted, they are ended without finishing their configurations."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    earlier_children = set(multiprocessing.active_children())  # a host's own, which must be left alone
    with ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"), initializer=_start_worker) as pool:
        try:
            yield pool
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in set(multiprocessing.active_children()) - earlier_children:
                worker.terminate()
            raise


def _start_worker() -> None:
    """Set a new worker to use one core, to leave Ctrl-C to its parent, and to end if its parent is killed."""
    import multiprocessing
    import os
    import signal
    import threading

    import numpy  # noqa: F401 (BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    def exit_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    threading.Thread(target=exit_with_parent, daemon=True).start()
