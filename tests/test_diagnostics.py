"""Every warning and note has a code, and the manual lists each code with its remedy."""

import ast
import copy
import pickle
import re
import warnings
from pathlib import Path

import pytest

import fastmatch as fm
from cohorts import simulated
from fastmatch.diagnostics import UNCODED, Diagnostic
from fastmatch.remedies import REMEDIES

ROOT = Path(__file__).parent.parent


def codes_passed_to(function, position):
    """The literal codes in the source's calls of a function."""
    for path in (ROOT / "fastmatch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_call = isinstance(node, ast.Call) and getattr(node.func, "id", None) == function
            if is_call and isinstance(node.args[position], ast.Constant):
                yield node.args[position].value


def test_each_code_in_use_has_a_remedy_and_no_other_has():
    assert set(codes_passed_to("Diagnostic", 0)) | {UNCODED} == set(REMEDIES)
    assert set(codes_passed_to("has_code", 1)) <= set(REMEDIES)


def test_the_manual_lists_each_code_with_its_remedy():
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    assert dict(re.findall(r"^\| `([a-z-]+)` \| .+? \| (.+) \|$", page, re.MULTILINE)) == REMEDIES


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_diagnostic_is_a_string_that_keeps_its_code(copied):
    diagnostic = copied(Diagnostic("few-units", "Too few."))
    assert (diagnostic, diagnostic.code, diagnostic.remedy) == ("Too few.", "few-units", REMEDIES["few-units"])
    assert copied(fm.FastmatchWarning(diagnostic)).code == "few-units"
    assert fm.FastmatchWarning("A host's own.").code == fm.FastmatchWarning().code == UNCODED


@pytest.mark.parametrize("analyse", [fm.estimate, fm.binary_comparisons])
def test_raised_warnings_carry_their_codes(analyse):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analyse(*simulated(24, columns=1), correction=None)
    codes = {warning.message.code for warning in caught}
    assert "few-units" in codes and UNCODED not in codes
    assert {warning.filename for warning in caught} == {__file__}
