"""A Dask table, on a cluster of worker processes and on Dask's own threads, gives what memory gives."""

import gc
import pickle
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import fastmatch as fm
from clusters import from_parts, kill_worker, local_client, partitioned
from cohorts import assert_same_effects, simulated
from fastmatch.design.scores import scored as scores
from fastmatch.distributed import pass_tasks, passes, spill

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
NAMES = ["a", "b", "site", "sex"]


def cohort():
    """Tied rows everywhere; sorted, so that most partitions lack an arm or a category."""
    y, arm, x = simulated(900, columns=5)
    return pd.DataFrame({
        "y": y,
        "event": y > 1,
        "arm": pd.Categorical(np.array(["low", "mid", "high"])[arm], ["low", "mid", "high"]),
        "a": np.round(x[:, 0] * 2),
        "b": np.round(x[:, 1]).astype(int),
        "site": np.array(["north", "east", "west"])[np.digitize(x[:, 2], [-0.5, 0.5])],
        "sex": pd.Categorical(np.where(x[:, 3] > 0, "m", "f"), ["m", "f"]),
        "region": np.where(x[:, 4] > 0, "upper", "lower"),
    }).sort_values(["arm", "site"], ignore_index=True)  # fmt: skip


FRAME = cohort()


@pytest.fixture(scope="module")
def running_client():
    with local_client() as client:
        yield client


@pytest.fixture
def client(running_client):
    with dask.config.set(scheduler=running_client):
        yield running_client


@pytest.fixture(params=["in memory", "on disk", "read again", "threads"])
def scheduler(request, monkeypatch):
    """Where the covariate matrices are kept on a cluster, or "threads" for no cluster."""
    if request.param != "threads":
        request.getfixturevalue("client")
    if request.param in ("on disk", "read again"):
        monkeypatch.setattr(passes, "_MEMORY_SHARE", 0)
    if request.param == "read again":
        monkeypatch.setattr(spill, "_DISK_SHARE", 0)
        monkeypatch.setattr(pass_tasks, "_BATCH_BYTES", 1)
    return request.param


def is_cached(design):
    rows = design._design.scored.cohort.rows
    return rows._matrices() is not rows._encoders


@pytest.mark.parametrize("partitions", [1, 40])
def test_effects_equal_those_in_memory(client, partitions):
    effects = fm.estimate("y", "arm", NAMES, data=partitioned(FRAME, partitions))
    assert effects.arms == ("low", "mid", "high")
    assert_same_effects(effects, fm.estimate("y", "arm", NAMES, data=FRAME))


def test_a_match_with_every_control(scheduler):
    frame = FRAME.assign(a=FRAME.a.mask(FRAME.index % 50 == 0), site=FRAME.site.mask(FRAME.index >= 770))
    options = {"exact": "region", "missing": "drop", "common_support": True, "reference": "mid", "method": "vector"}
    design, expected = (fm.match("arm", NAMES, data=data, **options) for data in (partitioned(frame), frame))
    assert is_cached(design) == (scheduler in ("in memory", "on disk"))
    assert repr(design) == repr(expected)
    pd.testing.assert_frame_equal(design.pairs(), expected.pairs())
    pd.testing.assert_frame_equal(design.balance().by_pair, expected.balance().by_pair)
    assert_same_effects(design.estimate("y", correction="quadratic"), expected.estimate("y", correction="quadratic"))
    if scheduler != "read again":  # There, each step of a logistic fit would read the table again.
        assert_same_effects(
            design.estimate("event", correction="logistic"), expected.estimate("event", correction="logistic")
        )


@pytest.mark.parametrize("scheduler", ["in memory", "threads"], indirect=True)
def test_weighting(scheduler):
    design, expected = (fm.weight("arm", NAMES, data=data) for data in (partitioned(FRAME), FRAME))
    pd.testing.assert_frame_equal(design.balance().table, expected.balance().table)
    assert_same_effects(design.estimate("y"), expected.estimate("y"))
    assert_same_effects(design.estimate(FRAME.y.to_numpy(), "linear"), expected.estimate("y", "linear"))


