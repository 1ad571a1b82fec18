"""A study outlives the loss of its own process, or of a worker."""

import signal
import subprocess
import sys
import time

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


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_the_command_resumes_after_a_kill(tmp_path, expected, stop):
    checkpoint, output = tmp_path / "study.jsonl", tmp_path / "study.csv"
    flags = [f"--{name}={value}" for name, value in {**STUDY, "checkpoint": checkpoint, "output": output}.items()]
    command = [sys.executable, "-m", "fastmatch", "simulate", *flags]
    with subprocess.Popen([*command, "--workers=1"], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (checkpoint.exists() and checkpoint.read_text().count("\n") > 2):
            time.sleep(0.01)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    kept = checkpoint.read_text()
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
