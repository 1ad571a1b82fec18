"""Plain threads for kernels that release the GIL.

Threads live for one `map` only, so there is no pool to break under `fork` and no setting to restore.

Python sees Ctrl-C only on the main thread, and only between two kernels. So a kernel that can run long returns after a
bounded amount of work, and its caller calls `stop_if_abandoned` before it goes on. That stops the other threads too.
"""

import contextlib
import math
import os
import queue
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar, cast

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Is told how many tasks have been taken up, and how many there are in all.
ProgressReport = Callable[[int, int], None]

# The files in which a control group gives its quota and then its period, in versions 2 and 1 of Linux's interface.
_QUOTA_FILES = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])


def container_cores(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int | None:
    """The number of cores that a container allows this process, rounded up, or None if it sets no limit.

    Linux gives a *control group* of processes a quota of processor time in each period, and their ratio is a number of
    cores. Groups are nested, and the tightest quota binds.
    """
    limits = []
    for folder in _control_group_folders(root, membership):
        for file_names in _QUOTA_FILES:
            with contextlib.suppress(OSError, ValueError):  # the files may be absent, or the quota the word "max"
                text = " ".join((folder / name).read_text() for name in file_names)
                quota, period = map(int, text.split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits, default=None)


def _control_group_folders(root: Path, membership: Path) -> set[Path]:
    """The folders of this process's control group and of the groups above it."""
    folders = {root, root / "cpu"}
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group_path = line.split(":", 2)
            if not controllers:  # version 2 has one hierarchy for all resources
                hierarchy = root
            elif "cpu" in controllers.split(","):
                hierarchy = root / "cpu"
            else:
                continue
            group = Path(group_path.lstrip("/"))
            folders.update(hierarchy / level for level in (group, *group.parents))
    return folders


def available_cores() -> int:
    """The most cores that the process's affinity, its container and NUMBA_NUM_THREADS all allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min(cores, container_cores() or cores)
    requested = os.environ.get("NUMBA_NUM_THREADS", "")
    if requested.isdecimal():
        cores = min(cores, int(requested))
    return max(1, cores)


class _Abandoned(BaseException):
    """Ends a task whose `map` has failed elsewhere. That earlier failure is the one that the caller sees."""


class _EnclosingMaps(threading.local):
    """For each `map` that this thread is working for, directly or through another, the list of its failures."""

    failures: tuple[list[BaseException], ...] = ()


_enclosing_maps = _EnclosingMaps()


def stop_if_abandoned() -> None:
    """End the present task if another thread of the same call has failed or has been interrupted."""
    if any(_enclosing_maps.failures):
        raise _Abandoned


class Workers:
    """Runs tasks on up to `threads` threads, the caller's among them. None stands for all the available cores.

    Progress is reported on the caller's thread only.
    """

    def __init__(self, threads: int | None = None, report: ProgressReport | None = None) -> None:
        self._threads = threads
        self._report = report

    @property
    def threads(self) -> int:
        """The cores are counted only when this is first asked for, since that reads files."""
        if self._threads is None:
            self._threads = available_cores()
        return self._threads

    def report(self, done: int, total: int) -> None:
        """Report the progress of work that does not go through `map`."""
        if self._report:
            self._report(done, total)

    def map(self, task: Callable[[_Item], _Result], items: Sequence[_Item], heavy: bool = True) -> list[_Result]:
        """The task's result for each item, in the items' order. The first error in any thread is raised here.

        Work that is not `heavy` stays on the caller's thread, where it is done before another could start.
        """
        stop_if_abandoned()
        if not heavy or len(items) < 2:
            return [task(item) for item in items]
        results: list[_Result | None] = [None] * len(items)
        failures: list[BaseException] = []
        outer_failures = _enclosing_maps.failures
        waiting = list(reversed(range(len(items))))  # `pop` is atomic, so the threads share this without a lock
        finished: queue.SimpleQueue[None] = queue.SimpleQueue()

        def work(report: ProgressReport | None) -> None:
            _enclosing_maps.failures = (*outer_failures, failures)
            while True:
                stop_if_abandoned()
                try:
                    position = waiting.pop()
                except IndexError:
                    return
                results[position] = task(items[position])
                if report:
                    report(len(items) - len(waiting), len(items))

        def work_on_extra_thread() -> None:
            try:
                work(None)
            except BaseException as failure:
                failures.append(failure)
            finished.put(None)

        extra_threads = [
            threading.Thread(target=work_on_extra_thread) for _ in range(min(self.threads, len(items)) - 1)
        ]
        try:
            for thread in extra_threads:
                thread.start()
            work(self._report)
            # Ctrl-C may come while this thread waits. If it came during `join`, a running thread could pass for ended.
            for _ in extra_threads:
                finished.get()
        except BaseException as failure:
            failures.append(failure)
        finally:
            _enclosing_maps.failures = outer_failures
        for thread in extra_threads:
            if thread.is_alive():
                thread.join()
        if failures:
            raise failures[0]
        return cast(list[_Result], results)


SERIAL = Workers(1)