def test_a_design_outlives_its_client_and_pickles(running_client):
    with dask.config.set(scheduler=running_client):
        design = fm.match("arm", NAMES, data=partitioned(FRAME))
        stored = pickle.dumps(design)
    for survivor in (design, pickle.loads(stored)):
        assert_same_effects(survivor.estimate("y"), fm.estimate("y", "arm", NAMES, data=FRAME))


def test_parquet_files_with_a_later_outcome(client, tmp_path):
    """Dask joins files into partitions by how many of their columns it reads."""
    frame = FRAME.astype({"arm": str, "sex": str}).assign(**{f"unused {number}": 0 for number in range(4)})
    for part in range(12):
        frame[75 * part : 75 * (part + 1)].to_parquet(tmp_path / f"{part:02}.parquet")
    names = [*NAMES, "region"]
    data = dd.read_parquet(tmp_path)
    data = data[data.a > -100]
    assert len(data[["arm", *names]].to_delayed()) != len(data[["y", "arm", "a", "b"]].to_delayed())
    design = fm.match("arm", names, data=data)
    assert_same_effects(design.estimate("y"), fm.estimate("y", "arm", names, data=frame))


def test_threads_limits_the_local_scheduler():
    running = set()
    counts_running = []

    def read(part):
        running.add(part.index[0])
        time.sleep(0.005)
        counts_running.append(len(running))
        running.discard(part.index[0])
        return part

    parts = [dask.delayed(read)(FRAME[start::3]) for start in range(3)]
    fm.weight("arm", ["a"], data=dd.from_delayed(parts, meta=FRAME[:0]), threads=1)
    assert max(counts_running) == 1


def test_scores_in_columns():
    frame = FRAME.join(pd.DataFrame(fm.match("arm", ["a"], data=FRAME).scores, columns=["low", "mid", "high"]))
    options = {"scores": ["high", "low", "mid"], "correction": None}
    effects = fm.estimate("y", "arm", NAMES, data=partitioned(frame), **options)
    assert_same_effects(effects, fm.estimate("y", "arm", ["a"], data=FRAME, correction=None))


def test_a_code_that_repeats_only_across_partitions_is_no_identifier():
    frame = FRAME.assign(clinic_id=np.arange(900) % 300)
    data = from_parts([frame[:300], frame[300:600], frame[600:]])
    assert_same_effects(*(fm.estimate("y", "arm", ["a", "clinic_id"], data=table) for table in (data, frame)))


@pytest.mark.parametrize(
    ("name", "value"),
    [("a", np.nan), ("a", np.inf), ("a", "unknown"), ("a", 1e200), ("y", "lost"), ("site", "North"), ("arm", None)],
)
def test_a_bad_value_in_one_partition_gives_the_same_error(client, name, value):
    frame = FRAME.astype({"arm": str})
    values = frame[name][300:600].tolist()
    values[17] = value
    parts = [frame[:300], frame[300:600].assign(**{name: values}), frame[600:]]
    with pytest.raises(fm.InputError, match=name) as expected:
        fm.estimate("y", "arm", NAMES, data=pd.concat(parts))
    with pytest.raises(fm.InputError) as refusal, dask.config.set({"dataframe.convert-string": False}):
        fm.estimate("y", "arm", NAMES, data=from_parts(parts))
    assert str(refusal.value) == str(expected.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "covariates"}, "Use method='gps'"),
        ({"covariates": "~ I(a - a.mean())"}, "assign"),
        ({"covariates": FRAME[["a"]].to_numpy()}, "column names"),
        ({"covariates": ["A"]}, "Did you mean 'a'"),
        ({"covariates": []}, "no covariates"),
        ({"scores": LogisticRegression()}, "pass its scores"),
        ({"data": partitioned(FRAME).a}, "Dask DataFrame"),
        ({"data": partitioned(FRAME[:0])}, "no rows"),
        ({"data": partitioned(FRAME.assign(a=pd.Timestamp(0)))}, "'a' holds dates"),
        ({"data": partitioned(FRAME.assign(id=range(900))), "covariates": ["id"]}, "identifier"),
        ({"data": None, "treatment": partitioned(FRAME).arm}, "Dask collection"),
    ],
)
def test_what_cannot_work_says_so(changes, message):
    with pytest.raises(fm.InputError, match=message):
        fm.match(**{"treatment": "arm", "covariates": NAMES, "data": partitioned(FRAME), **changes})


