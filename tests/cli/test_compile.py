"""`fastmatch compile` succeeds only when every kernel is on disk."""

import pytest


@pytest.mark.parametrize(("count", "stored", "words"), [(42, 0, "Only 0 of 42"), (42, 41, "41 of"), (0, 0, "JIT")])
def test_compile_fails_unless_all_is_cached(command, monkeypatch, count, stored, words):
    monkeypatch.setattr("fastmatch_kernels.compile_all", lambda: count)
    monkeypatch.setattr("fastmatch_kernels.jit.stored_count", lambda: stored)
    assert words in command("compile").refusal


def test_an_unknown_compiler_is_refused(command, monkeypatch):
    monkeypatch.setenv("FASTMATCH_COMPILER", "stock")
    assert "FASTMATCH_COMPILER is 'stock'" in command("compile").refusal


@pytest.mark.parametrize("words", ["simulate", "estimate a.csv --outcome y --treatment arm --covariates age"])
def test_every_subcommand_refuses_an_unknown_compiler(command, monkeypatch, words):
    monkeypatch.setenv("FASTMATCH_COMPILER", "stock")
    (line,) = command(*words.split()).refusal.splitlines()
    assert "FASTMATCH_COMPILER is 'stock'" in line


def test_unoptimised_kernels_are_not_blamed_on_the_disk(command, monkeypatch):
    monkeypatch.setattr("fastmatch_kernels.compile_all", lambda: 42)
    monkeypatch.setattr("fastmatch_kernels.jit.stored_count", lambda: 0)
    monkeypatch.setenv("NUMBA_OPT", "0")
    assert "NUMBA_OPT is 0. Unset it" in command("compile").refusal
