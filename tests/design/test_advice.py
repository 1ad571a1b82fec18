"""A design warns only of what can harm the effects, and advises no option that the call has or would refuse."""

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from cohorts import simulated
from fastmatch.data.groups import read_subgroups
from fastmatch.results.access import analysis_of

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
Y, ARM, X = simulated(1600, arms=2, columns=2, confounding=0.4)
TABLE = pd.DataFrame({"y": Y, "arm": ARM, "a": X[:, 0], "b": X[:, 1], "sex": np.arange(1600) % 2})


def with_code(code, messages):
    return [message for message in messages if message.code == code]


def with_rare_level(arm, units, **options):
    """The uncorrected effects, when the first units of one arm have a level of their own."""
    is_rare = (arm == ARM) & (np.cumsum(arm == ARM) <= units)
    table = TABLE.assign(status=np.where(is_rare, "rare", "usual"))
    return fm.estimate("y", "arm", ["a", "b", "status"], data=table, correction=None, **options)


@pytest.mark.parametrize(
    ("arm", "units", "reference", "finding"),
    [(0, 200, 1, "none of them is a target"), (1, 2, 1, "2 of"), (0, 10, None, "10 of 1,600 targets")],
)
def test_separation_that_cannot_move_the_effects_is_a_note(arm, units, reference, finding):
    effects = with_rare_level(arm, units, reference=reference)
    assert not with_code("score-separation", effects.warnings)
    assert finding in with_code("score-separation", analysis_of(effects).notes)[0]


@pytest.mark.parametrize(("arm", "reference"), [(1, 1), (0, None)])
def test_separation_of_many_targets_warns(arm, reference):
    effects = with_rare_level(arm, 11, reference=reference)
    (warning,) = with_code("score-separation", effects.warnings)
    assert "11 of" in warning and f"the arms {1 - arm}, given 'status=usual'" in warning
    assert not with_code("score-separation", analysis_of(effects).notes)


def carried_by(make, heavy_units, share, size=600):
    """The warnings of two identical arms, in one of which some units have this share of the sampling weight."""
    sampling = np.ones(2 * size)
    sampling[:heavy_units] = share / (1 - share) * (size - heavy_units) / heavy_units
    arm, x = np.repeat([0, 1], size), np.tile(np.arange(size) % 2, 2)
    return with_code("small-effective-size", make(arm, x, sampling_weights=sampling)._design.warnings)


@pytest.mark.parametrize("make", [fm.match, fm.weight])
def test_a_few_units_that_carry_an_arm_warn(make):
    (warning,) = carried_by(make, 2, 0.4)
    assert "of 600, with 20% of the weight on one unit" in warning
    assert carried_by(make, 16, 0.95) and not carried_by(make, 22, 0.95)  # effective sizes of 18 and 24


def test_one_unit_with_over_a_fifth_of_the_weight_warns():
    def warnings_with(share):
        arm, treated = np.repeat([0, 1], 600), np.full(1200, 0.5)
        odds = share / (1 - share) * 599
        treated[0] = odds / (1 + odds)
        design = fm.weight(arm, np.arange(1200) % 7, scores=treated, reference=1)
        assert design.balance().effective_sizes[0] > 20
        return with_code("small-effective-size", design._design.warnings)

    assert warnings_with(0.21) and not warnings_with(0.199)


@pytest.mark.parametrize(
    ("make", "options", "advised", "not_advised"),
    [
        (fm.match, {}, ["a caliper", "exact=", "trim=", "score model"], ["fewer matches", "replace", "another ref"]),
        (fm.match, {"matches": 2, "caliper": 9}, ["a narrower caliper", "fewer matches"], ["a caliper"]),
        (fm.match, {"matches": "auto"}, ["matches=1 with a caliper"], ["Consider a caliper", "fewer matches"]),
        (fm.match, {"method": "covariates"}, ["a caliper"], ["score model"]),
        (fm.match, {"trim": 0.01}, ["a higher trim="], ["common_support"]),
        (fm.weight, {}, ["target='overlap'"], ["caliper"]),
        (fm.weight, {"reference": 0}, ["another reference arm"], ["target='overlap'"]),
        (fm.weight, {"common_support": True}, ["trim= in place of"], ["common_support=True"]),
    ],
)
def test_advice_fits_the_call(make, options, advised, not_advised):
    design = make("arm", ["a", "b"], data=TABLE, **options)._design
    advice = f"Try {design.balance_remedy}. Consider {', '.join(design.overlap_remedies)}"
    assert [words for words in advised + not_advised if words in advice] == advised


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "exact='sex'"),
        ({"exact": "sex"}, "products with 'sex' as covariates"),
        ({"exact": np.arange(1600) % 4}, "products with 'sex' as covariates"),
        ({"exact": np.arange(1600) % 3}, "adding 'sex' to exact="),
        ({"exact": "sex", "method": "covariates"}, "a caliper"),
    ],
)
def test_a_column_that_is_exact_is_not_advised_again(options, advice):
    design = fm.match("arm", ["a", "b"], data=TABLE, **options)._design
    assert design.balance_remedy_within(read_subgroups(design.cohort, "sex")) == advice


def test_a_refusal_loosens_only_what_the_call_has():
    with pytest.raises(fm.InputError, match=r"Try a wider caliper\.$"):
        fm.match("arm", ["a", "b"], data=TABLE, caliper=1e-12)
