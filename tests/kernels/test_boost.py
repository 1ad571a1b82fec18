"""The booster's kernels, against trees that are grown row by row with least squares; and the booster's decisions."""

import numpy as np
import pytest

from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch.learners.bins import find_bins
from fastmatch.learners.booster import Booster, Problem, _has_stalled, _rounds_to_keep
from fastmatch.learners.features import Features
from fastmatch.learners.folds import assign_folds
from fastmatch.learners.products import Product, ProductSearch, product_mean_squares
from fastmatch_kernels.boost import applying
from fastmatch_kernels.boost.binning import BINS, byte_columns, padded_length
from fastmatch_kernels.boost.growing import IDENTITY, LOG, LOGIT, Training, grow
from fastmatch_kernels.boost.scheduling import new_history
from fastmatch_kernels.boost.softplus import softplus
from fastmatch_kernels.boost.splitting import EVIDENCE, LEAST_SIDE_ROWS, RIDGE_ROWS
from fastmatch_kernels.boost.trees import BY_ARM, NO_FEATURE, TreePlan, Trees
from fastmatch_kernels.rows.bends import centered_with_bends
from fastmatch_kernels.threads import SERIAL

ROWS, TRAINING_ROWS, ARMS = 400, 330, 3


def features(seed, width=3):
    """Skewed columns, of which the second has two values and the third seven."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(ROWS, width))
    x[:, 1] = x[:, 1] > 1
    x[:, 2] = np.minimum(x[:, 2].round(), 6)
    return rng, x, find_bins(x, np.arange(width, dtype=np.int32), np.resize([1.0, -1.0], width))


def arms_in_blocks(rng, arms=ARMS):
    """Random arms, sorted within the training rows and within the held-out ones."""
    arm = rng.integers(0, arms, ROWS, np.int32)
    return np.concatenate([np.sort(arm[:TRAINING_ROWS]), np.sort(arm[TRAINING_ROWS:])])


def training(bins, x, arm, y, weight, link):
    arms = arm.max() + 1
    block = arm + arms * (np.arange(ROWS) >= TRAINING_ROWS)
    return Training(
        bins=bins.of(x),
        starts=np.searchsorted(block, np.arange(2 * arms + 1)),
        outcome=y,
        weight=np.pad(weight, (0, padded_length(TRAINING_ROWS) - TRAINING_ROWS)),
        predictor=np.zeros(ROWS),
        bin_values=bins.values,
        bin_counts=bins.counts,
        link=link,
    )


def test_bins_are_those_of_a_sorted_search():
    rng, x, bins = features(0)
    new_rows = np.vstack([x, 3 * rng.standard_normal((203, 3))])
    for feature, numbers in enumerate(bins.of(new_rows).by_row[:, : len(new_rows)]):
        edges = bins.edges[feature, 1 : bins.counts[feature]]
        assert list(numbers) == list(np.searchsorted(edges, new_rows[:, feature] * bins.signs[feature], "right"))
    assert bins.counts[0] > 32 and list(bins.counts[1:]) == [2, 7]


def plain_node(binned, g, h, bins, row_curvature, noise):
    """The best feature and knot, and the fitted value of each of that feature's bins."""

    def shrunken(score, information):
        return score / information * max(1 - EVIDENCE * noise * information / score**2, 0) if score else 0.0

    best_gain, best = 0.0, (0, BINS, np.zeros(BINS))
    ridge = RIDGE_ROWS * row_curvature
    for feature, row_bin in enumerate(binned.T):
        count = bins.counts[feature]
        values = bins.values[feature, :count]
        for knot in range(count - 2, -1, -1):
            if min(h[row_bin > knot].sum(), h[row_bin <= knot].sum()) < LEAST_SIDE_ROWS * row_curvature:
                continue
            line = values - h @ values[row_bin] / h.sum() if count > 2 else np.zeros(count)
            scatter = h @ line[row_bin] ** 2 + ridge
            step, bend = 1.0 * (np.arange(count) > knot), np.maximum(values - values[knot], 0)
            for shape in [step, bend] if count > 2 else [step]:
                along_line = h @ (shape * line)[row_bin] / scatter
                orthogonal = shape - h @ shape[row_bin] / h.sum() - along_line * line
                information = h @ orthogonal[row_bin] ** 2 + ridge * (1 + along_line**2)
                score = g @ orthogonal[row_bin]
                gain = (g @ line[row_bin]) ** 2 / scatter + score**2 / information
                if gain > best_gain * (1 + 1e-9):
                    table = shrunken(g.sum(), h.sum() + ridge) + shrunken(g @ line[row_bin], scatter) * line
                    table += shrunken(score, information) * orthogonal
                    best_gain = gain
                    best = (feature, knot, table[np.clip(np.arange(BINS), row_bin.min(), row_bin.max())])
    return best


