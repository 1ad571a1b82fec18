"""Every note and warning is a Diagnostic, and keeps its code wherever the result goes."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import fastmatch as fm
from fastmatch.diagnostics import Diagnostic
from fastmatch.results.access import analysis_of, with_analysis

FIXTURES = Path(__file__).parents[1] / "fixtures"
UNCODED_EFFECTS = fm.Effects.from_json((FIXTURES / "effects-plain.json").read_text())


def effects(*warnings, notes=(), **changes):
    return with_analysis(UNCODED_EFFECTS, warnings=warnings, notes=notes, **changes)


def coded(messages):
    return [(message.code, str(message)) for message in messages]


def through_json(result):
    return type(result).from_json(result.to_json())


def through_pickle(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("restore", [through_json, through_pickle])
def test_codes_are_stored(restore):
    restored = restore(effects(Diagnostic("thin", "Thin."), "Mine.", notes=(Diagnostic("fact", "A fact."),)))
    assert coded(restored.warnings) == [("thin", "Thin."), ("uncoded", "Mine.")]
    assert coded(analysis_of(restored).notes) == [("fact", "A fact.")]


def test_codes_add_only_their_own_fields():
    plain = json.loads(effects("Thin.", notes=("A fact.",)).to_json())
    assert not [name for name in plain if name.endswith("_codes")]
    with_codes = json.loads(effects(Diagnostic("thin", "Thin."), notes=("A fact.",)).to_json())
    assert with_codes == plain | {"warning_codes": ["thin"]}


@pytest.mark.parametrize("codes", [[], ["a", "b"], [1], [None], "a", None])
@pytest.mark.parametrize("name", ["note_codes", "warning_codes"])
def test_codes_that_do_not_fit_their_messages_are_refused(name, codes):
    record = json.loads(effects("Thin.", notes=("A fact.",)).to_json())
    with pytest.raises(fm.InputError, match=name):
        fm.Effects.from_json(json.dumps(record | {name: codes}))


def test_results_stored_without_codes_are_uncoded():
    assert coded(UNCODED_EFFECTS.warnings) == [("uncoded", "Overlap is thin.")]


def test_the_stored_form_with_codes_stays_readable():
    text = (FIXTURES / "survival-coded.json").read_text()
    survival = fm.Survival.from_json(text)
    overall = ["uncoded", "arm-without-events", "constant-outcome", "few-events"]
    in_each_level = ["few-at-risk", "few-events"]
    assert [warning.code for warning in survival.warnings] == overall + in_each_level + in_each_level
    assert [note.code for note in analysis_of(survival).notes] == ["censoring-by-arm"]
    with pytest.warns(fm.FastmatchWarning):
        by_sex = survival.risk(2, by="sex", correction=None)
    assert [note.code for note in analysis_of(by_sex["F"]).notes] == ["censoring-by-arm", "censoring-by-subgroup"]
    assert survival.to_json() == text.strip()


def test_annotations_keep_their_codes_and_take_none_away():
    annotated = effects(Diagnostic("thin", "Thin.")).annotated(warnings=["Mine.", Diagnostic("host", "Ours."), "Thin."])
    assert coded(annotated.warnings) == [("uncoded", "Mine."), ("host", "Ours."), ("thin", "Thin.")]


@pytest.mark.parametrize("restore", [lambda result: result, through_json, through_pickle])
def test_a_subgroups_warning_keeps_its_code(restore):
    shared = Diagnostic("shared", "Everywhere.")
    levels = {"F": effects(shared, Diagnostic("thin", "Thin.")), "M": effects(shared)}
    subgroups = restore(fm.Subgroups("sex", levels, np.eye(4), effects(shared)))
    assert coded(subgroups.warnings) == [("shared", "Everywhere."), ("thin", "Where sex = F: Thin.")]


def test_pooling_merges_versions_of_a_message_and_keeps_other_messages_apart():
    first = effects(Diagnostic("poor", "'age' is at 0.3."), Diagnostic("one", "Alike."))
    second = effects(Diagnostic("poor", "'sex' is at 0.5."), Diagnostic("poor", "'age' is at 0.4."))
    third = effects(Diagnostic("two", "Alike."))
    assert coded(fm.pool([first, second, third]).warnings) == [
        ("poor", "In 2 of 3 imputations, with figures that vary: 'age' is at 0.3."),
        ("one", "In 1 of 3 imputations: Alike."),
        ("poor", "In 1 of 3 imputations: 'sex' is at 0.5."),
        ("two", "In 1 of 3 imputations: Alike."),
    ]


def test_a_result_stored_without_codes_pools_with_a_new_one():
    assert coded(fm.pool([effects("Thin."), effects(Diagnostic("thin", "Thin."))]).warnings) == [("thin", "Thin.")]


@pytest.mark.parametrize(
    ("changes", "codes"),
    [({}, []), ({"targets": 7}, ["pooled-units-differ"]), ({"model": "boosted"}, ["pooled-corrections-differ"])],
)
def test_pooling_notes_only_what_differs(changes, codes):
    pooled = fm.pool([effects(model="linear"), effects(**{"model": "linear"} | changes)])
    assert [note.code for note in analysis_of(pooled).notes] == codes
