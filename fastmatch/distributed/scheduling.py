"""Running Dask tasks: on the current client's cluster if there is one, and otherwise on this machine."""

import contextlib
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import dask

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

# Vectors travel inside the tasks on purpose: unlike scattered data, they then survive the loss of a worker. Dask would
# warn that the graph is large.
ALLOW_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 TB"}

# After Ctrl-C, tasks can still start for this long. A shorter wait would have to be set up anew more often.
_WAIT_SECONDS = 0.5

# Dask's settings are global, so two threads that changed them at once could restore them in the wrong order.
_settings_lock = threading.Lock()


def current_client() -> "Client | None":
    """The client that Dask would compute with, or None if it would use one of its local schedulers."""
    distributed = sys.modules.get("distributed")  # There can be no client unless this has been imported.
    client = getattr(dask.base.get_scheduler(), "__self__", None)  # A client's scheduler is one of its methods.
    return client if distributed is not None and isinstance(client, distributed.Client) else None


@contextlib.contextmanager
def dask_settings(settings: dict[str, Any]) -> Iterator[None]:
    """Change some of Dask's settings within a `with` block."""
    with _settings_lock, dask.config.set(settings):
        yield


def start_tasks(client: "Client", tasks: "list[Delayed]") -> "list[Future]":
    """Set the tasks running on the cluster, without waiting for them."""
    with dask_settings(ALLOW_LARGE_GRAPHS):
        return list(client.compute(tasks))


def compute(tasks: "list[Delayed]", threads: int) -> list[Any]:
    """The tasks' results. `threads` limits Dask's local schedulers; a cluster has its own size."""
    client = current_client()
    if client is None:
        return list(dask.compute(*tasks, num_workers=threads))
    return gather(client, start_tasks(client, tasks))


def gather(client: "Client", futures: "Sequence[Future]") -> list[Any]:
    """The futures' results. All waiting for a cluster is done here, so that it is safe in a task and can be stopped.

    An interrupted `client.gather` goes on waiting in the client's own thread. It would hold the futures, and so keep
    their tasks running. A short wait that is repeated lets go of them soon after Ctrl-C.
    """
    from distributed import wait

    with _task_slot_freed():
        while pending := [future for future in futures if not future.done()]:
            for future in futures:
                if future.status == "error":
                    future.result()  # This raises the task's error, without waiting for the other tasks.
            with contextlib.suppress(TimeoutError):
                wait(pending, timeout=_WAIT_SECONDS)
        return list(client.gather(list(futures)))


@contextlib.contextmanager
def _task_slot_freed() -> Iterator[None]:
    """If this thread runs a Dask task, let its worker start another meanwhile. One with a single thread would hang."""
    from distributed import rejoin, secede

    try:
        secede()
    except (ValueError, KeyError, AttributeError):  # This is no task, or the user's own code has freed its slot.
        has_seceded = False
    else:
        has_seceded = True
    try:
        yield
    finally:
        if has_seceded:
            rejoin()
