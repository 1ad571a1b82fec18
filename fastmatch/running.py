"""The threads and the progress bar of one call."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmatch.errors import InputError
from fastmatch.limits import MOST_THREADS
from fastmatch.options import flag, whole_number
from fastmatch_kernels.search.links import MOST_LINKS, TooManyLinks
from fastmatch_kernels.threads import Workers

_QUIET_SECONDS = 1.0


def interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # servers close the stream, or put a logger in its place
        return False


def progress_bar(**settings: Any) -> Any:
    from tqdm import tqdm

    if sys.stderr is None or getattr(sys.stderr, "closed", False):  # as under pythonw
        settings["disable"] = True
    # tqdm's monitor thread would outlive the call, and its own lock would fix multiprocessing's start method.
    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})(**settings)


@dataclass(frozen=True)
class RunOptions:
    threads: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            whole_number("threads", self.threads, MOST_THREADS)
        if self.progress is not None:
            flag("progress", self.progress)

    @contextlib.contextmanager
    def workers(self, label: str) -> Iterator[Workers]:
        """The bar follows each stage in turn. Unless it was asked for, it waits until the work has proved long."""
        bars: list[Any] = []
        show_at = time.monotonic() + (0 if self.progress else _QUIET_SECONDS)

        def report(done: int, total: int) -> None:
            if not bars and time.monotonic() >= show_at:
                layout = "{desc}: {percentage:3.0f}% of this stage |{bar}| {elapsed}"
                bars.append(progress_bar(desc=label, total=total, leave=False, miniters=0, bar_format=layout))
            for bar in bars:
                bar.total = total
                bar.update(done - bar.n)

        shown = interactive() if self.progress is None else self.progress
        if self.progress:
            report(0, 1)
        try:
            with np.errstate(all="ignore"):  # results are checked; the host's error settings must not decide
                yield Workers(self.threads, report if shown else None)
        except TooManyLinks:
            raise InputError(
                f"The neighbours and their ties number over {MOST_LINKS:,}, which is the limit. "
                "Lower matches, variance_matches or k, or match on something with fewer ties."
            ) from None
        finally:
            for bar in bars:
                bar.close()
