"""Each warning and note of a survival result has its code, and comes on one side of its threshold only."""

import pickle

import numpy as np
import pytest

import fastmatch as fm
from fastmatch.estimators.survival.censoring import CensoringCurve
from fastmatch.estimators.survival.diagnostics import out_of_range
from fastmatch.results.access import analysis_of
from fastmatch_kernels.survival.steps import life_table

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def codes(messages):
    return [message.code for message in messages]


def trial(control_times, treated_times, event=1):
    """Two arms of one size, in which every unit has the same weight."""
    size = len(control_times)
    design = fm.weight(np.repeat([0, 1], size), np.tile(np.arange(size) % 2, 2))
    return design.survival(np.append(control_times, treated_times), np.tile(np.broadcast_to(event, size), 2))


DAYS = np.arange(1.0, 41)


@pytest.mark.parametrize(("horizon", "expected"), [(4, ["few-events"]), (5, [])])
def test_few_events(horizon, expected):
    survival = trial(DAYS, DAYS)
    assert codes(survival.restricted_mean(horizon).warnings) == expected
    risk = analysis_of(survival.risk(horizon))
    assert risk.events == (horizon, horizon) and "small-counts" in codes(risk.notes) and not risk.warnings


@pytest.mark.parametrize(
    ("horizon", "event", "expected"), [(32, DAYS != 3, ["few-at-risk"]), (31, DAYS != 3, []), (32, 1, [])]
)
def test_few_at_risk_after_some_censoring(horizon, event, expected):
    assert codes(trial(DAYS, DAYS, event).risk(horizon).warnings) == expected


@pytest.mark.parametrize(("mean", "warns"), [(-0.01, True), (-1e-12, False), (5 + 1e-12, False), (5.01, True)])
def test_out_of_range(mean, warns):
    effects = fm.Effects((0, 1), [2, mean], np.eye(2), analysis_of(trial(DAYS, DAYS)))
    assert codes(out_of_range(effects, ceiling=5)) == (["estimate-out-of-range"] if warns else [])


@pytest.mark.parametrize(
    ("size", "late_ratio", "warns"),
    [(1_000, 2.0, True), (40, 2.0, False), (20_000, 1.15, False)],
    ids=["clear and large", "large but not clear", "clear but small"],
)
def test_non_proportional_hazards(size, late_ratio, warns):
    control = -np.log1p(-(np.arange(size) + 0.5) / size)  # the quantiles of an exponential time
    median = np.log(2)
    treated = np.where(control < median, control, median + (control - median) / late_ratio)
    warnings = trial(control, treated).hazard_ratios().attrs["warnings"]
    assert codes(warnings) == (["non-proportional-hazards"] if warns else [])


def censoring_problem(*cells):
    """Each cell is (number of units, x, time, status)."""
    sizes, *columns = np.transpose(cells)
    x, time, status = (np.repeat(column, sizes).astype(float) for column in columns)
    table = life_table(np.arange(len(time), dtype=np.int32), time, status, np.ones(len(time)))
    with np.errstate(all="ignore"):  # as in every public call: a trial step may overflow, and is then rejected
        return CensoringCurve(table, x[table.rows, None]).censoring_problem(10)


@pytest.mark.parametrize(
    ("steady", "leaving", "problem"),
    [(100, 19, "one event stands for 20"), (10_000, 19, None), (10, 3, None)],
    ids=["unusual and swaying", "unusual but lost in the crowd", "swaying but not unusual"],
)
def test_one_event_that_stands_for_many(steady, leaving, problem):
    assert censoring_problem((steady, 0, 2, 1), (leaving, 1, 1, 0), (1, 1, 2, 1)) == problem


@pytest.mark.parametrize(
    ("steady", "lost", "problem"),
    [(900, 100, "the weights account for 90% of the units"), (18, 2, None), (99_000, 1_000, None)],
    ids=["clear and large", "large but within the noise", "clear but small"],
)
def test_a_level_that_no_event_stands_for(steady, lost, problem):
    assert censoring_problem((steady, 0, 2, 1), (lost, 1, 1, 0)) == problem


def test_the_weights_are_not_checked_in_the_tail_of_the_curve():
    """The level is lost only after 99% of the events."""
    assert censoring_problem((900, 0, 2, 1), (100, 1, 3, 0), (10, 0, 4, 1)) is None


def test_unreliable_weights_have_their_code(design):
    noise = np.random.default_rng(0).normal(size=(360, 100))
    assert "unreliable-censoring-weights" in codes(design.survival("time", "died", censoring_covariates=noise).warnings)


@pytest.mark.usefixtures("usual_variances")
def test_the_notes(design):
    plain = design.survival("time", "died")
    assert codes(analysis_of(plain.risk(12, correction=None)).notes) == ["censoring-by-arm"]
    modelled = design.survival("time", "status", cause=1, censoring_covariates="x1").risk(12, correction="linear")
    assert codes(analysis_of(modelled).notes) == ["competing-events", "censoring-modelled", "corrected-off-curves"]


def test_units_without_weight_are_noted_only_if_there_are_some(cohort, design):
    def printed_codes(design):
        return [getattr(text, "code", None) for _, text in design.survival("time", "died").summary().below]

    assert "unweighted-units-uncounted" in printed_codes(fm.match("arm", ["x1", "x2"], data=cohort, reference="b"))
    assert "unweighted-units-uncounted" not in printed_codes(design)


def test_codes_are_raised_stored_and_pooled(cohort, design):
    with pytest.warns(fm.FastmatchWarning) as caught:
        survival = design.survival("time", cohort.died * (cohort.arm != "c"))
    assert [warning.message.code for warning in caught] == ["arm-without-events"]
    survival.restricted_mean(12, correction=None)
    expected = codes(survival.warnings)
    assert {"arm-without-events", "few-events"} <= set(expected)
    for result in (pickle.loads(pickle.dumps(survival)), fm.pool([survival, survival])):
        assert codes(result.warnings) == expected
