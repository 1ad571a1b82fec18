"""Running Dask tasks: on the current client's cluster if there is one, and otherwise on this machine."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import dask

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

# Vectors travel inside the tasks on purpose: unlike scattered data, they then survive the loss of a worker. Dask would
# warn that the graph is large.
ALLOW_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 TB"}

# The pause between two looks at running tasks is this share of the time waited so far, within these limits in seconds.
# Longer pauses would delay the results, and shorter ones would take time from the client's own thread.
_PAUSE_SHARE = 0.02
_SHORTEST_PAUSE = 0.001
_LONGEST_PAUSE = 0.05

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

    After Ctrl-C, Dask's own ways of waiting go on in the client's thread. They hold the futures, and so keep their
    tasks running. Looking at the futures now and then holds nothing.
    """
    start = time.monotonic()
    with _task_slot_freed():
        while not all(future.done() for future in futures):
            for future in futures:
                if future.status == "error":
                    future.result()  # This raises the task's error, without waiting for the other tasks.
            pause = _PAUSE_SHARE * (time.monotonic() - start)
            time.sleep(min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE))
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
