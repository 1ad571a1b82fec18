"""The Dask cluster on which the command reads a folder. One that it starts itself leaves no rows on the disk."""

import contextlib
import multiprocessing
import os
from collections.abc import Iterator

from fastmatch.distributed.cluster import dask_client
from fastmatch.errors import InputError
from fastmatch.files.termination import on_termination, scratch_folder

# The wait for a killed worker to be gone. A longer one would delay the end if a worker hung on its disk.
_KILL_SECONDS = 0.5


@contextlib.contextmanager
def open_cluster(scheduler: str | None, threads: int | None) -> Iterator[None]:
    """Send Dask's work to the cluster at the address `scheduler`, or without one, to workers on this machine.

    Workers that run short of memory spill rows to files, and remove them only if they close in good order. So the
    command's own workers get a folder that it removes itself, however they end.
    """
    import dask

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            parent = dask.config.get("temporary-directory", None)
            try:
                if parent:
                    os.makedirs(parent, exist_ok=True)
                spill_folder = stack.enter_context(scratch_folder(parent or None))
            except OSError as error:
                raise InputError(
                    f"Cannot make a folder for Dask's temporary files ({error}). "
                    "Set DASK_TEMPORARY_DIRECTORY to a folder that you can write to."
                ) from error
            stack.enter_context(dask.config.set({"temporary-directory": str(spill_folder)}))
            stack.enter_context(_new_processes_killed_on_termination())
        stack.enter_context(dask_client(scheduler, threads))
        yield


def _new_processes_killed_on_termination() -> contextlib.AbstractContextManager[None]:
    """The workers must be gone before their folder is removed, or they could write to it again."""
    earlier_children = set(multiprocessing.active_children())  # a host's own, which must be left alone

    def kill_workers() -> None:
        workers = set(multiprocessing.active_children()) - earlier_children
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.join(_KILL_SECONDS)

    return on_termination(kill_workers)