@pytest.mark.parametrize(("link", "width"), [(IDENTITY, 3), (LOGIT, 3), (LOG, 3), (IDENTITY, 5)])
def test_trees_equal_plain_ones(link, width):
    rng, x, bins = features(link, width)
    arm, weight = arms_in_blocks(rng), rng.uniform(0.5, 2, TRAINING_ROWS)
    signal = np.sin(x[:, 0]) * (1 + arm) + x[:, 1] * (x[:, 2] - 1) + (width > 3) * np.cos(x[:, -1])
    outcomes = [signal + rng.normal(0, 0.3, ROWS), rng.logistic(size=ROWS) < signal, rng.poisson(np.exp(signal / 3))]
    y = outcomes[link].astype(float)
    data = training(bins, x, arm, y, weight, link)
    plans = [
        TreePlan(by_arm=0, depth=3),
        TreePlan(by_arm=1, depth=2),
        TreePlan(by_arm=0, multiplier=1, partner=2, depth=2),
        TreePlan(by_arm=1, multiplier=0, partner=0, depth=1),
    ]
    grow(data, new_history(width), plans, 0.5)

    binned = data.bins.by_row.T
    expected, is_training = np.zeros(ROWS), np.arange(ROWS) < TRAINING_ROWS
    for plan in plans:
        mean = [expected, 1 / (1 + np.exp(-expected)), np.exp(expected)][link]
        slope = [1, mean * (1 - mean), mean][link]
        factor = np.ones(ROWS)
        if plan.multiplier != NO_FEATURE:
            factor = bins.values[plan.multiplier, binned[:, plan.multiplier]]
        scale = np.pad(weight, (0, ROWS - TRAINING_ROWS)) * factor
        g, h = scale * (y - mean), scale * factor * slope
        row_curvature, noise = h.sum() / TRAINING_ROWS, g @ g / h.sum()
        node = arm * plan.by_arm
        for _ in range(plan.depth):
            for in_node in [node == number for number in np.unique(node)]:
                seen = in_node & is_training
                feature, knot, table = plain_node(binned[seen], g[seen], h[seen], bins, row_curvature, noise)
                step = 0.5 * (table if link == IDENTITY else table.clip(-2, 2))[binned[in_node, feature]]
                expected[in_node] += step * factor[in_node]
                g[in_node] -= h[in_node] * step
                node[in_node] = 2 * node[in_node] + (binned[in_node, feature] > knot)
    assert expected.std() > 0.1
    np.testing.assert_allclose(data.predictor, expected, atol=1e-9)


def test_applied_trees_give_what_growing_them_added_and_every_feature_gets_its_turn():
    rng, x, bins = features(5, 41)
    arm = arms_in_blocks(rng)
    y = 3 * (x[:, 40] > 1) * arm + rng.standard_normal(ROWS)
    data, history = training(bins, x, arm, y - y.mean(), np.ones(TRAINING_ROWS), IDENTITY), new_history(41)
    plans = [*[TreePlan(depth=3)] * 12, TreePlan(by_arm=1, multiplier=3, partner=40, depth=2)]
    trees = grow(data, history, plans, 0.5)
    applied = np.zeros((3 * ROWS, ARMS))
    applying.add_trees(bins.of(np.tile(x, (3, 1))), bins.values, trees, applied)
    np.testing.assert_allclose(applied[np.arange(3 * ROWS), np.tile(arm, 3)], np.tile(data.predictor, 3), atol=1e-12)
    assert set(trees.plan[:12, BY_ARM]) == {0, 1} and np.isfinite(history.feature_gains.min(0)).all()
    assert (data.outcome - data.predictor)[TRAINING_ROWS:].var() < 0.4 * y.var()


