"""A study outlives the loss of its own process, or of a worker."""

import signal
import subprocess
import sys

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import fastmatch as fm
from clusters import kill_worker
from fastmatch.simulation.checkpoint import Checkpoint

STUDY = {"design": "arms-of-60", "fraction": 0.005, "replications": 12}


@pytest.fixture(scope="module")
def expected():
    return fm.simulate(**STUDY)


# The command, which signals itself once two configurations are stored, and goes no further.
STOPPED_COMMAND = """
import os, signal, sys, time
from fastmatch.cli import main
from fastmatch.simulation.checkpoint import Checkpoint

signal.signal(signal.SIGINT, signal.default_int_handler)  # even if the tests' own process ignores it
add = Checkpoint.add

def add_and_stop(checkpoint, record):
    add(checkpoint, record)
    if len(checkpoint.finished) == 2:
        os.kill(os.getpid(), int(sys.argv[1]))
        time.sleep(3600)

Checkpoint.add = add_and_stop
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_the_command_resumes_after_a_kill(tmp_path, expected, stop):
    checkpoint, output = tmp_path / "study.jsonl", tmp_path / "study.csv"
    flags = [f"--{name}={value}" for name, value in {**STUDY, "checkpoint": checkpoint, "output": output}.items()]
    command = [sys.executable, "-m", "fastmatch", "simulate", *flags]
    stopped = [sys.executable, "-c", STOPPED_COMMAND, str(stop.value), "simulate", *flags, "--workers=1"]
    assert "Traceback" not in subprocess.run(stopped, capture_output=True, text=True).stderr
    kept = checkpoint.read_text()
    assert kept.count("\n") == 3
    assert not output.exists()
    printed = subprocess.run([*command, "--workers=2"], check=True, capture_output=True, text=True).stdout
    assert "11 configurations" in printed
    assert checkpoint.read_text().startswith(kept)
    pd.testing.assert_frame_equal(pd.read_csv(output), expected, check_dtype=False)


def test_a_killed_dask_worker_changes_nothing(tmp_path, expected, monkeypatch):
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **local)
    with cluster, Client(cluster) as client:
        victims, add = [cluster], Checkpoint.add

        def add_and_kill(self, record):
            add(self, record)
            while victims:
                kill_worker(victims.pop())

        monkeypatch.setattr(Checkpoint, "add", add_and_kill)
        table = fm.simulate(**STUDY, executor=client.get_executor(), checkpoint=tmp_path / "study.jsonl")
    assert not victims
    pd.testing.assert_frame_equal(table, expected)
