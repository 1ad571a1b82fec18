"""The threads and the progress bar of one call."""

import contextlib
import gc
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fastmatch.errors import InputError
from fastmatch.limits import MOST_THREADS
from fastmatch.options import flag, whole_number
from fastmatch_kernels.search.links import MOST_LINKS, TooManyLinks
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    from tqdm import tqdm

# How long a call runs before a bar appears unasked. Sooner, and bars would flicker past in ordinary use.
_QUIET_SECONDS = 1.0


def interactive() -> bool:
    """Whether someone is watching: in a notebook, or at a terminal."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # servers close the stream, or put a logger in its place
        return False


def progress_bar(**keywords: object) -> "tqdm":
    """A tqdm bar with these keyword arguments, which leaves nothing behind in the host's process."""
    from tqdm import tqdm

    if sys.stderr is None or getattr(sys.stderr, "closed", False):  # as under pythonw
        keywords["disable"] = True
    # tqdm's monitor thread would outlive the call, and its own lock would fix multiprocessing's start method.
    bar_class = type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})
    return bar_class(**keywords)


class _StageBar:
    """A bar that follows each stage of a call in turn. It appears at the first report after a delay."""

    def __init__(self, label: str, delay: float) -> None:
        self._label = label
        self._appears_at = time.monotonic() + delay
        self._bar: tqdm | None = None

    def report(self, done: int, total: int) -> None:
        if self._bar is None:
            if time.monotonic() < self._appears_at:
                return
            layout = "{desc}: {percentage:3.0f}% of this stage |{bar}| {elapsed}"
            self._bar = progress_bar(desc=self._label, total=total, leave=False, miniters=0, bar_format=layout)
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _release_futures(interruption: KeyboardInterrupt) -> None:
    """Make a Dask cluster drop the tasks and the data of an interrupted call.

    It does so once nothing refers to their futures. A notebook holds on to the last traceback, and through it to every
    variable of the call, so those are cleared. The futures of a design that the user still holds are left alone.
    """
    traceback.clear_frames(interruption.__traceback__)
    gc.collect()


@dataclass(frozen=True)
class RunOptions:
    """The keyword arguments `threads` and `progress`, which change no answer."""

    threads: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", whole_number("threads", self.threads, MOST_THREADS))
        if self.progress is not None:
            flag("progress", self.progress)

    @contextlib.contextmanager
    def workers(self, label: str) -> Iterator[Workers]:
        """The threads for one call, with a bar of this label if one is wanted."""
        bar = _StageBar(label, 0 if self.progress else _QUIET_SECONDS)
        shows_bar = interactive() if self.progress is None else self.progress
        if self.progress:
            bar.report(0, 1)
        try:
            with np.errstate(all="ignore"):  # results are checked; the host's error settings must not decide
                yield Workers(self.threads, bar.report if shows_bar else None)
        except TooManyLinks:
            raise InputError(
                f"The neighbours and their ties number over {MOST_LINKS:,}, which is the limit. "
                "Lower matches, variance_matches or k, or match on something with fewer ties."
            ) from None
        except KeyboardInterrupt as interruption:
            if "distributed" in sys.modules:
                _release_futures(interruption)
            raise
        finally:
            bar.close()
