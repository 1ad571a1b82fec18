"""Runs the code in the README, the docs and the examples.

A block is left out if the line above it is an HTML comment that says "not run" or "skip".
"""

import argparse
import ast
import importlib
import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import fastmatch as fm
from cohorts import REFERENCE
from fastmatch import limits
from fastmatch.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = {"tutorial.md", "command.md"}  # elsewhere, commands are long studies or need the reader's own files
BLOCK = re.compile(r"^(?: *(<!--[^\n]*-->)\n+)? *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
STARTS_PROCESSES = re.compile(r"ProcessPool|multiprocessing|distributed|joblib|n_jobs")


def blocks(page, *languages):
    return [
        textwrap.dedent(code)
        for comment, language, code in BLOCK.findall(page.read_text(encoding="utf-8"))
        if language in languages and not re.search("not run|skip", comment, re.IGNORECASE)
    ]


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines() if page.name in MANUAL else []
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("fastmatch ")]


def safe_to_import(code):
    """New processes import the script again. They need its imports, definitions and constants, and must do no more."""
    definitions = ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef
    parts = []
    for statement in ast.parse(code).body:
        constant = isinstance(statement, ast.Assign) and not any(
            isinstance(node, ast.Name | ast.Call) for node in ast.walk(statement.value)
        )
        guarded = ast.If(ast.parse("__name__ == '__main__'", mode="eval").body, [statement], [])
        parts.append(ast.unparse(statement if constant or isinstance(statement, definitions) else guarded))
    return "\n".join(parts)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    from matplotlib import pyplot

    (tmp_path / "tests" / "reference").mkdir(parents=True)
    shutil.copy(REFERENCE / "trial.csv", tmp_path / "tests" / "reference")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name)
def test_page_runs(page, capsys):
    code, script = "\n".join(blocks(page, "python")), Path("page.py")
    if STARTS_PROCESSES.search(code):
        script.write_text(safe_to_import(code), encoding="utf-8")
        run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=900)
        assert run.returncode == 0, run.stderr
    else:
        script.write_text(code, encoding="utf-8")
        runpy.run_path(str(script), run_name="__main__")
    for words in commands(page):
        assert main(words) == 0, capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("nhefs.py", ["1,566 units", "continued (779), cut down (384), quit (403)", "Table 1", "Interaction"]),
        ("application.py", ["1,629 smokers", "== B-N ==", "== BC-N ==", "== IPW ==", "== DR ==", "20 imputations"]),
    ],
)
def test_example_runs(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    shown = capsys.readouterr().out
    assert [part for part in [*expected, "Global test"] if part not in shown] == []


def test_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: fastmatch\.(\w+)$", text, re.MULTILINE)) == set(fm.__all__) - {"__version__"}
    described = (fm.match, fm.weight, fm.Matching.estimate, fm.simulate, fm.impute, fm.read_table, fm.pool)
    options = set(re.findall(r"^    (\w+): ", "\n".join(map(inspect.getdoc, described)), re.MULTILINE))
    assert {name for own in (*described, fm.estimate) for name in inspect.signature(own).parameters} - options == {
        "self"
    }
    sizes = {name: size for name, size in vars(limits).items() if name.startswith("MOST_")}
    assert [name for name, size in sizes.items() if f"| {size:,} |" not in text] == []


@pytest.mark.parametrize("subcommand", ["estimate", "simulate"])
def test_manual_names_every_flag(subcommand):
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"fastmatch.cli.{subcommand}").add_arguments(parser)
    section = (
        (ROOT / "docs" / "command.md").read_text(encoding="utf-8").split(f"\n## {subcommand}")[1].split("\n## ")[0]
    )
    flags = {flag for action in parser._actions for flag in action.option_strings}
    assert flags - set(re.findall(r"--[a-z-]+", section)) == set()
