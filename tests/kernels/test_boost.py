"""The booster's kernels, against trees that are grown row by row with least squares."""

import numpy as np
import pytest

from fastmatch.learners.bins import find_bins
from fastmatch_kernels.boost.applying import apply_trees
from fastmatch_kernels.boost.growing import IDENTITY, LOG, LOGIT, UNDECIDED, Training, grow
from fastmatch_kernels.boost.splitting import DOUBT, FEWEST, RIDGE

ROWS, LEARNED, ARMS = 400, 330, 3


def features(seed, width=3):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(ROWS, width))
    x[:, 1], x[:, 2] = x[:, 1] > 1, np.minimum(x[:, 2].round(), 6)
    return rng, x, find_bins(x, np.arange(width, dtype=np.int32), np.resize([1.0, -1.0], width))


def training(bins, x, arm, y, weight, link):
    promise, turn = np.full((2, x.shape[1] + 1), np.inf), np.zeros(2, np.int32)
    return Training(bins.of(x), arm, y, weight, np.zeros(ROWS), bins.values, bins.counts, promise, turn, link)


def test_bins_are_those_of_a_sorted_search():
    rng, x, bins = features(0)
    new = np.vstack([x, 3 * rng.standard_normal((200, 3))])
    for feature, found in enumerate(bins.of(new).T):
        edges = bins.edges[feature, 1 : bins.counts[feature]]
        assert list(found) == list(np.searchsorted(edges, new[:, feature] * bins.signs[feature], "right"))
    assert bins.counts[0] > 32 and list(bins.counts[1:]) == [2, 7]


def plain_node(binned, g, h, bins, unit, noise):
    """The best feature and knot, and the fitted value of each of that feature's bins."""

    def shrunk(signal, size):
        return signal / size * max(1 - DOUBT * noise * size / signal**2, 0) if signal else 0.0

    best = (0.0, 0, 64, np.zeros(64))
    for feature, own in enumerate(binned.T):
        count, ridge = bins.counts[feature], RIDGE * unit
        for knot in range(count - 2, -1, -1):
            if min(h[own > knot].sum(), h[own <= knot].sum()) < FEWEST * unit:
                continue
            values = bins.values[feature, :count]
            line = (values - h @ values[own] / h.sum()) * (count > 2)
            scatter = h @ line[own] ** 2 + ridge
            for shape in [1.0 * (np.arange(count) > knot), np.maximum(values - values[knot], 0)][: 1 + (count > 2)]:
                along = h @ (shape * line)[own] / scatter
                part = shape - h @ shape[own] / h.sum() - along * line
                size, signal = h @ part[own] ** 2 + ridge * (1 + along**2), g @ part[own]
                if (gain := (g @ line[own]) ** 2 / scatter + signal**2 / size) > best[0] * (1 + 1e-9):
                    table = shrunk(g.sum(), h.sum() + ridge) + shrunk(g @ line[own], scatter) * line
                    table += shrunk(signal, size) * part
                    best = (gain, feature, knot, table[np.clip(np.arange(64), own.min(), own.max())])
    return best[1:]


@pytest.mark.parametrize("link", [IDENTITY, LOGIT, LOG])
def test_trees_equal_plain_ones(link):
    rng, x, bins = features(link)
    arm, weight = rng.integers(0, ARMS, ROWS, np.int32), rng.uniform(0.5, 2, LEARNED)
    signal = np.sin(x[:, 0]) * (1 + arm) + x[:, 1] * (x[:, 2] - 1)
    y = [signal + rng.normal(0, 0.3, ROWS), rng.logistic(size=ROWS) < signal, rng.poisson(np.exp(signal / 3))][
        link
    ] * 1.0
    data, plan = training(bins, x, arm, y, weight, link), [(0, -1, -1, 3), (1, -1, -1, 2), (0, 1, 2, 2), (1, 0, 0, 1)]
    grow(data, np.array(plan, np.int32), ARMS, 0.5)
    expected, learned = np.zeros(ROWS), np.arange(ROWS) < LEARNED
    for by_arm, multiplier, _, depth in plan:
        mean = [expected, 1 / (1 + np.exp(-expected)), np.exp(expected)][link]
        factor = bins.values[multiplier, data.bins[:, multiplier]] if multiplier >= 0 else np.ones(ROWS)
        scale, slope = np.pad(weight, (0, ROWS - LEARNED)) * factor, [1, mean * (1 - mean), mean][link]
        g, h, node = scale * (y - mean), scale * factor * slope, arm * by_arm
        unit, noise = h.sum() / LEARNED, g @ g / h.sum()
        for _ in range(depth):
            for own in [node == number for number in np.unique(node)]:
                seen = own & learned
                feature, knot, table = plain_node(data.bins[seen], g[seen], h[seen], bins, unit, noise)
                step = 0.5 * (table if link == IDENTITY else table.clip(-2, 2))[data.bins[own, feature]]
                expected[own] += step * factor[own]
                g[own] -= h[own] * step
                node[own] = 2 * node[own] + (data.bins[own, feature] > knot)
    assert expected.std() > 0.1
    np.testing.assert_allclose(data.predictor, expected, atol=1e-9)


def test_applied_trees_give_what_growing_them_added_and_every_feature_gets_its_turn():
    rng, x, bins = features(5, 41)
    arm = rng.integers(0, ARMS, ROWS, np.int32)
    y = 3 * (x[:, 40] > 1) * arm + rng.standard_normal(ROWS)
    data, plan = training(bins, x, arm, y - y.mean(), np.ones(LEARNED), IDENTITY), [(UNDECIDED, -1, -1, 3)] * 12
    trees = grow(data, np.array([*plan, (1, 3, 40, 2)], np.int32), ARMS, 0.5)
    found = apply_trees(np.tile(data.bins, (3, 1)), bins.values, trees, ARMS)
    np.testing.assert_allclose(found[np.arange(3 * ROWS), np.tile(arm, 3)], np.tile(data.predictor, 3), atol=1e-12)
    assert set(trees.plan[:12, 0]) == {0, 1} and np.isfinite(data.promise[:, :-1].min(0)).all()
    assert (data.outcome - data.predictor)[LEARNED:].var() < 0.4 * y.var()
