"""`fastmatch estimate`."""

import argparse

from fastmatch.cli import console
from fastmatch.cli.flags import add_arguments
from fastmatch.errors import InputError

__all__ = ["add_arguments", "run"]


def run(arguments: argparse.Namespace) -> None:
    from fastmatch.cli.job import answer

    early: list[str] = []
    try:
        text, warnings = answer(arguments, early)
    except InputError:
        _warn(early)  # a doubt about the file often explains the refusal
        raise
    if arguments.json:
        _warn(warnings)
    console.show(text)


def _warn(messages: list[str]) -> None:
    for message in dict.fromkeys(messages):
        console.tell(f"warning: {message}")
