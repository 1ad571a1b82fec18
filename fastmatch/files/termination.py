"""Removing temporary files when the process is told to end.

Ctrl-C raises an exception, so `finally` blocks clean up after it. SIGTERM, which job schedulers send, and SIGHUP, which
a closed terminal sends, end Python on the spot. They are therefore caught, but only while there is something to remove:
a handler must wait for compiled code to return, and at all other times the process should end at once.
"""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import FrameType

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SIGNAL_STATUS = 128  # shells report a process that a signal ended as this plus the signal's number

_clean_ups: list[Callable[[], None]] = []  # of the blocks that are open, the innermost last


@contextlib.contextmanager
def on_termination(clean_up: Callable[[], None]) -> Iterator[None]:
    """Call `clean_up` if a signal is about to end the process within the block. The signal then ends it as usual.

    A signal that the host program handles or ignores is left to it. Only the main thread can set a handler.
    """
    signals_taken = []
    if threading.current_thread() is threading.main_thread():
        signals_taken = [number for number in _ENDING_SIGNALS if signal.getsignal(number) is signal.SIG_DFL]
    _clean_ups.append(clean_up)
    try:
        for number in signals_taken:
            signal.signal(number, _clean_up_and_end)
        yield
    finally:
        for number in signals_taken:
            if signal.getsignal(number) is _clean_up_and_end:
                signal.signal(number, signal.SIG_DFL)
        _clean_ups.remove(clean_up)


@contextlib.contextmanager
def scratch_folder(parent: str | None = None) -> Iterator[Path]:
    """A private temporary folder, which is removed when the block ends or the process is told to."""
    folder = tempfile.mkdtemp(prefix="fastmatch-", dir=parent)
    remove = partial(shutil.rmtree, folder, ignore_errors=True)
    with on_termination(remove):
        try:
            yield Path(folder)
        finally:
            remove()


def _clean_up_and_end(signal_number: int, _frame: FrameType | None) -> None:
    for clean_up in reversed(_clean_ups):
        with contextlib.suppress(Exception):  # one failure must not keep the other files, or the process alive
            clean_up()
    signal.signal(signal_number, signal.SIG_DFL)
    signal.raise_signal(signal_number)
    os._exit(_SIGNAL_STATUS + signal_number)  # the first process of a container outlives a signal without a handler
