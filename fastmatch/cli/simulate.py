"""`fastmatch simulate`."""

import argparse
import contextlib
import json
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from fastmatch.errors import InputError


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


def _levels(given: list[str]) -> dict[str, list[Any]]:
    def level(text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            return text

    levels: dict[str, list[Any]] = {}
    for text in given:
        factor, equals, values = text.partition("=")
        if not equals:
            raise InputError(f"--levels takes FACTOR=A,B, such as shift=0,0.5; got {text!r}.")
        levels.setdefault(factor.strip(), []).extend(level(value.strip()) for value in values.split(","))
    return levels


def _start_worker() -> None:
    import multiprocessing
    import os
    import signal
    import threading

    import numpy  # noqa: F401 (BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    threadpool_limits(1)
    threading.Thread(target=leave_with_parent, daemon=True).start()


@contextlib.contextmanager
def _executor(arguments: argparse.Namespace) -> Iterator[Executor]:
    if arguments.scheduler:
        from fastmatch.distributed.cluster import dask_client

        if arguments.workers is not None:
            raise InputError("--workers does not apply with --scheduler, whose cluster has its own. Leave it out.")
        with dask_client(arguments.scheduler) as client:
            yield client.get_executor()
        return
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    from fastmatch.limits import MOST_THREADS
    from fastmatch.options import whole_number
    from fastmatch_kernels.threads import available_cores

    count = (
        available_cores() if arguments.workers is None else whole_number("--workers", arguments.workers, MOST_THREADS)
    )
    if sys.platform == "win32":
        count = min(count, 61)  # Windows can wait on no more processes
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            yield pool
        except BaseException:  # do not wait for configurations under way
            pool.shutdown(wait=False, cancel_futures=True)
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


def run(arguments: argparse.Namespace) -> None:
    from fastmatch.files.write import check_outputs, write_csv
    from fastmatch.reporting.text import text_table
    from fastmatch.simulation.runner import simulate

    check_outputs([arguments.output, arguments.checkpoint], [])
    options = {name: getattr(arguments, name) for name in ("fraction", "replications", "method", "seed", "checkpoint")}
    with _executor(arguments) as executor:
        table = simulate(arguments.design, levels=_levels(arguments.levels), executor=executor, **options)
    if arguments.output:
        write_csv(table, arguments.output)
    groups = table.groupby("estimator", sort=False)
    summary = groups[["region", "intervals", "bias", "width", "se_over_sd"]].median()
    summary.insert(1, "region_q1", groups["region"].quantile(0.25))
    summary.insert(2, "region_q3", groups["region"].quantile(0.75))
    print(f"Medians over {groups.size().max():,} configurations of the design {arguments.design!r}")
    print(text_table(summary.reset_index()))
