"""Whatever a file holds, the result is a frame or an InputError."""

import contextlib
import gzip

import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastmatch.errors import InputError
from fastmatch.files.read import read_table

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.errors.FastmatchWarning")

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
PIECES = [*',;\t\n\n\r" .-é\ufeff', "x", "g", "1", "0", "234", "1,5", "NA", "yes", "inf", "sep=;", "x,g\n", "1,2\n"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


@pytest.fixture(scope="module")
def sound_files(folder):
    frame = pd.DataFrame({"x": [1.5, 2.5, 3.5], "g": ["a", "b", "c"]})
    frame.to_csv(folder / "sound.csv.gz")
    frame.to_parquet(folder / "sound.parquet")
    frame.to_excel(folder / "sound.xlsx")
    pyreadstat.write_dta(frame, str(folder / "sound.dta"))
    pyreadstat.write_sav(frame, str(folder / "sound.sav"))
    return [path.read_bytes() for path in sorted(folder.glob("sound.*"))]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b" \n\n", "empty"),
        (bytes(range(256)), "not text"),
        (gzip.compress(b"x,g\n1,2\n", mtime=0)[:-6], "cut short"),
        (b"PK\x03\x04 and no more", "does not open as a workbook"),
        (b"<stata_dta>", "does not open as a Stata file"),
        (b"PAR1\x15", "damaged"),
    ],
)
def test_the_cause_is_named(content, message, saved):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(saved(content))


def test_paths_that_are_not_files(tmp_path):
    for path, message in [(tmp_path, "folder"), (tmp_path / "absent.csv", "No such file"), (3, "path of a file")]:
        with pytest.raises(InputError, match=message):
            read_table(path)


@seeded
@given(
    content=st.lists(st.sampled_from(PIECES), max_size=30).map(lambda pieces: "".join(pieces).encode()) | st.binary(),
    columns=st.sampled_from([None, ["x"]]),
)
def test_any_text_is_read_or_refused_for_a_reason(content, columns, folder):
    path = folder / "any.csv"
    path.write_bytes(content)
    try:
        assert len(read_table(path, columns=columns)) > 0
    except InputError as error:
        assert "seems damaged" not in str(error)  # that wording is for errors nobody foresaw


@seeded
@given(file_number=st.integers(0, 4), fraction=st.floats(0, 1), patch=st.binary(max_size=4), cut=st.booleans())
def test_a_damaged_file_is_read_or_refused(file_number, fraction, patch, cut, folder, sound_files):
    content = sound_files[file_number]
    offset = int(fraction * len(content))
    path = folder / "damaged"
    path.write_bytes(content[:offset] + patch + (b"" if cut else content[offset + len(patch) :]))
    with contextlib.suppress(InputError):
        assert len(read_table(path)) > 0
