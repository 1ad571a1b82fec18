"""A Dask client: of the user's cluster, or of one that lives as long as the command."""

import contextlib
import importlib
import logging
import signal
from collections.abc import Iterator
from typing import Any

from fastmatch.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10


def require_dask() -> None:
    try:
        for module in ("dask.dataframe", "distributed"):
            importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            "A folder of Parquet files, or a cluster, needs Dask: pip install 'dask[dataframe,distributed]'"
        ) from error


@contextlib.contextmanager
def dask_client(address: str | None, threads: int | None = None) -> Iterator[Any]:
    """The default client within the block.

    With no address, its cluster has a worker process of one thread for each core, or for `threads` if that is fewer.
    """
    require_dask()
    from distributed import Client

    with contextlib.ExitStack() as stack:
        target = stack.enter_context(_local_cluster(threads)) if address is None else address
        try:
            client = Client(target, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot connect to the Dask scheduler {address or 'on this machine'!r} ({error}). "
                "Check that it is running, at an address of the form tcp://HOST:PORT."
            ) from error
        yield stack.enter_context(client)


@contextlib.contextmanager
def _local_cluster(threads: int | None) -> Iterator[Any]:
    from distributed import LocalCluster

    from fastmatch_kernels.threads import available_cores

    with contextlib.ExitStack() as stack:
        with _children_ignore_ctrl_c():
            cluster = LocalCluster(
                n_workers=min(threads or available_cores(), available_cores()),
                threads_per_worker=1,
                processes=True,
                host=_LOOPBACK,
                dashboard_address=None,
                # Even with no dashboard there is a status server, which would otherwise claim port 8787.
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                silence_logs=logging.CRITICAL + 1,
            )
            stack.callback(_close, cluster)
        yield cluster


def _close(cluster: Any) -> None:
    """The workers hold nothing worth saving, so they are not left to finish their tasks."""

    async def stop_workers() -> None:
        from distributed.core import Status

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
    """A terminal interrupts every process of the command. Workers inherit this mask, and print no traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it clears the mask
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)
