"""Running Dask tasks: on the current client's cluster if there is one, and otherwise on this machine."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import dask

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

# Vectors travel inside the tasks on purpose: unlike scattered data, they then survive the loss of a worker. Dask would
# warn that the graph is large.
ALLOW_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 TB"}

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
    return list(client.gather(start_tasks(client, tasks)))
