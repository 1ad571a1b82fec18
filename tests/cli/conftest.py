"""Runs the command in the tests' own process, and gathers what it prints."""

import shlex
from typing import NamedTuple

import pytest

import fastmatch as fm
from cohorts import REFERENCE, TRIAL_COVARIATES
from fastmatch.cli import main


class Run(NamedTuple):
    """The exit status, standard output and standard error of one command."""

    status: int
    out: str
    err: str

    @property
    def effects(self):
        assert self.status == 0, self.err
        return fm.Effects.from_json(self.out)

    @property
    def refusal(self):
        assert (self.status, self.out) == (2, "")
        return self.err


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main(list(map(str, words)))
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def estimate(command):
    """`fastmatch estimate` on the trial, or on another file or table with its columns."""

    def run(flags="--json", source=REFERENCE / "trial.csv"):
        if hasattr(source, "to_csv"):
            source.to_csv("cohort.csv", index=False)
            source = "cohort.csv"
        words = shlex.split(flags)
        for flag, value in {"--outcome": "y", "--treatment": "arm", "--covariates": ",".join(TRIAL_COVARIATES)}.items():
            if flag not in words:
                words += [flag, value]
        return command("estimate", source, *words)

    return run
