"""`fastmatch compile` fills the cache of kernels, so that no later run has to compile."""

import argparse
import os

from fastmatch.cli import console
from fastmatch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The subcommand has no flags, so its help names the variables of the environment that steer it."""
    parser.epilog = (
        "Set NUMBA_CACHE_DIR to choose the folder, and keep it set when fastmatch runs. "
        "The same goes for FASTMATCH_COMPILER=numba, which compiles with stock Numba."
    )


def run(arguments: argparse.Namespace) -> None:
    """Compile every kernel, and fail unless all of them are then in the cache."""
    import fastmatch_kernels
    from fastmatch_kernels import cache, jit

    folder = cache.cache_folder()
    if folder is None or not os.access(folder, os.W_OK):
        problem = "No folder for the kernel cache is writable" if folder is None else f"The cache {folder} is read-only"
        raise InputError(f"{problem}. Set NUMBA_CACHE_DIR to a folder that you can write to.")
    kernel_count = fastmatch_kernels.compile_all()
    if kernel_count == 0:
        raise InputError("Nothing was compiled, because NUMBA_DISABLE_JIT is set. Unset it.")
    stored_count = jit.stored_count()
    if stored_count < kernel_count:
        if os.environ.get("NUMBA_OPT", "").strip() == "0":
            raise InputError("Numba cannot cache the kernels while NUMBA_OPT is 0. Unset it.")
        raise InputError(
            f"Only {stored_count} of {kernel_count} kernels could be cached in {folder}. "
            "Free some space there, or set NUMBA_CACHE_DIR to another folder."
        )
    console.show(f"{kernel_count} kernels are compiled and cached in {folder}")
