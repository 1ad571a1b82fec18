"""The pairs file, and the care taken with every output."""

import errno
import importlib.util
import os
from pathlib import Path

import pandas as pd
import pytest

import fastmatch as fm
from cohorts import REFERENCE, trial
from fastmatch_kernels import cache


def test_pairs_format_1(estimate):
    data = pd.DataFrame({"y": [1, None, 2, 3, 5, 8], "arm": ["=1+1"] * 3 + ["b"] * 3, "x": [1, 4, 7, 0, 2, 9]})
    flags = "--covariates x --reference =1+1 --method covariates --metric euclidean --correction none --missing drop"
    assert estimate(f"{flags} --pairs pairs.csv", data).status == 0
    written = Path("pairs.csv")
    expected = REFERENCE.parent / "fixtures" / "pairs-1.csv"
    assert written.read_text().splitlines()[0] == expected.read_text().splitlines()[0]
    pd.testing.assert_frame_equal(pd.read_csv(written), pd.read_csv(expected), check_dtype=False)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--pairs cohort.csv", "it is the input"),
        ("--report ./cohort.csv", "it is the input"),
        ("--report out --pairs out", "the same file"),
        ("--report absent/report.html", "no folder"),
    ],
)
def test_outputs_are_checked_before_the_file_is_read(estimate, flags, reason):
    assert reason in estimate(f"{flags} --outcome absent", trial()).refusal
    assert os.listdir() == ["cohort.csv"]
    assert len(pd.read_csv("cohort.csv")) == 450


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (OSError(28, "No space left"), 2)])
def test_failure_while_writing_leaves_the_old_files(estimate, monkeypatch, failure, status):
    def fail(table, stream, options):
        stream.write(b"partial")
        raise failure

    monkeypatch.setattr("pyarrow.csv.write_csv", fail)
    monkeypatch.setattr("fastmatch.reporting.page.render_report", lambda *_, **__: "new")
    Path("pairs.csv").write_text("old")
    assert estimate("--pairs pairs.csv --report report.html")[:2] == (status, "")
    assert os.listdir() == ["pairs.csv"]
    assert Path("pairs.csv").read_text() == "old"


def test_report_says_what_to_install(estimate, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "jinja2" else find(name, *rest)
    )
    assert "pip install jinja2" in estimate("--report report.html", "absent.csv").refusal


def test_compile_names_the_cache(command, monkeypatch, tmp_path):
    monkeypatch.setattr("fastmatch_kernels.compile_all", lambda: 42)
    monkeypatch.setattr("fastmatch_kernels.jit.stored_count", lambda: 42)
    assert command("compile") == (0, f"42 kernels are compiled and cached in {cache.cache_folder()}\n", "")
    for folder in (None, str(tmp_path / "unwritable")):
        monkeypatch.setattr(cache, "cache_folder", lambda folder=folder: folder)
        assert "NUMBA_CACHE_DIR" in command("compile").refusal


def test_version_and_no_subcommand(command):
    assert command("--version") == (0, f"fastmatch {fm.__version__}\n", "")
    assert "COMMAND" in command().refusal


@pytest.mark.parametrize("flags", ["--matched mine.csv", "--matched mine.parquet", "--pairs mine.csv.gz"])
def test_a_full_disk_is_reported_with_the_users_file(estimate, monkeypatch, flags):
    def fail(path, *_):
        raise OSError(errno.ENOSPC, f"Error writing to {path}")

    monkeypatch.setattr("pyarrow.output_stream", fail)
    monkeypatch.setattr("pyarrow.parquet.ParquetWriter", fail)
    assert f"Cannot write {flags.split()[1]}: {os.strerror(errno.ENOSPC)}." in estimate(flags).refusal
    assert os.listdir() == []