@pytest.mark.parametrize(
    ("rows", "arms", "tree_count"), [(1, 1, 1), (7, 2, 12), (61, 1, 13), (64, 5, 30), (applying._BLOCK_ROWS + 3, 2, 15)]
)
def test_any_trees_are_applied_as_if_each_row_walked_down_them(rows, arms, tree_count):
    rng = np.random.default_rng(rows)
    width, nodes = 5, 7 * arms
    extreme_bins = [0, 1, 31, 32, BINS - 2, BINS - 1]  # few, so that many rows lie exactly on a knot
    bins, bin_values = byte_columns(width, rows), rng.standard_normal((width, BINS))
    bins.by_row[:, :rows] = rng.choice(extreme_bins, (width, rows))
    plans = [
        TreePlan(by_arm=rng.integers(2), multiplier=max(rng.integers(-8, width), NO_FEATURE), depth=rng.integers(1, 4))
        for _ in range(tree_count)
    ]
    trees = Trees(
        plan=np.array(plans, np.int32),
        features=rng.integers(0, width, (tree_count, nodes), np.int32),
        knots=rng.choice([*extreme_bins, BINS], (tree_count, nodes)).astype(np.int32),
        tables=rng.standard_normal((tree_count, nodes, BINS)),
    )
    predictions = rng.standard_normal((rows, arms))
    expected = predictions.copy()
    applying.add_trees(bins, bin_values, trees, predictions)

    for tree, plan in enumerate(plans):
        factor = (
            1 if plan.multiplier == NO_FEATURE else bin_values[plan.multiplier, bins.by_row[plan.multiplier, :rows]]
        )
        for arm in range(arms):
            node = np.full(rows, arm * plan.by_arm)
            for _ in range(plan.depth):
                row_bin = bins.by_row[trees.features[tree, node], np.arange(rows)]
                expected[:, arm] += factor * trees.tables[tree, node, row_bin]
                node = (arms if plan.by_arm else 1) + 2 * node + (row_bin > trees.knots[tree, node])
    np.testing.assert_allclose(predictions, expected, atol=1e-12)


def test_many_arms_get_shallower_trees_and_an_arm_may_lack_training_rows():
    rng, x, bins = features(2)
    arm = arms_in_blocks(rng, 20)
    arm[:TRAINING_ROWS][arm[:TRAINING_ROWS] == 7] = 6
    data = training(bins, x, arm, 5 * x[:, 1] * (arm % 3 - 1), np.ones(TRAINING_ROWS), IDENTITY)
    trees = grow(data, new_history(3), [TreePlan(by_arm=1, depth=3), TreePlan(by_arm=0, depth=3)], 1.0)
    applied = np.zeros((ROWS, 20))
    applying.add_trees(data.bins, bins.values, trees, applied)
    assert [TreePlan(*row).depth for row in trees.plan] == [2, 3] and not trees.tables[0, 7].any()
    np.testing.assert_allclose(applied[np.arange(ROWS), arm], data.predictor, atol=1e-12)
    assert data.predictor.std() > 1


def test_softplus_is_numpys():
    x = np.concatenate([np.linspace(-40, 40, 83), [0, -1e300, 1e300, -720, 720, np.inf, -np.inf]])
    np.testing.assert_allclose(softplus(x), np.logaddexp(0, x), rtol=1e-14, atol=1e-15)
    assert np.isnan(softplus(np.array([np.nan]))).all()


def test_bends_are_numpys_to_the_last_bit():
    rng = np.random.default_rng(0)
    x, center = rng.standard_normal((37, 5)).round(1), np.arange(5) / 10
    columns, mean, spread = np.array([3, 0], np.int32), np.array([0.1, -0.2]), np.array([0.7, 1.1])
    z = ((x - center)[:, columns] - mean) / spread
    expected = np.hstack([x - center, *(np.maximum(z - knot, 0) for knot in (-1, 0, 1))])
    np.testing.assert_array_equal(centered_with_bends(x, center, columns, mean, spread), expected)


