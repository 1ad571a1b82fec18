"""Sound files from less usual writers are not called damaged."""

import os
import threading

import pyarrow as pa
import pytest

import fastmatch as fm


def test_zstd_with_skippable_frames(saved):
    frames = [pa.compress(text, "zstd", asbytes=True) for text in (b"a,b\n1,2\n", b"3,4\n")]
    content = b"".join(b"\x50\x2a\x4d\x18\x04\0\0\0" + len(frame).to_bytes(4, "little") + frame for frame in frames)
    assert fm.read_table(saved(content, "table.csv.zst")).to_dict("list") == {"a": [1, 3], "b": [2, 4]}


@pytest.mark.parametrize("writer", ["write_ipc", "write_ipc_stream"])
def test_text_as_polars_stores_it(tmp_path, writer):
    pl = pytest.importorskip("polars")
    words = ["more than twelve bytes", "b"]
    frame = pl.DataFrame({"text": words, "arm": pl.Series(words, dtype=pl.Enum(words)), "tags": [words, []]})
    getattr(frame, writer)(tmp_path / "table")
    table = fm.read_table(tmp_path / "table")
    assert table["text"].tolist() == table["arm"].cat.categories.tolist() == list(table["tags"][0]) == words


def test_a_type_that_arrow_lacks_is_named(tmp_path):
    pl = pytest.importorskip("polars")
    pl.DataFrame({"id": pl.Series([1], dtype=pl.Int128)}).write_ipc(tmp_path / "table")
    with pytest.raises(fm.InputError, match=r"pyarrow .* lacks"):
        fm.read_table(tmp_path / "table")


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_workbook_from_a_pipe(workbook, tmp_path):
    content = workbook(data=[["a", "b"], [1, 2], [3, 4]]).read_bytes()
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert fm.read_table(pipe).to_dict("list") == {"a": [1, 3], "b": [2, 4]}


def test_a_column_may_be_called_inf(saved):
    assert fm.read_table(saved("year,inf\n1990,5.4\n")).to_dict("list") == {"year": [1990], "inf": [5.4]}
    with pytest.raises(fm.InputError, match="holds numbers"):
        fm.read_table(saved("0.5,inf\n1.5,5.4\n"))
