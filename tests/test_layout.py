"""The rules of docs/architecture.md that import-linter cannot see."""

import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [path for top in ("fastmatch", "kernels") for path in (ROOT / top).rglob("*.py")]


def test_no_folder_has_over_fourteen_files():
    assert max(Counter(path.parent for path in SOURCES if path.stem != "__init__").values()) <= 14


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in (ROOT / "fastmatch").rglob("*.py") if path.stem != "__init__")
    assert [name for name, times in names.items() if times > 1] == []


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES}
    assert {name.removeprefix("fastmatch_") for name in listed} == folders
