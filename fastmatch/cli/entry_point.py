"""Chooses the subcommand, runs it, and turns the way that it ends into an exit status."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from fastmatch._version import __version__
from fastmatch.cli import console
from fastmatch.errors import InputError

_DONE = 0
_REFUSED = 2  # as argparse exits on a bad flag
# Shells report a program that a signal ended as 128 plus the signal's number.
_INTERRUPTED = 130  # SIGINT
_PIPE_CLOSED = 141  # SIGPIPE

# Each is a module of this package, with the functions `add_arguments` and `run`.
_SUBCOMMANDS = {
    "estimate": "estimate the effects of a treatment from a data file",
    "simulate": "run the simulation study",
    "compile": "fill the kernel cache, for images and clusters",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, on the process's own arguments unless others are given, and return its exit status."""
    console.tolerate_any_encoding()
    try:
        with console.interruptible(), console.warnings_as_lines():
            arguments = _parse(list(sys.argv[1:] if argv is None else argv))
            _check_compiler()
            arguments.run(arguments)
            console.flush()
    except InputError as error:
        console.tell(f"error: {error}")
        return _REFUSED
    except MemoryError:
        console.tell("error: Out of memory. Use fewer columns, or a folder of Parquet files, which is read in parts.")
        return _REFUSED
    except BrokenPipeError:
        console.discard_output()
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        console.tell("interrupted")
        if argv is None:  # a program that passes its own arguments goes on after the command, so it must not be ended
            console.exit_soon(_INTERRUPTED)
        return _INTERRUPTED
    return _DONE


def _check_compiler() -> None:
    """Refuse an unknown FASTMATCH_COMPILER now. It would otherwise fail in the middle of an import, or in a worker."""
    if not os.environ.get("FASTMATCH_COMPILER"):
        return  # Numba need not be loaded yet
    from fastmatch_kernels import settings

    try:
        settings.requested_compiler()
    except settings.UnknownCompilerError as error:
        raise InputError(str(error)) from None


def _parse(words: list[str]) -> argparse.Namespace:
    """The flags, together with `run`, the subcommand's function, and `command_line`, the words that repeat the call."""
    parser = argparse.ArgumentParser(
        prog="fastmatch", description="Causal effects of many treatments, by matching.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"fastmatch {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _SUBCOMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        if name in words:  # the other subcommands need not be imported
            module = importlib.import_module(f"fastmatch.cli.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run, command_line=["fastmatch", *words])
    return parser.parse_args(words)
