"""An editor knows the keywords of each `estimate`, and what it returns. `make lint` type-checks `returned_types.py`."""

import inspect
import typing

import pytest

import fastmatch as fm
from fastmatch.analysis import keywords


@pytest.mark.parametrize(
    ("function", "declared"),
    [
        (fm.estimate, keywords.AnalysisKeywords),
        (fm.Matching.estimate, keywords.EstimateKeywords),
        (fm.Weighting.estimate, keywords.ColumnKeywords),
    ],
)
def test_the_overloads_take_the_keywords_of_the_function(function, declared):
    hints, parameters = typing.get_type_hints(function), inspect.signature(function).parameters.values()
    keyword_only = {parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}
    assert typing.get_type_hints(declared) == {name: hints[name] for name in keyword_only - {"by"}}
