"""Compiling with stock Numba, through `numba.njit` and its own cache. This is the reference for what a kernel means.

Left to itself, Numba's cache would run stale code after an edit to a helper, run whatever a damaged file holds, and
refuse to start in a read-only install. So each kernel gets a cache folder of its own, named as `cache.py` describes,
with a checksum of what Numba wrote there. Numba sees the folder only after the checksum has been verified.
"""

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from fastmatch_kernels.cache import CacheEntry, cache_folder, searched_folders
from fastmatch_kernels.signatures import argument_types

# What `numba.njit` returns, which is called as the function would be. Only some versions of Numba give it a type.
Dispatcher = Any

# Under NumPy's error model, a division by zero gives infinity or NaN and needs no branch.
KERNEL_OPTIONS = {"nogil": True, "error_model": "numpy"}
# A helper is inlined, so that its vectors stay in registers. Neither Python nor C calls it, so it needs no wrappers.
_HELPER_OPTIONS = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_SUFFIX = ".numba"
_CHECKSUM = "checksum"


def compile_helper(function: FunctionType) -> Dispatcher:
    """Compile a function for kernels to call. It needs no cache, since a cached kernel holds its helpers."""
    return numba.njit(argument_types(function), **_HELPER_OPTIONS)(function)


def compile_kernel(function: FunctionType, entry: CacheEntry, announce: Callable[[], None]) -> Dispatcher:
    """Compile a kernel, after calling `announce`, or read it from the cache."""
    name = entry.name(_SUFFIX)
    # Unoptimised code keeps the addresses of its helpers, so Numba would only warn that it cannot be cached.
    if name is not None and numba.config.OPT != 0:
        with contextlib.suppress(_CacheError):
            return _compile_with_cache(function, entry, name, announce)
    announce()
    return numba.njit(argument_types(function), **KERNEL_OPTIONS)(function)


class _CacheError(Exception):
    """The kernel has to do without the cache."""


def _compile_with_cache(
    function: FunctionType, entry: CacheEntry, name: str, announce: Callable[[], None]
) -> Dispatcher:
    """Let Numba work in a private copy of the kernel's folder, and publish the copy if Numba has written to it.

    Thus no process sees another's half-written files, and a read-only cache serves too, which Numba would pass over.
    """
    stored_files = _read_verified(name)
    if not stored_files:
        announce()
    with _scratch_folder() as scratch:
        try:
            _write_files(scratch, stored_files)
            dispatcher = _dispatcher_caching_in(scratch, function)
            dispatcher.compile(argument_types(function))
            files = _read_files(scratch)
        except OSError as error:  # the disk is full
            raise _CacheError from error
    dispatcher.disable_compile()
    entry.is_stored = bool(files) and (files == stored_files or _publish(files, entry, name))
    return dispatcher


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
    """A folder that lasts for one compile: inside the cache if that is writable, or else among the temporary files."""
    try:
        folder = tempfile.mkdtemp(suffix=".draft", dir=cache_folder())
    except OSError as error:
        raise _CacheError from error
    try:
        yield Path(folder).absolute()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _dispatcher_caching_in(folder: Path, function: FunctionType) -> Dispatcher:
    """Numba picks a function's cache folder when it is decorated, so the host's setting is changed only for so long."""
    hosts_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.njit(cache=True, **KERNEL_OPTIONS)(function)
    except RuntimeError as error:  # Numba found no folder that it can write to
        raise _CacheError from error
    finally:
        numba.config.CACHE_DIR = hosts_folder
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):  # any other folder may hold stale code
        raise _CacheError
    return dispatcher


def _read_verified(name: str) -> dict[Path, bytes]:
    """Numba's files from the first cache folder in which they are whole. There are none if all are damaged."""
    for folder in searched_folders():
        with contextlib.suppress(OSError):
            files = _read_files(folder / name)
            recorded_checksum = files.pop(Path(_CHECKSUM), None)
            if recorded_checksum == _checksum(files):
                return files
    return {}


def _publish(files: dict[Path, bytes], entry: CacheEntry, name: str) -> bool:
    """Make these the kernel's files in the cache, and say whether they are there."""
    folder = cache_folder()
    if folder is None:
        return False
    try:
        with _scratch_folder() as draft:
            _write_files(draft / name, files | {Path(_CHECKSUM): _checksum(files)})
            shutil.rmtree(Path(folder, name), ignore_errors=True)
            (draft / name).rename(Path(folder, name))
    except (OSError, _CacheError):
        return bool(_read_verified(name))  # another process may have come first
    entry.remove_outdated(Path(folder))
    return True


def _checksum(files: dict[Path, bytes]) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(files):
        digest.update(bytes(path) + files[path])
    return digest.hexdigest().encode()


def _read_files(folder: Path) -> dict[Path, bytes]:
    """The content of each file under a folder, by its path within it."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _write_files(folder: Path, files: dict[Path, bytes]) -> None:
    for path, content in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)
