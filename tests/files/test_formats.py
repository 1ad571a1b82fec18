"""Ordinary formats and layouts are read, and the rest are named."""

import bz2
import csv
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import fastmatch as fm
from cohorts import REFERENCE

pytestmark = pytest.mark.filterwarnings("error::fastmatch.FastmatchWarning")
FRAME = pd.DataFrame({"arm": ["drug A", "drug B", "none"], "age": [61, 47, 52], "y": [1.5, np.nan, -2.25]})
TEXT = FRAME.to_csv(index=False).encode()


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(files):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(write)


def arrow_stream(buffer):
    with pa.ipc.new_stream(buffer, pa.table(FRAME).schema) as stream:
        stream.write(pa.table(FRAME))


PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped({"in/": b"", "in/table": data, "__MACOSX/in/._table": b"x", ".DS_Store": b"x"}),
}
CONTENTS = {
    "text": lambda: TEXT,
    "feather": lambda: written(FRAME.to_feather),
    "stream": lambda: written(arrow_stream),
    "parquet": FRAME.to_parquet,
    "xlsx": lambda: written(lambda buffer: FRAME.to_excel(buffer, index=False)),
    "dta": lambda: written(lambda buffer: FRAME.to_stata(buffer, write_index=False)),
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("content", CONTENTS)
def test_formats_packed_or_not(saved, content, packer):
    pd.testing.assert_frame_equal(fm.read_table(saved(PACKERS[packer](CONTENTS[content]()), "table")), FRAME)


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_older_and_open_workbooks(suffix):
    pd.testing.assert_frame_equal(fm.read_table(REFERENCE / f"small.{suffix}"), FRAME)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\2\2"), r"\.rds.*write\.csv"),
        (lzma.compress(b"RDX3\nX\n\0\0\0\3"), "RData"),
        (pickle.dumps(FRAME), "pickle"),
        (written(lambda buffer: np.save(buffer, np.ones(3))), "NumPy"),
        (b"SQLite format 3\0" + bytes(99), "SQLite"),
        (b"%PDF-1.7\n", "PDF"),
        (gzip.compress(tarfile.TarInfo("a.csv").tobuf()), "tar archive"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "2 files, not one: 'a.csv', 'b.csv'"),
        (zipped({"[Content_Types].xml": b"", "word/document.xml": b""}), "no workbook"),
        (gzip.compress(gzip.compress(TEXT)), "twice"),
        *((PACKERS[packer](TEXT)[:-9], "cut short") for packer in ("bzip2", "xz", "zstd", "zip")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(saved, content, name):
    with pytest.raises(fm.InputError, match=name):
        fm.read_table(saved(content))


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("row_names", [True, False])
@pytest.mark.parametrize("columns", [None, list(FRAME)])
def test_tables_as_r_writes_them(saved, separator, row_names, columns):
    lines = ['"arm"|"age"|"y"', '"1"|"drug A"|61|1.5', '"2"|"drug B"|47|NA', '"3"|"none"|52|-2.25']
    text = "\n".join(line if row_names or not position else line[4:] for position, line in enumerate(lines))
    pd.testing.assert_frame_equal(
        fm.read_table(saved(text.replace("|", separator)), columns=columns)[list(FRAME)], FRAME
    )


def test_row_names_without_quotes_draw_a_warning(saved):
    with pytest.warns(fm.FastmatchWarning, match="row name"):
        table = fm.read_table(saved(FRAME.to_csv(sep="\t", index_label=False)), columns=list(FRAME))
    pd.testing.assert_frame_equal(table, FRAME)


@pytest.mark.parametrize("text", ["id,age\n1,61,5\n2,47,5\n", "y,age\n1.5,61,5\n2.5,47,5\n", "g,age\na,61,5\na,47,5\n"])
def test_a_column_without_a_name_is_no_row_name(saved, text):
    with pytest.raises(fm.InputError, match="3 cells"):
        fm.read_table(saved(text))


def test_spaces_split_aligned_columns_but_not_labels(saved):
    assert fm.read_table(saved("  age     y \n   61   1.5 \n    7 -2.25\n")).to_dict("list") == {
        "age": [61, 7],
        "y": [1.5, -2.25],
    }
    assert fm.read_table(saved("daily dose\n10 mg\n20 mg\n")).to_dict("list") == {"daily dose": ["10 mg", "20 mg"]}


def test_qualtrics_headers(saved, workbook):
    rows = [["StartDate", *FRAME], ["Start Date", "Which\narm?", "Your age", "Score, 1 to 5"]]
    identifiers = [f'{{"ImportId":"QID{position}"}}' for position in range(4)]
    data = [["2024-01-01", *row] for row in FRAME.astype(object).where(FRAME.notna(), None).to_numpy().tolist()]
    csv.writer(text := io.StringIO()).writerows([*rows, identifiers, *data])
    for path in (saved(text.getvalue()), workbook(sheet=[*rows, *data])):
        pd.testing.assert_frame_equal(fm.read_table(path).drop(columns="StartDate"), FRAME)


@pytest.mark.parametrize("cell", ["#NULL!", "#DIV/0!", "#VALUE!"])
def test_error_cells_are_missing(saved, cell):
    pd.testing.assert_frame_equal(fm.read_table(saved(FRAME.to_csv(index=False, na_rep=cell))), FRAME)


@pytest.mark.parametrize("code", [999.9, -99.99, 99_999_999])
@pytest.mark.parametrize("form", ["to_parquet", "to_feather", "to_stata"])
def test_a_missing_code_in_single_precision(tmp_path, form, code):
    getattr(pd.DataFrame({"x": np.float32([21.5, code, code * 1.00001])}), form)(tmp_path / "table")
    assert fm.read_table(tmp_path / "table", missing_values=[code]).x.isna().tolist() == [False, True, False]


def test_a_missing_code_that_was_widened_but_not_one_that_is_merely_near(tmp_path):
    frame = pd.DataFrame(
        {"widened": np.float32([21.3, 999.9]).astype(float), "double": [21.3, float(np.float32(999.9))]}
    )
    pyreadstat.write_sav(frame, str(tmp_path / "table"))
    assert fm.read_table(tmp_path / "table", missing_values=[999.9]).isna().to_numpy().tolist() == [
        [False, False],
        [True, False],
    ]


@pytest.mark.parametrize(
    ("content", "limit"),
    [
        (lambda: b"x\n1\n" + b"a" * 5_000_000, "Line 3 is longer than 4,000,000"),
        (lambda: gzip.compress(b"a" * 5_000_000), "Line 1 is longer"),
        (lambda: b"a," * 200_000 + b"\n1", "200,001 columns; the limit is 100,000"),
        (lambda: b'x,y\n1,"' + (b"a" * 999 + b"\n") * 5_000, "quote stays open"),
        (lambda: gzip.compress(b"1\n" * 4_000_000), "200 times its size"),
    ],
)
def test_limits(saved, monkeypatch, content, limit):
    monkeypatch.setattr("fastmatch.files.formats.MOST_UNPACKED_BYTES", 6_000_000)
    with pytest.raises(fm.InputError, match=limit):
        fm.read_table(saved(content()))
