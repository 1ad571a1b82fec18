"""The command's dealings with the terminal: its encoding, its pipes, its warnings and Ctrl-C.

Results go to standard output, and everything else to standard error.
"""

import contextlib
import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import TextIO

from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import FastmatchWarning, InputError

# The wait before a swallowed Ctrl-C is sent again. It lets the code that swallowed it end, and is too short to notice.
_RESEND_SECONDS = 0.05
# The time that an ordinary exit gets after Ctrl-C. More would let more clean-up finish, but keep the user waiting.
_EXIT_SECONDS = 0.7


def tolerate_any_encoding() -> None:
    """Print a character that the terminal lacks as an escape, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    """Print a result."""
    with _refusing_failed_writes():
        print(text, flush=True)


def flush() -> None:
    """Write out what is still buffered, while a failure can yet become an exit status."""
    with _refusing_failed_writes():
        print(end="", flush=True)


def tell(message: str) -> None:
    """Print a remark on standard error, if that is open."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"fastmatch: {message}", file=sys.stderr, flush=True)


def discard_output() -> None:
    """Send standard output nowhere after a write has failed. Python flushes it as it exits, which would fail again."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def exit_soon(status: int) -> None:
    """End the process shortly, unless it has ended by then. An ordinary exit waits for every thread still at work."""
    deadline = threading.Timer(_EXIT_SECONDS, os._exit, [status])
    deadline.daemon = True
    deadline.start()


@contextlib.contextmanager
def _refusing_failed_writes() -> Iterator[None]:
    """Turn a failure such as a full disk into a refusal. A closed pipe is no fault, and has its own exit status."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        discard_output()
        raise InputError(f"Cannot write to standard output: {error.strerror or error}.") from error


@contextlib.contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show each warning once, without the line of source code that Python would add."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *_source: object, **_named_source: object) -> None:
        text = str(message)
        if text not in shown:
            shown.add(text)
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FastmatchWarning)
        warnings.showwarning = show_once
        yield


@contextlib.contextmanager
def held_warnings(held: list[Diagnostic]) -> Iterator[None]:
    """Gather this library's warnings in `held`, with their codes, instead of showing them. Others are shown."""
    with warnings.catch_warnings():
        show_as_usual = warnings.showwarning

        def hold(
            message: Warning | str,
            category: type[Warning],
            filename: str,
            lineno: int,
            file: TextIO | None = None,
            line: str | None = None,
        ) -> None:
            if isinstance(message, FastmatchWarning):
                held.append(Diagnostic(message.code, str(message)))
            else:
                show_as_usual(message, category, filename, lineno, file, line)

        warnings.simplefilter("always", FastmatchWarning)
        warnings.showwarning = hold
        yield


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C end the block with KeyboardInterrupt, wherever it strikes.

    Python raises that in whatever code is running, which can go wrong in two ways. An import may catch it and raise
    another error; so once Ctrl-C is pressed, any error counts as the interruption. And in a finalizer or a callback of
    the compiler, Python cannot raise at all and only reports the exception; so the signal is then sent again.

    Nothing is changed off the main thread, which alone gets signals, or in a background job, which ignores Ctrl-C.
    """
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        yield
        return
    pressed = threading.Event()
    usual_hook = sys.unraisablehook

    def interrupt(_signal_number: int, _frame: FrameType | None) -> None:
        pressed.set()
        logging.disable()  # Dask would log a traceback for every task that is cut short
        raise KeyboardInterrupt

    def resend_if_swallowed(failure: "sys.UnraisableHookArgs") -> None:
        if issubclass(failure.exc_type, KeyboardInterrupt):
            threading.Timer(_RESEND_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
        elif not pressed.is_set():
            usual_hook(failure)

    sys.unraisablehook = resend_if_swallowed
    usual_handler = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        if not pressed.is_set():
            raise
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        sys.unraisablehook = usual_hook
    if pressed.is_set():
        raise KeyboardInterrupt
