"""What a cluster's workers have to offer: threads, memory and disk."""

import shutil
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from distributed import Client, Worker


class Capacity(NamedTuple):
    """One worker's resources."""

    threads: int
    memory_bytes: int  # its limit, or zero if it has none
    disk_bytes: int  # the free space that it may use, which is zero if the user has turned spilling off


def capacities(client: "Client") -> dict[str, Capacity]:
    """Each worker's capacity, in the order of their addresses. A cluster that grows on demand may have none yet."""
    return dict(sorted(client.run(_capacity, on_error="ignore").items()))


def _capacity(dask_worker: "Worker") -> Capacity:
    """Dask supplies the argument by its name."""
    memory_manager = dask_worker.memory_manager
    disk_bytes = 0
    if memory_manager.memory_spill_fraction:
        free_bytes = shutil.disk_usage(dask_worker.local_directory).free
        disk_bytes = min(free_bytes, memory_manager.max_spill or free_bytes)
    return Capacity(dask_worker.state.nthreads, int(memory_manager.memory_limit or 0), int(disk_bytes))
