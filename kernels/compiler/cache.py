"""The shortcut's disk cache. A kernel is one file: a checksum, and then Numba's pickle of the compiled code.

The file is named as `fastmatch_kernels.cache` describes. It is written under another name and then renamed, so any
number of processes can fill the cache at once.
"""

import contextlib
import hashlib
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path

from numba.core import caching, serialize
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult

from fastmatch_kernels.cache import CacheEntry, cache_folder, searched_folders

_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Stands in for the cache of a Numba dispatcher. A kernel has only one signature, so that plays no part."""

    def __init__(self, entry: CacheEntry, on_miss: Callable[[], None]) -> None:
        self._entry = entry
        self._file_name = entry.name(_SUFFIX)
        self._on_miss = on_miss

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        """The kernel from the first folder in which its file is whole, or None.

        Numba's own cache begins with `context.refresh()`, which imports all that Numba can compile. Finished code
        needs none of that, and a new process answers sooner without it.
        """
        if self._file_name is not None:
            for folder in searched_folders():
                with contextlib.suppress(Exception):  # a missing or damaged file only costs a compile
                    content = (folder / self._file_name).read_bytes()
                    pickled = content[_CHECKSUM_BYTES:]
                    if hashlib.sha256(pickled).digest() == content[:_CHECKSUM_BYTES]:
                        compiled = CompileResult._rebuild(context, *pickle.loads(pickled))
                        self._entry.is_stored = True
                        return compiled
        self._on_miss()
        return None

    def save_overload(self, signature: object, compiled: CompileResult) -> None:
        """Write the kernel to the cache if that can be done. If not, it still serves this process."""
        folder = cache_folder()
        if folder is None or self._file_name is None:
            return
        if compiled.library.has_dynamic_globals:  # such code holds addresses of this process
            return
        pickled = serialize.dumps(compiled._reduce())
        draft = Path(folder, f"{uuid.uuid4().hex}.draft")
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
                draft.replace(Path(folder, self._file_name))
            finally:
                draft.unlink(missing_ok=True)
            self._entry.is_stored = True
            self._entry.remove_outdated(Path(folder))