@pytest.mark.parametrize("arms_differ", [False, True])
def test_trees_are_mostly_of_the_kind_that_the_data_call_for(arms_differ):
    rng, x, bins = features(1)
    arm = arms_in_blocks(rng)
    y = 2 * x[:, 1] * (arm - 1 if arms_differ else 1) + rng.standard_normal(ROWS)
    data = training(bins, x, arm, y - y.mean(), np.ones(TRAINING_ROWS), IDENTITY)
    by_arm = grow(data, new_history(3), [TreePlan(depth=2)] * 12, 0.01).plan[:, BY_ARM]
    assert list(by_arm[4:] == arms_differ) == [True, True, True, False] * 2


def test_a_node_fits_a_clear_signal_and_next_to_no_noise():
    def fitted_spread(seed, signal):
        rng, x, bins = features(seed)
        y = signal * (x[:, 1] - x[:, 1].mean()) + rng.standard_normal(ROWS)
        data = training(bins, x, np.zeros(ROWS, np.int32), y, np.ones(TRAINING_ROWS), IDENTITY)
        grow(data, new_history(3), [TreePlan(depth=1)], 1.0)
        return data.predictor.std()

    assert fitted_spread(0, signal=2) == pytest.approx(1, abs=0.15)
    assert np.mean([fitted_spread(seed, signal=0) for seed in range(20)]) < 0.07


def products_found(seed, slopes):
    """The residuals follow the product of features 1 and 4, with a slope for each of two arms."""
    rng = np.random.default_rng(seed)
    z, arm = rng.standard_normal((2000, 5)), rng.integers(0, 2, 2000, np.int32)
    residuals = np.take(slopes, arm) * z[:, 1] * z[:, 4] + rng.standard_normal(2000)
    variances = product_mean_squares(z, arm, np.ones(2000), 2) * (residuals @ residuals)
    return ProductSearch(z, arm).find(residuals, variances)


def test_a_true_product_is_found_first_and_few_are_found_by_chance():
    assert products_found(0, (0.3, 0.3))[0] == Product(by_arm=False, first=1, second=4)
    assert products_found(0, (0.3, -0.3))[0] == Product(by_arm=True, first=1, second=4)
    assert np.mean([len(products_found(seed, (0, 0))) for seed in range(20)]) < 1.5


def test_boosting_stops_after_two_idle_rounds_and_keeps_the_last_that_is_nearly_best():
    assert not _has_stalled([100, 101])
    assert not _has_stalled([100, 101, 99.6])
    assert _has_stalled([100, 101, 99.8])
    assert _rounds_to_keep([120, 100, 100.9, 101.1]) == 2


def folds_of(x, y):
    cohort, _ = read_cohort(CohortSpec(np.arange(len(x)) % 2, x), SERIAL)
    return assign_folds(cohort, y - y.mean(), SERIAL)


@pytest.mark.parametrize(("size", "count"), [(2_000, 6), (2_001, 4), (50_001, 2)])
def test_larger_cohorts_get_fewer_folds_of_equal_size(size, count):
    x = np.random.default_rng(0).standard_normal((size, 2))
    fold_sizes = np.bincount(folds_of(x, x[:, 0]).fold)
    assert len(fold_sizes) == count and np.ptp(fold_sizes) <= 1


def test_a_few_equal_rows_share_a_fold_and_many_are_spread():
    x, y = np.random.default_rng(0).standard_normal((2, 200, 2))
    x[:19] = x[0]
    x[19:39] = x[19]
    fold = folds_of(x, y[:, 0]).fold
    assert len(set(fold[:19])) == 1
    assert len(set(fold[19:39])) == 6


@pytest.mark.parametrize(("width", "trees_per_round"), [(16, 9), (17, 18)])
def test_a_round_has_twice_the_plain_trees_where_features_take_turns(width, trees_per_round):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((300, width))
    y = np.abs(x[:, 0]) + 0.3 * rng.standard_normal(300)
    folds = folds_of(x, y)
    problem = Problem(y=y[folds.sample], weight=np.ones(300), arm=np.zeros(300, np.int32), arms=1, link=IDENTITY)
    booster = Booster(Features(folds), problem, SERIAL)
    plans = [TreePlan(*row) for row in booster.boost()[0].trees.plan]
    assert sum(plan.multiplier == NO_FEATURE for plan in plans) == trees_per_round * _rounds_to_keep(booster.errors)
