"""matches="auto" chooses m from the design alone, and a single match says when that would narrow its intervals."""

import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch.results.access import analysis_of

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
Y, ARM, X = simulated(1500, confounding=0.4)


def chosen(arm, x, **options):
    y = np.random.default_rng(0).standard_normal(len(arm))
    return fm.estimate(y, arm, x, matches="auto", correction=None, **options).options["matches"]


def alike(*sizes):
    """Arms whose covariates have just the same mean, so that every unit's scores are the arms' shares."""
    x = np.concatenate([np.linspace(-1, 1, size) for size in sizes])
    return np.repeat(np.arange(len(sizes)), sizes), x


@pytest.mark.parametrize(("sizes", "matches"), [((10, 10), 1), ((399, 900), 4), ((400, 900), 5), ((9000, 9000), 16)])
def test_m_is_a_quarter_of_the_root_of_the_smallest_arm(sizes, matches):
    assert chosen(*alike(*sizes)) == matches


def test_the_reference_arm_needs_no_donors():
    assert chosen(*alike(30, 1600), reference=0) == 10


@pytest.mark.parametrize("reference", [None, 1])
@pytest.mark.parametrize("is_sampled", [False, True])
def test_m_follows_the_effective_size_that_the_scores_foretell(reference, is_sampled):
    sampling = 1.0 + 5 * (np.arange(len(ARM)) % 4 == 0) if is_sampled else None
    scores = np.asarray(fm.weight(ARM, X, sampling_weights=sampling).scores)
    is_target = np.full(len(ARM), True) if reference is None else reference == ARM
    stands_for = (1 if reference is None else scores[:, [reference]]) / scores
    people = (np.ones(len(ARM)) if sampling is None else sampling)[is_target]
    sizes = [people.sum() ** 2 / (people**2 @ stands_for[is_target, arm]) for arm in range(3) if arm != reference]
    assert chosen(ARM, X, reference=reference, sampling_weights=sampling) == int(np.sqrt(min(sizes)) / 4) > 1


def test_thin_overlap_takes_one_match():
    _, arm, x = simulated(1500, confounding=3)
    assert chosen(arm, x) == 1


def test_exact_cells_lose_no_target_that_one_match_keeps():
    arm, x = alike(1600, 1600)
    cell = np.zeros(3200, int)
    cell[[0, 1, 2, 1600, 1601, 1602]] = 1
    cell[3] = 2  # has no donor whatever m is
    effects = fm.estimate(np.sin(9 * x), arm, x, matches="auto", exact=cell, correction=None)
    assert effects.options["matches"] == 3
    assert analysis_of(effects).dropped == {"too few donors in the exact cell": 1}
    assert chosen(arm, x, exact=np.arange(3200) % 4) == 5  # as for arms of 400


def test_the_result_names_m_and_its_options_repeat_it():
    effects = fm.estimate(Y, ARM, X, matches="auto")
    (note,) = [note for note in analysis_of(effects).notes if note.code == "matches-chosen"]
    assert f"m = {effects.options['matches']}," in note
    assert_same_effects(fm.estimate(Y, ARM, X, **fm.Effects.from_json(effects.to_json()).options), effects, 0)


def test_order_names_scale_threads_and_dask_change_nothing():
    expected = fm.estimate(Y, ARM, X, matches="auto", threads=1)
    order = np.random.default_rng(1).permutation(len(Y))
    changed = fm.estimate(Y[order], 2 - ARM[order], 1e3 * X[order], matches="auto", threads=2)
    np.testing.assert_allclose(changed.means[::-1], expected.means)
    table = dd.from_pandas(pd.DataFrame(X, columns=list("abcd")).assign(y=Y, arm=ARM), 3)
    with dask.config.set(scheduler="sync"):
        assert_same_effects(fm.estimate("y", "arm", list("abcd"), data=table, matches="auto"), expected, 1e-6)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"matches": "auto", "caliper": 0.2}, "caliper=, which drops each target"),
        ({"matches": "auto", "replace": False, "reference": 0}, "without replacement, which drops each target"),
        ({"matches": "Auto"}, "or 'auto'; got 'Auto'"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(fm.InputError, match=reason):
        fm.match(ARM, X, **options)


def test_binary_comparisons_take_it():
    single, chosen_for_each = (fm.binary_comparisons(Y, ARM, X, matches=matches) for matches in (1, "auto"))
    assert (chosen_for_each.std_error < single.std_error).all()


def few_targets(effect_spread=0.0, tied=False):
    """300 targets among 3,000 donors. The effect varies with a covariate by this standard deviation."""
    rng = np.random.default_rng(2)
    arm = np.repeat([0, 1], [3000, 300])
    x = rng.standard_normal((3300, 2)) + 0.2 * arm[:, None]
    y = x[:, 0] + effect_spread * arm * x[:, 1] + rng.standard_normal(3300)
    return y, arm, np.sign(x) if tied else x


def narrowing_notes(effects):
    return [note for note in analysis_of(effects).notes if note.code == "more-matches-would-narrow"]


@pytest.mark.parametrize(
    ("cohort", "is_noted"), [({}, True), ({"effect_spread": 1.5}, False), ({"tied": True}, False)], ids=str
)
def test_a_note_foretells_a_narrowing_of_a_fifth(cohort, is_noted):
    single, several = (fm.estimate(*few_targets(**cohort), reference=1, matches=matches) for matches in (1, "auto"))
    narrowing = 1 - several.versus(0).std_error[0] / single.versus(0).std_error[0]
    assert (narrowing > 0.2) == is_noted == bool(narrowing_notes(single))
    assert not single.warnings and not narrowing_notes(several)
    for note in narrowing_notes(single):
        assert f"take {several.options['matches']} matches" in note
        assert int(re.search(r"(\d+)%", note)[1]) == pytest.approx(100 * narrowing, abs=4)


@pytest.mark.parametrize("options", [{"caliper": 1}, {"replace": False}, {"correction": None}, {"matches": 2}], ids=str)
def test_no_note_advises_what_the_call_would_refuse_or_has_chosen_against(options):
    assert not narrowing_notes(fm.estimate(*few_targets(), reference=1, **options))


def test_the_note_is_the_same_on_dask():
    y, arm, x = few_targets()
    table = pd.DataFrame({"y": y, "arm": arm, "a": x[:, 0], "b": x[:, 1]})
    with dask.config.set(scheduler="sync"):
        notes = [
            narrowing_notes(fm.estimate("y", "arm", ["a", "b"], data=data, reference=1))
            for data in (table, dd.from_pandas(table, 3))
        ]
    assert notes[0] == notes[1] != []
