"""A folder of Parquet files is the same table as one file."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmatch as fm

pytestmark = pytest.mark.filterwarnings("error::fastmatch.FastmatchWarning")
FRAME = pd.DataFrame({"x": np.arange(12.0), "k": np.arange(12) % 3, "word": ["yes", "no"] * 5 + ["maybe", None]})


def write(root, **files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content if isinstance(content, bytes) else content.to_parquet())
    return root


def assert_same_table(folder, frame):
    frame.to_parquet(one_file := folder.with_suffix(".whole"))
    from_folder = fm.read_table(folder).sort_values("x", ignore_index=True)
    pd.testing.assert_frame_equal(from_folder[list(frame)], fm.read_table(one_file))


@pytest.mark.parametrize("name", ["b.parquet.gzip", "000001_0", "b.PARQUET", "b.dat", "deep/er/b.pq"])
def test_a_part_is_known_by_its_contents(tmp_path, name):
    assert_same_table(write(tmp_path, **{"a.parquet": FRAME[:6], name: FRAME[6:], "empty.parquet": FRAME[:0]}), FRAME)


@pytest.mark.parametrize(
    "name", ["_temporary/0/b.parquet", ".staging/b.parquet", "k=1/.b.parquet", "_b.parquet", "b.parquet._COPYING_"]
)
def test_leftovers_are_no_rows(tmp_path, name):
    assert_same_table(write(tmp_path / "_in", **{"a.parquet": FRAME, name: FRAME, "_SUCCESS": b""}), FRAME)


def test_stale_metadata_and_links_change_nothing(tmp_path):
    write(tmp_path, **{"a.parquet": FRAME[:6], "b.parquet": FRAME[6:]})
    metadata = pq.read_metadata(tmp_path / "a.parquet")
    metadata.set_file_path("a.parquet")
    metadata.write_metadata_file(tmp_path / "_metadata")
    (tmp_path / "latest.parquet").symlink_to("b.parquet")
    (tmp_path / "loop").symlink_to(".")
    assert_same_table(tmp_path, FRAME)


@pytest.mark.parametrize(
    "values",
    [
        [0, 1, 10],
        [-1.5, 2.0, 1e-7],
        [1.0, None, 3.0],
        ["a/b", "é =", None],
        ["01", "1", "2"],
        ["1", "2", "3"],
        [True, False, True],
    ],
)
@pytest.mark.parametrize("key", ["k", "_k"])
def test_a_key_keeps_its_type(tmp_path, key, values):
    frame = FRAME.drop(columns="k").assign(**{key: values * 4})
    frame.to_parquet(tmp_path, partition_cols=[key])
    assert_same_table(tmp_path, frame)


def test_keys_without_metadata(tmp_path):
    parts = {
        f"k={key}/part-0": FRAME[FRAME.k == k].drop(columns="k")
        for k, key in enumerate([0, 1, "__HIVE_DEFAULT_PARTITION__"])
    }
    assert_same_table(write(tmp_path, **parts), FRAME.assign(k=FRAME.k.mask(FRAME.k == 2)))


def test_parts_may_differ_in_type_and_lack_columns(tmp_path):
    parts = {"a": FRAME[:6].astype({"x": "int8"}).assign(word=None), "b": FRAME[6:].drop(columns="k")}
    assert_same_table(write(tmp_path, **parts), FRAME.assign(k=FRAME.k[:6], word=[None] * 6 + list(FRAME.word[6:])))


@pytest.mark.parametrize("labels", [[3, 10, 20], ["z", "a", "m"], [0.5, 1.5, 2.5]])
def test_categories_stay_categories(tmp_path, labels):
    frame = FRAME.assign(k=pd.Categorical.from_codes(np.arange(12) // 4, labels))
    assert_same_table(write(tmp_path, a=frame[:5], b=frame[5:]), frame)
    assert fm.read_table(tmp_path).k.cat.categories.tolist() == labels
    pq.write_table(pa.table({"k": pa.array(frame.k)}), tmp_path / "a")
    assert fm.read_table(tmp_path / "a").k.cat.categories.tolist() == labels


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"b.parquet": b"cut short"}, "b.parquet does not open"),
        ({"part-1": b"cut short"}, "part-1 does not open"),
        ({"b": FRAME.to_parquet()[:-9]}, "b does not open"),
        ({"b": FRAME.astype({"k": str})}, "'k' has different types: int64 in a, .*string in b"),
        ({"_delta_log/0.json": b"{}"}, "Delta Lake"),
        ({"metadata/v1.metadata.json": b"{}"}, "Iceberg"),
    ],
)
def test_the_cause_is_named(tmp_path, files, cause):
    with pytest.raises(fm.InputError, match=cause):
        fm.read_table(write(tmp_path, a=FRAME, **files))


def test_other_files_are_named(tmp_path):
    with pytest.warns(fm.FastmatchWarning, match=r"left out: 'b.parquet', 'more.csv'"):
        assert len(fm.read_table(write(tmp_path, a=FRAME, **{"more.csv": b"x\n1", "b.parquet": b""}))) == 12
