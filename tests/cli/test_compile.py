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
