"""Outputs never replace an input, are written whole or not at all, and hold no formula."""

import csv
import gzip
import os

import numpy as np
import pandas as pd
import pytest

from fastmatch.errors import InputError
from fastmatch.files.write import check_outputs, replacing, write_csv


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "one.csv").write_text("part")
    (tmp_path / "in.csv").write_text("input")
    os.symlink("in.csv", "soft.csv")
    os.symlink("parts", "alias")
    os.link("in.csv", "hard.csv")
    os.link("parts/one.csv", "part.csv")
    return tmp_path


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["parts/../in.csv"], "is the input"),
        (["soft.csv"], "is the input"),
        (["hard.csv"], "is the input"),
        (["parts/new.csv"], "input folder"),
        (["alias/new.csv"], "input folder"),
        (["part.csv"], "input folder"),
        (["out.csv", "./out.csv"], "same file"),
        (["."], "is a folder"),
        (["new/"], "is a folder"),
        (["absent/out.csv"], "no folder"),
    ],
)
def test_outputs_refused(outputs, message, tree):
    with pytest.raises(InputError, match=message):
        check_outputs(outputs, ["in.csv", "parts"])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_replaced(tree):
    os.mkfifo("pipe")
    with pytest.raises(InputError, match="pipe"):
        check_outputs(["pipe"], [])


def test_checking_creates_nothing(tree):
    before = sorted(tree.iterdir())
    check_outputs(["out.csv", None, "parts.csv"], ["in.csv", "parts", None])
    assert sorted(tree.iterdir()) == before


@pytest.mark.parametrize(("failure", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, InputError)])
def test_a_failed_write_leaves_the_old_file(failure, raised, saved):
    path = saved("old")
    with pytest.raises(raised), replacing(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_replacing_keeps_links_and_permissions(tree):
    (tree / "in.csv").chmod(0o600)
    mode = (tree / "in.csv").stat().st_mode
    with replacing("soft.csv") as temporary:
        temporary.write_text("new")
        assert (tree / "in.csv").read_text() == "input"
    assert (tree / "soft.csv").is_symlink()
    assert ((tree / "in.csv").read_text(), (tree / "in.csv").stat().st_mode) == ("new", mode)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_never_a_formula(dtype, tmp_path):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tx", "a\r=1", "-1.5", "a=b", None]
    frame = pd.DataFrame({"=arm": pd.Series(labels, dtype=dtype), "y": -np.arange(1, 11) / 3})
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=arm", "y"]
    assert [row[0] for row in rows] == [*("'" + label for label in labels[:6]), *labels[6:9], ""]
    assert [float(row[1]) for row in rows] == frame["y"].tolist()


def test_a_gz_name_is_compressed(tmp_path):
    write_csv(pd.DataFrame({"x": [-1]}), tmp_path / "out.csv.gz")
    assert gzip.decompress((tmp_path / "out.csv.gz").read_bytes()) == b'"x"\n-1\n'


def test_a_table_in_parts_with_nested_cells(tmp_path):
    write_csv(iter([pd.DataFrame({"x": [[1], None]}), pd.DataFrame({"x": [{"a": 1}]})]), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == ['"x"', '"[1]"', "", "\"{'a': 1}\""]
