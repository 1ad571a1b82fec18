"""Compiling pynndescent takes minutes, so a stand-in tries our own logic."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial import KDTree

import fastmatch as fm
from cohorts import assert_same_effects, simulated

OPTIONS = {"method": "covariates", "reference": 0, "matches": 2}
Y, ARM, X = simulated(2400, 2, 8)


class Forgetful:
    """Never finds every tenth point, so its answers depend on the points' order, as a graph's do."""

    def __init__(self, points, *, random_state, n_jobs):
        self._known = np.flatnonzero(np.arange(len(points)) % 10)
        self._tree = KDTree(points[self._known])

    def query(self, points, k, *, epsilon):
        distances, candidates = self._tree.query(points, k)
        return self._known[candidates], distances


def matched_pairs(design):
    return sorted(design.pairs().query("arm == 1")[["unit", "donor"]].itertuples(False))


def test_the_recall_is_reported_and_row_order_changes_nothing(monkeypatch):
    monkeypatch.setattr("fastmatch.design.matching.approximate._graph_class", lambda: Forgetful)
    design = fm.match(ARM, X, search="approximate", **OPTIONS)
    effects, exact = design.estimate(Y, correction="linear"), set(matched_pairs(fm.match(ARM, X, **OPTIONS)))
    recall = len(exact.intersection(matched_pairs(design))) / len(exact)
    assert 0.85 < recall < 0.95
    assert float(re.search(r"recall\s(\d\.\d+)", str(effects))[1]) == pytest.approx(recall, abs=0.04)
    turned = fm.estimate(Y[::-1], ARM[::-1], X[::-1], search="approximate", correction="linear", threads=1, **OPTIONS)
    assert_same_effects(turned, effects)


@pytest.mark.parametrize("distance", [np.inf, np.nan, np.finfo(np.float32).max])
def test_slots_left_unfilled_go_to_the_exact_search(monkeypatch, distance):
    class Unfilled(Forgetful):
        def query(self, points, k, **options):
            candidates, distances = super().query(points, k, **options)
            candidates[:, -1], distances[:, -1] = candidates[:, 0], distance
            return candidates, distances

    monkeypatch.setattr("fastmatch.design.matching.approximate._graph_class", lambda: Unfilled)
    assert matched_pairs(fm.match(ARM, X, search="approximate", **OPTIONS)) == matched_pairs(
        fm.match(ARM, X, **OPTIONS)
    )


def test_pynndescent_takes_our_arguments_and_its_import_changes_no_setting():
    code = """if True:
        import inspect, numba
        from fastmatch.design.matching import approximate

        layer, graph = numba.config.THREADING_LAYER, approximate._graph_class()
        assert layer == numba.config.THREADING_LAYER
        inspect.signature(graph).bind("points", random_state=0, n_jobs=1)
        inspect.signature(graph.query).bind("self", "points", 11, epsilon=0.15)
    """
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.skipif("FASTMATCH_SLOW_TESTS" not in os.environ, reason="compiles pynndescent; set FASTMATCH_SLOW_TESTS")
def test_pynndescent_itself():
    _, arm, x = simulated(2400, 2, 40)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    pairs = matched_pairs(fm.match(arm, x, search="approximate", **OPTIONS))
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert len(set(pairs)) == len(pairs)
    assert 0.9 < len(set(pairs) & set(matched_pairs(fm.match(arm, x, **OPTIONS)))) / len(pairs) < 1
    assert matched_pairs(fm.match(arm, x, search="approximate", threads=1, **OPTIONS)) == pairs
