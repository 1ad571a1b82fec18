"""The disk cache of compiled kernels.

Numba's own keeps an index beside numbered files, which two processes can leave out of step, and it runs whatever a
damaged file holds. Here a kernel is one checksummed file, whose name covers all that the code depends on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize

_PACKAGE = Path(__file__).parent
_IMPORTED = re.compile(rb"^from fastmatch_kernels([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError:
        return b""


# An upgrade can replace the files under a running process, whose code is still what it imported.
_SOURCES_AT_IMPORT = {file: _read(file) for file in _PACKAGE.rglob("*.py")}


def _source_stamp(source: Path, read: Callable[[Path], bytes]) -> str:
    """Covers the modules that this one imports too, since their helpers and constants are inlined."""
    files, digest = [source], hashlib.sha256()
    for file in files:
        text = read(file)
        digest.update(text)
        for module, names in _IMPORTED.findall(text):
            path = _PACKAGE.joinpath(*module.decode().split("."))
            named = [path.with_suffix(".py")]
            if path / "__init__.py" in _SOURCES_AT_IMPORT:
                named = [path / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
            files += [each for each in named if each not in files]
    return digest.hexdigest()[:16]


@functools.cache
def _imported_stamp(source: Path) -> str | None:
    """The stamp of a module being imported. None if it no longer belongs with those imported before it."""
    stamp = _source_stamp(source, lambda file: _SOURCES_AT_IMPORT.get(file, b""))
    return stamp if _SOURCES_AT_IMPORT.get(source) and stamp == _source_stamp(source, _read) else None


def _writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() if os.access(folder, os.W_OK) else False


@functools.cache
def _folders() -> list[Path]:
    """Where kernels are looked for. A read-only image can still use what it was built with."""
    subfolder = "fastmatch-" + hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:16]
    chosen = [Path(numba.config.CACHE_DIR, subfolder).absolute()] if numba.config.CACHE_DIR else []
    if chosen and _writable(chosen[0]):
        return chosen
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return [*chosen, _PACKAGE / "__pycache__", *([Path(user, subfolder)] if os.path.isabs(user) else [])]


def cache_folder() -> str | None:
    """Where new kernels are written, if anywhere."""
    return next((str(folder) for folder in _folders() if _writable(folder)), None)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's file. Make it while the kernel's module is being imported."""

    def __init__(self, function: Any, on_miss: Callable[[], None]) -> None:
        self._source, self._on_miss = Path(function.__code__.co_filename), on_miss
        self._kernel = f"{function.__module__.partition('.')[2]}.{function.__name__}"
        self._stamp = _imported_stamp(self._source)
        self.stored = False

    def _file_name(self, codegen: Any) -> str:
        config = numba.config
        build = (numba.__version__, sys.version, codegen.magic_tuple(), bool(config.BOUNDSCHECK), int(config.OPT))
        return f"{self._kernel}-{self._stamp}-{hashlib.sha256(repr(build).encode()).hexdigest()[:16]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # No `context.refresh()`: it imports all that Numba can compile, and finished code needs none of that.
        for folder in _folders():
            with contextlib.suppress(Exception):  # a missing or damaged file only costs a compile
                stored = (folder / self._file_name(context.codegen())).read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    result = compiler.CompileResult._rebuild(context, *pickle.loads(stored[32:]))
                    self.stored = True
                    return result
        self._on_miss()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder = cache_folder()
        if folder is None or result.library.has_dynamic_globals:  # such code holds this process's addresses
            return
        if self._stamp != _source_stamp(self._source, _read):  # the folder now serves another version
            return
        stored, draft = serialize.dumps(result._reduce()), Path(folder, f"{uuid.uuid4().hex}.draft")
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(stored).digest() + stored)
                draft.replace(Path(folder, self._file_name(result.codegen)))
            finally:
                draft.unlink(missing_ok=True)
            self.stored = True
            for file in Path(folder).glob(f"{self._kernel}-*.kernel"):
                if f"-{self._stamp}-" not in file.name:
                    file.unlink()
