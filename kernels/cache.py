"""Where compiled kernels are kept, and under what names. Both compilers follow these rules.

A kernel's machine code holds the helpers and constants of other files, and Numba's cache does not notice when those
change. So each entry of the cache is named after all that its code depends on, and stale code is never looked for:

    <module>.<kernel>-<source stamp>-<build stamp>.<suffix of the compiler>

The source stamp is a hash of the kernel's module and of all that it imports from this package. The build stamp is a
hash of the versions of Python and Numba, the processor, and Numba's settings.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType

import llvmlite
import numba
from llvmlite import binding

from fastmatch_kernels.settings import code_settings

_PACKAGE = Path(__file__).parent
# The one way in which the package's modules import one another. It gives the dotted path and the imported names.
_IMPORT_STATEMENT = re.compile(rb"^from fastmatch_kernels([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _read_now(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError:
        return b""


# An upgrade can replace the files under a running process, whose code is still what it imported.
_SOURCES_AT_IMPORT = {file: _read_now(file) for file in _PACKAGE.rglob("*.py")}
_SHORTCUT_SOURCES = sorted(file for file in _SOURCES_AT_IMPORT if file.parent == _PACKAGE / "compiler")


def _read_as_imported(file: Path) -> bytes:
    return _SOURCES_AT_IMPORT.get(file, b"")


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@functools.cache
def _imported_files(source_text: bytes) -> list[Path]:
    """The files of this package that a module imports directly."""
    files = []
    for dotted_path, names in _IMPORT_STATEMENT.findall(source_text):
        path = _PACKAGE.joinpath(*dotted_path.decode().split("."))
        if path / "__init__.py" in _SOURCES_AT_IMPORT:
            files.append(path / "__init__.py")
            files += [path / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            files.append(path.with_suffix(".py"))
    return files


def _source_stamp(source: Path, read: Callable[[Path], bytes]) -> str:
    """A hash of a module, of the shortcut, and of all that they import from this package, at any remove."""
    files = [source, *_SHORTCUT_SOURCES]
    texts = []
    for file in files:  # the list grows as it is read
        texts.append(read(file))
        files += [imported for imported in _imported_files(texts[-1]) if imported not in files]
    return _short_hash(b"".join(texts))


@functools.cache
def _stamp_at_import(source: Path) -> str | None:
    """The source stamp of a module that is being imported.

    It is None if the module is no file of the package, or if the files have changed since the package was first
    imported. The process may then hold a mixture of two versions, which no stamp describes.
    """
    if not _read_as_imported(source):
        return None
    stamp = _source_stamp(source, _read_as_imported)
    return stamp if stamp == _source_stamp(source, _read_now) else None


def _build_stamp() -> str:
    versions = (sys.version, numba.__version__, llvmlite.__version__)
    return _short_hash(repr((versions, _processor(numba.config.CPU_NAME), code_settings())).encode())


@functools.cache
def _processor(chosen_name: str | None) -> tuple[str, ...]:
    """The processor that Numba compiles for. Code for a "generic" one runs on any of its architecture."""
    architecture = binding.get_process_triple()
    if chosen_name == "generic":
        return (architecture,)
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return architecture, chosen_name or binding.get_host_cpu_name(), features


def _is_writable(folder: Path) -> bool:
    """Whether files can be written to the folder, which is made if it is missing.

    The only sure test is to write one: on Windows, and on some network drives, `os.access` passes every folder. Nor
    will `tempfile` do, since on Windows it answers a refusal by trying other names, almost without end.
    """
    trial = folder / f"trial-{os.urandom(8).hex()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError:
        return False
    return True


@functools.cache
def searched_folders() -> list[Path]:
    """Where kernels are looked for, in order. A read-only image can still use what it was built with."""
    subfolder = f"fastmatch-{_short_hash(os.fsencode(_PACKAGE))}"  # installs share a folder without evicting each other
    folders = []
    if numba.config.CACHE_DIR:
        folders.append(Path(numba.config.CACHE_DIR, subfolder).absolute())
        if _is_writable(folders[0]):
            return folders
    folders.append(_PACKAGE / "__pycache__")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    if os.path.isabs(user_cache):  # "~" stays as it is for a user with no home
        folders.append(Path(user_cache, subfolder))
    return folders


def cache_folder() -> str | None:
    """Where new kernels are written, if anywhere."""
    return next((str(folder) for folder in searched_folders() if _is_writable(folder)), None)


class CacheEntry:
    """One kernel's place in the cache. Make it while the kernel's module is being imported.

    Attributes:
        is_stored: Whether this process has read the kernel from the cache or written it there. The compilers set it.
    """

    def __init__(self, function: FunctionType) -> None:
        self._source = Path(function.__code__.co_filename)
        self._kernel = f"{function.__module__.partition('.')[2]}.{function.__name__}"
        self._stamp = _stamp_at_import(self._source)
        self.is_stored = False

    def name(self, suffix: str) -> str | None:
        """The name of the entry within a folder of the cache, or None if the kernel must not be cached."""
        if self._stamp is None:
            return None
        return f"{self._kernel}-{self._stamp}-{_build_stamp()}{suffix}"

    def remove_outdated(self, folder: Path) -> None:
        """Delete what other versions of the kernel's source left in the folder."""
        if self._stamp != _source_stamp(self._source, _read_now):  # this process is the outdated one
            return
        for path in folder.glob(f"{self._kernel}-*"):
            if f"-{self._stamp}-" in path.name:
                continue
            with contextlib.suppress(OSError):  # another process may be at the same work
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink()
