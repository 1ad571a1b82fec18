import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import fastmatch as fm
import naive
from fastmatch_kernels.search import index as search
from fastmatch_kernels.search.block_search import Blocks
from fastmatch_kernels.search.line_search import Line, ascending
from fastmatch_kernels.search.links import UNLIMITED, Rule, Sites
from fastmatch_kernels.search.tree_build import DEEPEST, partition
from fastmatch_kernels.search.tree_search import Tree

SHAPES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "binary": lambda rng, shape: rng.integers(0, 2, shape) * 1.0,
    "lattice": lambda rng, shape: rng.integers(0, 6, shape) * 0.1,
    "identical": lambda rng, shape: np.full(shape, 0.3),
    "heavy": lambda rng, shape: rng.standard_cauchy(shape) ** 5,
    "offset": lambda rng, shape: 1e9 + rng.standard_normal(shape),
    "tight clusters": lambda rng, shape: rng.integers(0, 2, (shape[0], 1)) * 1e4 + 1e-4 * rng.standard_normal(shape),
    "many scales": lambda rng, shape: 10.0 ** rng.uniform(-40, 40, (shape[0], 1)) * rng.standard_normal(shape),
}
shapes, seeds = st.sampled_from(list(SHAPES)), st.integers(0, 2**32)


def neighbours(links):
    return dict(zip(links.query, np.split(links.donor, np.cumsum(links.size)[:-1]), strict=True))


def ungrouped(points):
    return Sites(points, np.ones(len(points), np.int32), np.zeros(len(points), np.int32), 1)


@pytest.mark.parametrize("searcher, dimensions", [(Line, [1]), (Tree, [2, 3, 9]), (Blocks, [2, 7, 33])])
@given(
    shape=shapes, seed=seeds, size=st.sampled_from([1, 2, 7, 32, 33, 300, 700]), groups=st.integers(1, 9),
    wanted=st.sampled_from([1, 2, 5, 40]), caliper=st.booleans(), weighted=st.booleans(),
)  # fmt: skip
def test_search_equals_naive(searcher, dimensions, shape, seed, size, groups, wanted, caliper, weighted):
    rng = np.random.default_rng(seed)
    width, groups = rng.choice(dimensions), groups if groups % 2 else 1
    donors, points = SHAPES[shape](rng, (size, width)), SHAPES[shape](rng, (110, width))
    units = rng.integers(1, 4 if weighted else 2, size, np.int32)
    donor_group, group = rng.integers(0, groups, size, np.int32), rng.integers(0, groups, len(points), np.int32)
    distances = ((points[:, None] - donors) ** 2).sum(2)
    radius = 1.001 * np.quantile(distances, 0.1, method="lower") if caliper else UNLIMITED
    queries = rng.permutation(len(points)).astype(np.int32)[:100]
    index = searcher(Sites(donors, units, donor_group, groups))
    found = neighbours(index.search(points, group, queries, Rule(wanted, radius)))
    assert list(found) == list(queries)
    for query, own in found.items():
        pool = np.flatnonzero(donor_group == group[query])
        assert sorted(own) == list(pool[naive.nearest(distances[query, pool], wanted, units[pool], radius)])


@pytest.mark.parametrize("searcher", [Line, Tree, Blocks])
def test_slack_ties_distances_that_are_only_rounding(searcher):
    donors = np.array([[1e-16], [3e-16], [1e-6]]) * np.ones(1 if searcher is Line else 2)
    index, zero = searcher(ungrouped(donors)), np.zeros(1, np.int32)
    assert list(index.search(0 * donors, zero, zero, Rule(1)).donor) == [0]
    assert list(index.search(0 * donors, zero, zero, Rule(1, UNLIMITED, 1e-24)).donor) == [0, 1]


@given(shape=shapes, seed=seeds, size=st.integers(0, 3000))
def test_ascending_sorts(shape, seed, size):
    values = SHAPES[shape](np.random.default_rng(seed), (size, 1))[:, 0]
    order, line = ascending(values)
    assert sorted(order) == list(range(size))
    assert list(line) == list(values[order]) == sorted(values)


def test_a_tree_stays_shallow_on_exponentially_spaced_points():
    order, _, nodes = partition(ungrouped(np.column_stack([1.1 ** np.arange(3000), np.zeros(3000)])))
    assert sorted(order) == list(range(3000))
    assert nodes[:, -1].max() < DEEPEST


def test_the_algorithm_follows_the_real_dimension():
    rng = np.random.default_rng(0)
    full, flat = rng.standard_normal((30_000, 20)), rng.standard_normal((30_000, 2)) @ rng.standard_normal((2, 20))
    assert isinstance(search.build_index(ungrouped(full), 1).searcher, Blocks)
    assert isinstance(search.build_index(ungrouped(flat), 1).searcher, Tree)


@given(shape=shapes, seed=seeds, width=st.sampled_from([1, 2, 5, 30]), k=st.integers(1, 6), size=st.integers(6, 400))
def test_neighbor_index_equals_naive(shape, seed, width, k, size):
    rng = np.random.default_rng(seed)
    points, queries = SHAPES[shape](rng, (size, width)), SHAPES[shape](rng, (20, width))
    distances, positions = fm.NeighborIndex(points).query(queries, k)
    every = np.sqrt(((queries[:, None] - points) ** 2).sum(2))
    np.testing.assert_allclose(distances, np.sort(every)[:, :k], rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(every, positions, 1), distances, rtol=1e-12)
    if shape in ("normal", "binary", "identical"):
        np.testing.assert_array_equal(positions, np.argsort(every, kind="stable")[:, :k])


def test_neighbor_index_on_threads_equals_scipy():
    points, queries = np.random.default_rng(1).standard_normal((2, 20_000, 3))
    found = fm.NeighborIndex(points, threads=2).query(queries, 3)[1]
    np.testing.assert_array_equal(found, cKDTree(points).query(queries, 3)[1])


@pytest.mark.parametrize(
    "points, queries, k, named",
    [
        ([[0, np.nan]], [[0, 0]], 1, "missing"),
        ([["a"]], [[0]], 1, "numbers"),
        (np.empty((0, 2)), [[0, 0]], 1, "no rows"),
        ([[0, 1]], [[0, 0, 0]], 1, "3 columns"),
        ([[0, 1]], [[np.inf, 0]], 1, "infinite"),
        ([[0, 1]], [[0, 0]], 2, "k must"),
    ],
)
def test_neighbor_index_refusals(points, queries, k, named):
    with pytest.raises(fm.InputError, match=named):
        fm.NeighborIndex(points).query(queries, k)
