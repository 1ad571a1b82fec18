"""The rules of docs/architecture.md that import-linter cannot see."""

from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [path for top in ("fastmatch", "kernels") for path in (ROOT / top).rglob("*.py")]


def test_the_package_has_at_most_twelve_folders():
    assert len(list((ROOT / "fastmatch").glob("*/__init__.py"))) <= 12


def test_every_folder_is_a_package_and_so_is_installed():
    assert [path for path in SOURCES if not path.with_name("__init__.py").exists()] == []
