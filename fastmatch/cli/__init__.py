"""The `fastmatch` command, which turns flags into calls of the public interface.

`entry_point` chooses the subcommand: `estimate`, `simulate` or `compile`. To follow the first, start at
`estimate_steps`. Nothing heavy is imported until a subcommand runs, so that --help is quick.
"""

from fastmatch.cli.entry_point import main

__all__ = ["main"]
