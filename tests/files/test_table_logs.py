"""Rows that a folder's log has deleted, or never committed, are not read as data."""

import json

import pandas as pd
import pytest

import fastmatch as fm

pytestmark = pytest.mark.filterwarnings("error::fastmatch.FastmatchWarning")


def write(root, files):
    """A number stands for a Parquet file with that one value."""
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        is_part = isinstance(content, int)
        (root / name).write_bytes(pd.DataFrame({"x": [content]}).to_parquet() if is_part else content.encode())
    return root


@pytest.mark.parametrize(
    ("log", "partition", "kind"),
    [
        ("_delta_log/0.json", "year=2020/month=1", "Delta Lake"),
        ("metadata/v1.metadata.json", "data", "Iceberg"),
        ("metadata/v1.metadata.json.gz", "data/year=2020", "Iceberg"),
        (".hoodie/hoodie.properties", "2020/01", "Hudi"),
    ],
)
def test_a_partition_is_refused_like_its_table(tmp_path, monkeypatch, log, partition, kind):
    folder = write(tmp_path / "table", {log: "{}", f"{partition}/a.parquet": 1}) / partition
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "link").symlink_to(folder)
    monkeypatch.chdir(folder)
    for path in (folder, ".", tmp_path / "links" / "link", tmp_path / "links"):
        with pytest.raises(fm.InputError, match=f"{kind} table in .*table, whose files include rows that were deleted"):
            fm.read_table(path)
    with pytest.warns(fm.FastmatchWarning, match=f"part of an? {kind} table"):
        assert len(fm.read_table("a.parquet")) == 1


def test_a_neighbour_of_a_table_is_read(tmp_path):
    write(tmp_path, {"table/_delta_log/0.json": "{}", "metadata/a.metadata.json": "{}", "export/a.parquet": 1})
    assert len(fm.read_table(tmp_path / "export")) == 1


def part(job, task=0):
    return f"part-0000{task}-tid-{job}-abc-c000.snappy.parquet"


def commit(added, removed=()):
    return json.dumps({"added": added, "removed": removed})


@pytest.mark.parametrize("partition", ["", "year=2020"])
@pytest.mark.parametrize(
    "files",
    [
        {"_started_1": "", part(1): 1, "_committed_2": commit([part(2)])},
        {"_started_1": "", part(1): "cut short"},
        {"_committed_1": commit([part(1)]), part(1): 1, "_committed_2": commit([part(2)], [part(1)])},
        {"_started_2": "", part(2, task=1): 1, "_committed_2": commit([part(2)])},
    ],
    ids=["failed job", "running job", "overwritten", "repeated task"],
)
def test_only_committed_files_are_read(tmp_path, partition, files):
    write(tmp_path / partition, {part(2): 2, **files})
    with pytest.warns(fm.FastmatchWarning, match="did not finish. They were left out: .*part-0000"):
        assert fm.read_table(tmp_path)["x"].tolist() == [2]


def test_finished_jobs_draw_no_warning(tmp_path):
    write(tmp_path, {part(1): 1, part(2): 2, "_started_2": "", "_committed_2": commit([part(2)])})
    assert fm.read_table(tmp_path)["x"].tolist() == [1, 2]


@pytest.mark.parametrize("folder", ["", "day=1"])
def test_a_streams_log_is_followed(tmp_path, folder):
    log = 'v1\n{"path": "s3://bucket/table/day=1/a.parquet", "action": "add"}'
    write(tmp_path, {"_spark_metadata/0": log, "day=1/a.parquet": 1, "day=1/b.parquet": 2})
    with pytest.warns(fm.FastmatchWarning, match="left out: .*b.parquet"):
        assert fm.read_table(tmp_path / folder)["x"].tolist() == [1]


@pytest.mark.parametrize(("mark", "cause"), [("_started_1", "has finished"), ("_committed_1", "unfinished or damaged")])
def test_an_unfinished_folder_is_refused(tmp_path, mark, cause):
    with pytest.raises(fm.InputError, match=cause):
        fm.read_table(write(tmp_path, {mark: "", part(1): 1}))
