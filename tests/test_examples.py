"""Every public function and class is described in full, and the example in its docstring gives what it shows."""

import doctest
import inspect
import re

import pytest

import fastmatch as fm


def public_members():
    for name in fm.__all__:
        public = getattr(fm, name)
        if callable(public):
            yield name, public
        for member in dir(public) if inspect.isclass(public) else ():
            attribute = inspect.getattr_static(public, member)
            function = getattr(attribute, "fget", None) or getattr(attribute, "__func__", attribute)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("fastmatch")
            if is_ours and not member.startswith("_"):
                yield f"{name}.{member}", function


PUBLIC = dict(public_members())


@pytest.mark.parametrize("name", [name for name, member in PUBLIC.items() if inspect.isfunction(member)])
def test_each_argument_and_the_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    described = set(re.findall(r"^    \**(\w+): ", text, re.MULTILINE))
    assert set(inspect.signature(PUBLIC[name]).parameters) - described <= {"self", "cls"}
    assert "\nReturns:\n" in text


@pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0
