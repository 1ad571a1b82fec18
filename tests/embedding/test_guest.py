"""As a guest in another program: its threads, its processes, its settings and its data."""

import gc
import io
import os
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import threadpoolctl

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch_kernels import threads
from fastmatch_kernels.search import index

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
METHODS = ["gps", "vector", "scalar", "covariates"]


def test_eight_threads_get_the_answers_of_one():
    y, arm, x = simulated(22_000)  # enough for each call to start threads of its own
    shared = fm.match(arm, x)

    def answer(at):
        own = fm.estimate(y, arm, x, method=METHODS[at % 4], threads=2)
        return own.to_json(), shared.estimate(y + at, correction=[None, "linear"][at % 2]).to_json()

    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(answer, range(8)))
    shared = fm.match(arm, x)
    assert together == list(map(answer, range(8)))


def test_forked_spawned_and_joblib_workers_after_a_match(python):
    code = """
        import multiprocessing
        import joblib
        import fastmatch as fm
        from cohorts import simulated

        def answer(y, arm, x):
            return fm.estimate(y, arm, x, threads=2).to_json()

        if __name__ == "__main__":
            cohort = simulated(40_000, confounding=0.3)
            expected, found = answer(*cohort), []
            for method, size in (("fork", 2), ("spawn", 1)):
                with multiprocessing.get_context(method).Pool(size) as pool:
                    found += pool.starmap(answer, [cohort] * 2)
            found += joblib.Parallel(2)([joblib.delayed(answer)(*cohort)])
            print(found.count(expected))
    """
    assert python(code) == "5"


def test_the_host_is_left_as_it_was_and_nothing_is_printed(python):
    code = """
        import contextlib, io, logging, multiprocessing, os, random, threading, warnings
        import numba, numpy as np, scipy.linalg, threadpoolctl
        from numba.np.ufunc import parallel
        from fastmatch import estimate, match, weight
        from cohorts import simulated

        def state():
            return {
                "numba": (numba.config.THREADING_LAYER, numba.config.NUMBA_NUM_THREADS, parallel._is_initialized),
                "blas": {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()},
                "random": (repr(np.random.get_state()), random.getstate()),
                "errors": np.geterr(),
                "filters": list(warnings.filters),
                "logging": (list(logging.root.handlers), logging.root.level, logging.root.manager.disable),
                "threads": threading.active_count(),
                "start method": multiprocessing.get_start_method(allow_none=True),
                "environment": dict(os.environ),
                "inputs": [(values.tobytes(), values.flags.writeable) for values in (y, arm, x)],
            }

        y, arm, x = simulated(22_000, confounding=0.3)
        np.seterr(all="raise")
        before = state()
        for method in ("gps", "vector", "scalar", "covariates"):
            design = match(arm, x, method=method, threads=2)
            design.estimate(y), design.balance(), design.pairs(), design.counts, design.scores
        weight(arm, x).estimate(y > 0, "logistic")
        with contextlib.redirect_stderr(io.StringIO()) as bar:
            estimate(y, arm, x, progress=True)
        print([name for name, value in state().items() if value != before[name]], "Estimating" in bar.getvalue())
    """
    assert python(code) == "[] True"


def test_standard_error_may_be_absent_closed_or_a_logger(monkeypatch):
    cohort, closed = simulated(), io.StringIO()
    expected = fm.estimate(*cohort)
    closed.close()
    for stream in (None, closed, type("Logger", (), {"write": print})()):
        monkeypatch.setattr(sys, "stderr", stream)
        assert_same_effects(fm.estimate(*cohort), expected)


