"""The kernels' cache passes over a folder that refuses files, whatever `os.access` says of it."""

import os
from pathlib import Path

from fastmatch_kernels import cache


def test_a_folder_that_only_seems_writable_is_passed_over(tmp_path, monkeypatch):
    locked, free = tmp_path / "locked", tmp_path / "free"
    real_touch = Path.touch

    def touch(path, **options):
        if path.parent == locked:
            raise PermissionError(path)
        real_touch(path, **options)

    monkeypatch.setattr(Path, "touch", touch)  # Permissions would not stop a test that runs as root.
    monkeypatch.setattr(os, "access", lambda *_: True)
    monkeypatch.setattr(cache, "searched_folders", lambda: [locked, free])
    assert cache.cache_folder() == str(free)
    assert not list(free.iterdir())
