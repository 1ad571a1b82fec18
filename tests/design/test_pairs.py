"""The exported pairs hold the whole match."""

import numpy as np
import pytest

import fastmatch as fm
from cohorts import simulated


@pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("reference", [None, "b"])
@pytest.mark.parametrize("method", ["gps", "vector", "scalar", "covariates"])
def test_the_estimate_weights_and_counts_follow_from_the_pairs(method, reference, tied):
    y, codes, x = simulated(300, columns=3, tied=tied)
    arm, x[:3, 0] = np.array(["a", "b", "c"])[codes], np.nan
    design = fm.match(arm, x, method=method, reference=reference, matches=2, caliper=0.5, missing="drop")
    pairs, targets = design.pairs(), np.flatnonzero(design.retained)
    assert list(pairs.columns) == ["unit", "arm", "donor", "weight", "distance"]
    assert (arm[pairs.donor] == pairs.arm).all()
    np.testing.assert_array_equal(pairs.unit[pairs.unit == pairs.donor], targets)
    np.testing.assert_allclose(pairs.groupby(["unit", "arm"]).weight.sum(), np.ones(3 * len(targets)))
    np.testing.assert_allclose(design.weights, np.bincount(pairs.donor, pairs.weight, 300))
    counts, across_arms = np.zeros((300, 3), int), pairs[pairs.unit != pairs.donor]
    np.add.at(counts, (across_arms.donor, codes[across_arms.unit]), 1)
    np.testing.assert_array_equal(design.counts, counts)
    basic, corrected = [], []
    for label, in_arm in pairs.groupby("arm"):
        rows = 3 + np.flatnonzero(arm[3:] == label)
        slopes = np.linalg.lstsq(np.column_stack([np.ones(len(rows)), x[rows]]), y[rows], rcond=None)[0][1:]
        basic.append(in_arm.weight @ y[in_arm.donor] / len(targets))
        corrected.append(basic[-1] + in_arm.weight @ (x[in_arm.unit] - x[in_arm.donor]) @ slopes / len(targets))
    np.testing.assert_allclose(design.estimate(y, correction=None).means, basic)
    np.testing.assert_allclose(design.estimate(y).means, corrected)


def test_distances_are_in_the_matching_metric():
    _, arm, x = simulated()
    pairs = fm.match(arm, x, method="covariates", metric="euclidean").pairs()
    np.testing.assert_allclose(pairs.distance, np.linalg.norm(x[pairs.unit] - x[pairs.donor], axis=1))