@pytest.mark.parametrize("limit", ["affinity", "container", "variable", None])
def test_no_more_threads_start_than_the_process_may_use(monkeypatch, limit):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(1 if limit == "affinity" else 4), raising=False)
    monkeypatch.setattr(threads, "container_cores", lambda: 1 if limit == "container" else None)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1" if limit == "variable" else "")
    monkeypatch.setattr("numba.core.config.reload_config", lambda: None)  # Numba would act on the variable too
    started, start = [], threads.threading.Thread.start
    monkeypatch.setattr(threads.threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    fm.estimate(*simulated(22_000))
    assert bool(started) == (limit is None)


@pytest.mark.parametrize(
    ("files", "membership", "cores"),
    [
        ({"cpu.max": "max 100000"}, "0::/", None),
        ({"cpu.max": "150000 100000"}, "0::/", 2),
        ({"pod/cpu.max": "300000 100000", "pod/app/cpu.max": "max 100000"}, "0::/pod/app", 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, "3:cpu,cpuacct:/docker/a", 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "3:cpu:/", None),
    ],
)
def test_container_quotas(tmp_path, files, membership, cores):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.container_cores(tmp_path, tmp_path / "membership") == cores


@pytest.mark.parametrize("protocol", [4, 5])
@pytest.mark.parametrize("kind", [*METHODS, "weight"])
def test_designs_and_effects_pickle(kind, protocol):
    y, arm, x = simulated()
    data = pd.DataFrame({"y": y, "arm": arm, "a": x[:, 0], "b": x[:, 1]})
    design = (
        fm.weight("arm", "~ a + b", data=data)
        if kind == "weight"
        else fm.match("arm", ["a", "b"], data=data, method=kind)
    )
    effects = design.estimate("y", correction="quadratic")
    copied, stored = pickle.loads(pickle.dumps((design, effects), protocol))
    assert copied.estimate("y", correction="quadratic").to_json() == stored.to_json() == effects.to_json()
    assert not copied.weights.flags.writeable


def test_many_calls_do_not_grow_memory():
    y, arm, x = simulated(120, columns=2)
    design = fm.match(arm, x)

    def held_after(calls):
        for at in range(calls // 2):
            fm.estimate(y, arm, x + at)
            design.estimate(y + at)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        # One of the interpreter's own tables may be enlarged in any one stretch, but a leak shows in both.
        held = [held_after(50), held_after(300), held_after(300)]
        assert np.diff(held).min() < 30_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["arrays", "dict", "lists", "series", "records", "pandas", "polars"])
@pytest.mark.parametrize("function", [fm.match, fm.weight])
def test_later_edits_do_not_reach_a_design(function, form):
    y, arm, x = simulated(columns=1)
    arm, scores = arm.astype(np.int32), fm.match(arm, x).scores.copy()
    columns = {"y": y.copy(), "arm": arm, "x": x[:, 0]}
    data = {
        "arrays": None,
        "dict": columns,
        "lists": {name: values.tolist() for name, values in columns.items()},
        "series": {name: pd.Series(values.copy()) for name, values in columns.items()},
        "records": pd.DataFrame(columns).to_records(index=False),
        "pandas": pd.DataFrame(columns),
        "polars": pl.DataFrame({name: values.tolist() for name, values in columns.items()}),
    }[form]
    design = function(arm, x, scores=scores) if data is None else function("arm", "x", data=data, scores=scores)

    def seen():
        return design.estimate(y if data is None else "y", correction="linear").to_json(), repr(design.balance())

    before = seen()
    arm[:50], x[:50], scores[:50] = 0, 9, 1 / 3
    for name in () if data is None else columns:
        if form == "pandas":
            data.loc[0, name] = 99
        elif form == "polars":
            data[0, name] = 99
        else:
            data[name][0] = 99
    assert seen() == before
    with pytest.raises(ValueError, match="read-only"):
        design.weights[0] = 1
    with pytest.raises(AttributeError):
        design.arms = ()


def test_a_wide_index_is_built_without_waking_the_threads_of_blas(monkeypatch):
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    seen, leading_axes = [], index.leading_axes
    monkeypatch.setattr(index, "leading_axes", lambda *given: seen.append(counts()) or leading_axes(*given))
    with threadpoolctl.threadpool_limits(2, "blas"):
        fm.NeighborIndex(np.random.default_rng(0).standard_normal((3000, 20)))
        assert 1 in seen[0] and counts() == {2}
