"""`fastmatch compile`."""

import argparse
import os

from fastmatch.cli import console
from fastmatch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Set NUMBA_CACHE_DIR to choose the folder, and keep it set when fastmatch runs."


def run(arguments: argparse.Namespace) -> None:
    import fastmatch_kernels
    from fastmatch_kernels import cache, jit

    folder = cache.cache_folder()
    if folder is None or not os.access(folder, os.W_OK):
        problem = "No folder for the kernel cache is writable" if folder is None else f"The cache {folder} is read-only"
        raise InputError(f"{problem}. Set NUMBA_CACHE_DIR to a folder that you can write to.")
    count = fastmatch_kernels.compile_all()
    if not count:
        raise InputError("Nothing was compiled, because NUMBA_DISABLE_JIT is set. Unset it.")
    if (stored := jit.stored_count()) < count:
        raise InputError(
            f"Only {stored} of {count} kernels could be cached in {folder}. "
            "Free some space there, or set NUMBA_CACHE_DIR to another folder."
        )
    console.show(f"{count} kernels are compiled and cached in {folder}")