def test_rows_that_change_order_are_refused():
    rng = np.random.default_rng(0)
    unsteady = dask.delayed(lambda: FRAME.iloc[rng.permutation(900)])()
    with pytest.raises(fm.InputError, match="another order"):
        fm.match("arm", NAMES, data=dd.from_delayed([unsteady], meta=FRAME[:0]))


def test_a_later_outcome_from_reordered_files_is_refused(tmp_path):
    FRAME.to_parquet(tmp_path / "part.parquet")
    design = fm.match("arm", NAMES, data=dd.from_map(pd.read_parquet, [tmp_path / "part.parquet"]))
    FRAME[::-1].to_parquet(tmp_path / "part.parquet")
    with pytest.raises(fm.InputError, match="another order"):
        design.estimate("y", correction=None)


@pytest.mark.parametrize("scheduler", ["on disk"], indirect=True)
@pytest.mark.parametrize(("covariates", "scans_that_write_no_file"), [(NAMES, 3), (["a", "b"], 0)])
def test_each_file_costs_one_read_and_the_disks_are_cleared(
    client, scheduler, tmp_path, covariates, scans_that_write_no_file
):
    def read(start):
        with open(tmp_path / "reads", "a") as log:
            log.write(".")
        return FRAME[start : start + 300]

    def files_on_disk():
        return sum(client.run(lambda: sum(map(len, spill._files.values()))).values())

    def wait_for_files_to_go():
        deadline = time.monotonic() + 600  # only a guard against a hang
        while files_on_disk():
            assert time.monotonic() < deadline
            gc.collect()

    wait_for_files_to_go()
    design = fm.match("arm", covariates, data=dd.from_map(read, [0, 300, 600], meta=FRAME[:0]))
    # A worker that takes over a task reads its partition for itself.
    assert 3 <= len((tmp_path / "reads").read_text()) - scans_that_write_no_file == files_on_disk() <= 6
    np.testing.assert_allclose(design.weights, fm.match("arm", covariates, data=FRAME).weights)
    del design
    wait_for_files_to_go()


@pytest.mark.parametrize("scheduler", ["on disk"], indirect=True)
@pytest.mark.parametrize("remake", [lambda data: data.persist(), lambda data: data.repartition(npartitions=6)])
def test_partitions_that_cannot_be_read_alone_are_not_put_on_disk(scheduler, remake):
    design = fm.weight("arm", ["a"], data=remake(from_parts([FRAME[:450], FRAME[450:]])))
    assert not is_cached(design)
    np.testing.assert_allclose(design.weights, fm.weight("arm", ["a"], data=FRAME).weights)


def test_a_worker_killed_in_mid_run_changes_nothing(client, monkeypatch):
    expected = fm.estimate("y", "arm", NAMES, data=FRAME)
    fit_logit = scores.fit_logit
    results_lost = []

    def kill_then_fit(*arguments, **options):
        holdings = client.has_what()
        busiest = max(holdings, key=lambda worker: len(holdings[worker]))
        results_lost.append(len(holdings[busiest]))
        kill_worker(client.cluster, busiest)
        return fit_logit(*arguments, **options)

    monkeypatch.setattr(scores, "fit_logit", kill_then_fit)
    assert_same_effects(fm.estimate("y", "arm", NAMES, data=partitioned(FRAME)), expected)
    assert len(results_lost) == 1 and results_lost[0] > 0
