"""Analyses imputed tables side by side, one thread each."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

from fastmatch.cli.answer import analyse
from fastmatch.cli.question import Question
from fastmatch.distributed.cluster import dask_client
from fastmatch.running import RunOptions
from fastmatch_kernels.threads import available_cores


def effects_of(question: Question, table: Any) -> Any:
    return analyse(question, table, threads=1, progress=False)[0]


def analyse_each(question: Question, tables: Sequence[Any], executor: Executor, running: RunOptions) -> list[Any]:
    results = []
    with running.workers("Imputed tables") as workers:
        for effects in executor.map(partial(effects_of, question), tables):
            results.append(effects)
            workers.report(len(results), len(tables))
    return results


@contextlib.contextmanager
def open_executor(scheduler: str | None, threads: int | None) -> Iterator[Executor]:
    if scheduler is not None:
        with dask_client(scheduler) as client:
            yield client.get_executor(pure=False)
        return
    # The kernels release the GIL, so threads need no copy of a table and no start-up.
    executor = ThreadPoolExecutor(threads or available_cores())
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
