"""Connects the command to a Dask cluster: the user's own, or one on this machine that lives as long as the command."""

from __future__ import annotations

import contextlib
import importlib
import logging
import signal
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from fastmatch.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_LOOPBACK = "127.0.0.1"  # a cluster runs any code that it is sent, so other machines must not reach ours
_CONNECT_SECONDS = 10  # a longer wait would suit a slow network, but delay the news of a wrong address


def require_dask() -> None:
    """Refuse, and say what to install, if Dask is absent."""
    try:
        for module in ("dask.dataframe", "distributed"):
            importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            "A folder of Parquet files, or a cluster, needs Dask: pip install 'dask[dataframe,distributed]'"
        ) from error


@contextlib.contextmanager
def dask_client(address: str | None, threads: int | None = None) -> Iterator[Client]:
    """A client of the scheduler at `address`. Within the block, Dask sends all its work there.

    With no address, a cluster is started on this machine. It has a worker process of one thread for each core, or
    `threads` of them if that is fewer.
    """
    require_dask()
    from distributed import Client

    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(_local_cluster(threads)) if address is None else address
        try:
            client = Client(cluster, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot connect to the Dask scheduler {address or 'on this machine'!r} ({error}). "
                "Check that it is running, at an address of the form tcp://HOST:PORT."
            ) from error
        yield stack.enter_context(client)


@contextlib.contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """The cluster at `address` as one of Python's own executors."""
    with dask_client(address) as client:
        # Dask would otherwise hash each task's arguments, which may be whole tables, in search of a result to reuse.
        yield client.get_executor(pure=False)


@contextlib.contextmanager
def _local_cluster(threads: int | None) -> Iterator[LocalCluster]:
    """A cluster on this machine, with no dashboard and no log, which is closed when the block ends."""
    from distributed import LocalCluster

    from fastmatch_kernels.threads import available_cores

    cores = available_cores()
    with contextlib.ExitStack() as stack:
        with _children_ignore_ctrl_c():
            cluster = LocalCluster(
                n_workers=min(threads or cores, cores),
                threads_per_worker=1,
                processes=True,
                host=_LOOPBACK,
                dashboard_address=None,
                # Even with no dashboard there is a status server, which would otherwise claim port 8787.
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                silence_logs=logging.CRITICAL + 1,
            )
            # A Ctrl-C during the start arrives as this block ends, so the closing must be arranged by then.
            stack.callback(_close, cluster)
        yield cluster


def _close(cluster: LocalCluster) -> None:
    """Close the cluster at once. Its workers hold nothing worth saving, so they are not left to finish their tasks."""

    async def stop_workers() -> None:
        from distributed.core import Status

        # A nanny is what Dask calls the supervisor of one worker process.
        for nanny in cluster.workers.values():
            if nanny.process is not None and nanny.process.is_alive():
                nanny.status = Status.closing_gracefully  # or it would start another
                await nanny.process.process.kill()

    try:
        cluster.sync(stop_workers)
    finally:
        cluster.close()


@contextlib.contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C within the block, and for good in any process that is started there.

    A terminal interrupts every process of the command, and each worker would print a traceback.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it clears the mask
    usual_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual_mask)
