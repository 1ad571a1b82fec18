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
_IMPORTED = re.compile(rb"^from fastmatch_kernels\.([\w.]+) import", re.MULTILINE)


@functools.cache
def _source_stamp(source: str) -> str:
    """Covers the modules that this one imports too, since their helpers and constants are inlined."""
    files, digest = [Path(source)], hashlib.sha256()
    for file in files:
        text = file.read_bytes()
        digest.update(text)
        files += sorted(
            {_PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in _IMPORTED.findall(text)} - set(files)
        )
    return digest.hexdigest()[:16]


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


class _Cache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, function: Any, on_miss: Callable[[], None]) -> None:
        self._source, self._on_miss = function.__code__.co_filename, on_miss
        self._kernel = f"{Path(self._source).stem}.{function.__name__}"

    def _file_name(self, codegen: Any) -> str:
        config = numba.config
        build = (numba.__version__, sys.version, codegen.magic_tuple(), bool(config.BOUNDSCHECK), int(config.OPT))
        return f"{self._kernel}-{_source_stamp(self._source)}-{hashlib.sha256(repr(build).encode()).hexdigest()[:16]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in _folders():
            with contextlib.suppress(Exception):  # a missing or damaged file only costs a compile
                stored = (folder / f"{self._file_name(context.codegen())}.kernel").read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        self._on_miss()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder = cache_folder()
        if folder is None or result.library.has_dynamic_globals:  # such code holds this process's addresses
            return
        stored, draft = serialize.dumps(result._reduce()), Path(folder, f"{uuid.uuid4().hex}.draft")
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(stored).digest() + stored)
                draft.replace(Path(folder, f"{self._file_name(result.codegen)}.kernel"))
            finally:
                draft.unlink(missing_ok=True)
            for file in Path(folder).glob(f"{self._kernel}-*.kernel"):
                if _source_stamp(self._source) not in file.name:
                    file.unlink()


def attach_cache(dispatcher: Any, on_miss: Callable[[], None]) -> None:
    dispatcher._cache = _Cache(dispatcher.py_func, on_miss)
