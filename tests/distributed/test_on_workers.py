"""A match on the workers gives what a match in memory gives."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from clusters import kill_worker, local_client, partitioned
from cohorts import assert_same_effects, simulated, unit_contributions
from fastmatch.distributed import columns as worker_columns
from fastmatch.distributed import passes, teams
from fastmatch.distributed.array import DistributedArray
from fastmatch.distributed.match import DistributedMatch
from fastmatch.distributed.search import nearest, network

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
PLAIN, TIED = ["a", "b", "c"], ["p", "q", "site"]


def cohort():
    y, arm, x = simulated(1200, columns=3)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(x, columns=PLAIN).assign(
        y=y,
        curved=y + 2 * x[:, 0] ** 2,
        event=np.where(y > 1, "yes", "no"),
        arm=np.array(["low", "mid", "high"])[arm],
        two=np.minimum(arm, 1),
        four=arm + (arm == 2) * rng.integers(0, 2, 1200),
        p=np.round(x[:, 0] * 2),
        q=np.round(x[:, 1]),
        site=np.where(x[:, 2] > 0, "north", "south"),
        ward=rng.integers(0, 250, 1200),
        gaps=np.where(rng.random(1200) < 0.1, np.nan, x[:, 2]),
    )
    return frame.sort_values(["arm", "site"], ignore_index=True)


FRAME = cohort()


@pytest.fixture(scope="module")
def running_client():
    with local_client() as client:
        yield client


@pytest.fixture
def client(running_client, monkeypatch):
    monkeypatch.setattr(worker_columns, "FEWEST_ROWS", 0)
    monkeypatch.setattr(nearest, "UNITS_PER_BOX", 300)
    monkeypatch.setattr(teams, "_MOST_UNITS", 600)  # too few for a whole search
    with dask.config.set(scheduler=running_client):
        yield running_client


def both(treatment="arm", covariates=PLAIN, **options):
    design, expected = (fm.match(treatment, covariates, data=data, **options) for data in (partitioned(FRAME), FRAME))
    assert isinstance(design._design, DistributedMatch)
    assert repr(design) == repr(expected)
    return design, expected


def assert_same_estimate(designs, outcome="y", **options):
    found, expected = (design.estimate(outcome, **options) for design in designs)
    assert_same_effects(found, expected)
    assert str(found) == str(expected)


@pytest.mark.parametrize(
    ("design", "estimator"),
    [
        ({"covariates": TIED, "matches": 3}, {"correction": None}),
        ({"treatment": "two", "reference": 1, "exact": ["ward"]}, {"residuals": False, "variance_matches": 2}),
        ({"covariates": TIED, "method": "vector", "reference": "mid", "exact": ["q", "site"], "matches": 4}, {}),
        ({"treatment": "four", "method": "vector", "reference": 0}, {"correction": "quadratic"}),
        ({"method": "scalar", "reference": "low", "caliper": 0.01}, {"correction": None}),
        ({"covariates": "~ bs(a, df=4) + gaps", "missing": "drop", "trim": 0.15}, {"outcome": "curved"}),
        ({"metric": "euclidean", "common_support": True}, {"outcome": "event", "correction": "logistic"}),
        ({"matches": 4, "min_matches": 1, "caliper": 0.1}, {"correction": "linear"}),
        ({"covariates": ["a", "gaps", "site"], "missing": "indicator"}, {"correction": "linear"}),
    ],
)
def test_each_option_gives_the_answer_in_memory(client, design, estimator):
    designs = both(**design)
    assert_same_estimate(designs, **estimator)
    assert designs[0]._design._fetched.with_links is None
    np.testing.assert_allclose(designs[0]._design.weights, designs[1]._design.weights)


@pytest.mark.parametrize("options", [{"reference": "mid", "exact": "site", "caliper": 0.2}, {"covariates": TIED}])
def test_searches_that_are_left_whole_give_the_answer_in_memory(client, monkeypatch, options):
    monkeypatch.setattr(teams, "_MOST_UNITS", 1200)
    monkeypatch.setattr(nearest, "_plan_boxes", lambda *_: pytest.fail("A search was cut."))
    assert_same_estimate(both(**options), correction="linear")


def test_the_default_call_fetches_no_vector(client, monkeypatch, tmp_path):
    """Dask cuts the files elsewhere for a later outcome, since it reads fewer columns then."""
    for at in range(12):
        FRAME[100 * at : 100 * (at + 1)].to_parquet(tmp_path / f"{at:02}.parquet")
    names, data = [*PLAIN, *TIED], dd.read_parquet(tmp_path)
    assert len(data[["y", "arm", *names]].to_delayed()) != len(data[["y", "arm", "a", "b"]].to_delayed())
    monkeypatch.setattr(DistributedArray, "__array__", lambda *_: pytest.fail("A vector came to the caller."))
    monkeypatch.setattr("fastmatch.analysis.stages.find_matches", lambda *_: pytest.fail("The caller searched."))
    found = fm.estimate("y", "arm", names, data=data, correction="linear")
    later = fm.match("arm", names, data=data).estimate("y", correction="linear")
    monkeypatch.undo()
    for effects in (found, later):
        assert_same_effects(effects, fm.estimate("y", "arm", names, data=FRAME, correction="linear"))


def test_what_needs_the_links_gets_them(client):
    designs = design, expected = both(reference="mid", caliper=0.2, exact="site", common_support=True)
    pd.testing.assert_frame_equal(design.balance().by_pair, expected.balance().by_pair)
    pd.testing.assert_frame_equal(design.matched_data().compute(), expected.matched_data(), check_dtype=False)
    np.testing.assert_allclose(design.scores, expected.scores)
    assert_same_effects(*(own.survival(FRAME.a.abs(), "event").risk(0.5) for own in designs))
    assert (design.retained == expected.retained).all() and design._design._fetched.with_links is None
    pd.testing.assert_frame_equal(design.pairs(), expected.pairs())
    assert_same_estimate(designs, variance="sample", clusters="ward")


def test_each_unit_has_the_contribution_that_it_has_in_memory(client):
    on_workers, in_memory = (unit_contributions(design, "y", "linear") for design in both())
    for values, expected in zip(on_workers, in_memory, strict=True):
        np.testing.assert_allclose(values, expected, atol=1e-10)


def test_a_design_outlives_its_client_and_pickles(client):
    (design, expected), (other, _) = both(), both()
    stored = pickle.dumps(design)
    with dask.config.set(scheduler="threads"):
        for each in (other, pickle.loads(stored)):
            assert_same_estimate((each, expected))
            np.testing.assert_allclose(each.weights, expected.weights)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"y": FRAME.y.mask(FRAME.index == 900)}, {}),
        ({"y": FRAME.a}, {}),
        ({"arm": FRAME.a.round(1)}, {}),
        ({"arm": FRAME.arm.mask(FRAME.index == 900, "Low")}, {}),
        ({"arm": FRAME.two, "b": FRAME.two}, {}),
        ({"a": FRAME.a.mask(FRAME.arm == "low")}, {"missing": "drop"}),
        ({}, {"caliper": 1e-9}),
    ],
)
def test_errors_are_those_in_memory(client, changes, options):
    frame, messages = FRAME.assign(**changes), []
    for data in (partitioned(frame), frame):
        with pytest.raises(fm.InputError) as error:
            fm.match("arm", PLAIN, data=data, **options).estimate("y")
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def test_values_for_each_unit_and_the_models_are_those_in_memory(client):
    design, expected = both(covariates=[*PLAIN[:2], "gaps"], missing="drop", reference="mid")
    values, expected_values = design.unit_values("y"), expected.unit_values("y")
    pd.testing.assert_frame_equal(values.to_frame(), expected_values.to_frame(), atol=1e-9)
    np.testing.assert_allclose(values.predict(partitioned(FRAME)), expected_values.fitted, atol=1e-9)
    pd.testing.assert_frame_equal(design.score_model.coefficients, expected.score_model.coefficients)
    assert_same_estimate((design, expected), correction=expected_values.fitted)


def test_attrition_counts_rows_that_never_came_to_the_caller(client):
    design, expected = both(covariates=["gaps", *PLAIN[:2]], missing="drop", trim=0.1, caliper=0.05)
    assert design._design.cohort.incomplete.dropped_treatment is None
    assert "analysed as targets" in expected.attrition().index
    pd.testing.assert_frame_equal(design.attrition(), expected.attrition())


def test_a_worker_killed_between_shuffles_changes_nothing(client, monkeypatch):
    """It comes last, since the worker stays dead."""
    monkeypatch.setattr(passes, "_MEMORY_SHARE", 0)  # its disk goes with it
    designs, exchange, calls = both(covariates=TIED), network.exchange, []

    def kill_then_exchange(*arguments):
        calls.append(client.has_what())
        if len(calls) == 3:
            kill_worker(client.cluster, max(calls[-1], key=lambda worker: len(calls[-1][worker])))
        return exchange(*arguments)

    monkeypatch.setattr(network, "exchange", kill_then_exchange)
    assert_same_estimate(designs)
    assert len(client.nthreads()) == 1
