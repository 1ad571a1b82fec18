"""SIGTERM and SIGHUP leave no temporary files, and a host program keeps its own handlers."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from fastmatch.files.termination import scratch_folder

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

ENDED_WHILE_WRITING = """
import signal, sys
from fastmatch.files.termination import scratch_folder
from fastmatch.files.write import replacing

signal.signal(int(sys.argv[1]), signal.SIG_DFL)  # the process that runs the tests may ignore it
with scratch_folder(".") as folder, replacing("old.csv") as first, replacing("new.csv") as second:
    for path in (folder / "rows", first, second):
        path.write_text("rows")
    signal.raise_signal(int(sys.argv[1]))
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_process_and_leaves_nothing(tmp_path, name):
    number = int(getattr(signal, name))
    (tmp_path / "old.csv").write_text("old")
    assert subprocess.run([sys.executable, "-c", ENDED_WHILE_WRITING, str(number)], cwd=tmp_path).returncode == -number
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.csv": "old"}


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.SIG_IGN, print])
def test_only_an_unhandled_signal_is_borrowed(handler):
    usual_handler = signal.signal(signal.SIGTERM, handler)
    try:
        with scratch_folder():
            assert (signal.getsignal(signal.SIGTERM) is handler) == (handler is not signal.SIG_DFL)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, usual_handler)


def test_other_threads_clean_up_too():
    def use_folder():
        with scratch_folder() as folder:
            assert folder.is_dir()
        return folder

    with ThreadPoolExecutor(1) as executor:
        assert not executor.submit(use_folder).result().exists()
