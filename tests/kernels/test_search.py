"""Every search finds the neighbours that measuring all the pairs finds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import fastmatch as fm
import naive
from cohorts import simulated
from fastmatch_kernels.search import index as search
from fastmatch_kernels.search import tree_build, tree_search
from fastmatch_kernels.search.block_search import Blocks
from fastmatch_kernels.search.joining import JoinedLinks
from fastmatch_kernels.search.line_search import Line
from fastmatch_kernels.search.links import UNLIMITED, Links, Rule, Sites
from fastmatch_kernels.search.principal_axes import leading_axes
from fastmatch_kernels.search.sorting import ascending
from fastmatch_kernels.search.tree_build import CHILD, DEEPEST, LEAF, LEAF_SIZE, partition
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


def turned_blocks(sites):
    """Any orthonormal axes must give the same links."""
    width = sites.points.shape[1]
    axes = np.linalg.qr(np.random.default_rng(len(sites.points)).standard_normal((width, width)))[0]
    return Blocks(sites, axes[: width - 1 if width < 9 else 5].copy())


def narrow_blocks(sites):
    """So must a ball that holds few of the points."""
    return Blocks(sites, usual_distance=1e-7 * np.median((sites.points - sites.points[0]) ** 2))


@pytest.mark.parametrize(
    "searcher, dimensions",
    [(Line, [1]), (Tree, [2, 3, 9]), *((blocks, [2, 7, 33]) for blocks in (Blocks, turned_blocks, narrow_blocks))],
)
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
    donors_of = neighbours(index.search(points, group, queries, Rule(wanted, radius)))
    assert list(donors_of) == list(queries)
    for query, linked in donors_of.items():
        pool = np.flatnonzero(donor_group == group[query])
        assert sorted(linked) == list(pool[naive.nearest(distances[query, pool], wanted, units[pool], radius)])


def assert_packets_equal_naive(sites, points, group, rule):
    """The queries come in the order of a tree of their own, as they do in a match."""
    queries = search.query_order(Sites(points, 1 + 0 * group, group, sites.groups))
    donors_of = neighbours(Tree(sites).search_in_packets(points, group, queries, rule))
    assert list(donors_of) == list(queries)
    distances = cdist(points, sites.points, "sqeuclidean")
    for query, linked in donors_of.items():
        pool = np.flatnonzero(sites.group == group[query])
        nearest = naive.nearest(distances[query, pool], rule.wanted, sites.units[pool], rule.radius, rule.slack)
        np.testing.assert_array_equal(np.sort(linked), pool[nearest])


@pytest.mark.parametrize(
    "wanted", [[1], [2, 3], [12, 16], [17, 64, 100]], ids=["one", "few", "one pile", "several piles"]
)
@settings(max_examples=35)
@given(
    shape=shapes, seed=seeds, size=st.sampled_from([1, 70, 400, 3000]), groups=st.sampled_from([1, 4]),
    caliper=st.booleans(), shared_sites=st.sampled_from([0, 0.02, 0.7]), slack=st.sampled_from([0, 0, 0.03]),
)  # fmt: skip
def test_packets_equal_naive(wanted, shape, seed, size, groups, caliper, shared_sites, slack):
    rng = np.random.default_rng(seed)
    width, wanted = rng.choice([2, 3, 5, 9]), int(rng.choice(wanted))
    donors, points = SHAPES[shape](rng, (size, width)), SHAPES[shape](rng, (53, width))
    units = np.where(rng.random(size) < shared_sites, rng.integers(2, 9, size), 1).astype(np.int32)
    donor_group, group = rng.integers(0, groups, size, np.int32), rng.integers(0, groups, len(points), np.int32)
    usual = np.quantile(cdist(points, donors, "sqeuclidean"), min(wanted * groups / size, 1), method="lower")
    rule = Rule(wanted, 1.001 * usual if caliper else UNLIMITED, slack * usual)
    assert_packets_equal_naive(Sites(donors, units, donor_group, groups), points, group, rule)


@pytest.mark.parametrize("wanted", [1, 3, 14, 39])
@pytest.mark.parametrize("offset", [0, 300])
def test_packets_keep_ties_that_float32_pulls_apart(wanted, offset):
    """A query's nearest 4, 12, 16, 24, 32 and 44 end in ties. Far from the centre, rounding is far above TIE."""
    grid = np.indices((30, 30)).reshape(2, -1).T.copy() * 0.1
    donors = np.vstack([grid, grid - offset - 9, grid - offset - 18])
    assert_packets_equal_naive(ungrouped(donors), grid[::7] + 0.05, np.zeros(129, np.int32), Rule(wanted))


@pytest.mark.parametrize("wanted", [1, 20])
def test_packets_that_run_out_of_room_leave_their_queries_to_walk_alone(wanted):
    """The second cluster is a single point in float32, so every one of its sites is in reach of its queries."""
    rng = np.random.default_rng(0)
    donors = np.vstack([rng.standard_normal((5001, 2)), 1e9 + rng.standard_normal((5000, 2))])
    points = np.vstack([rng.standard_normal((20, 2)), 1e9 + rng.standard_normal((100, 2))])
    assert_packets_equal_naive(ungrouped(donors), points, np.zeros(120, np.int32), Rule(wanted))


def test_packets_answer_queries_too_far_for_float32():
    donors, points = np.random.default_rng(0).standard_normal((2, 100, 3))
    points *= np.repeat([1, 1e14, 1e16, 1e40], 25)[:, None]
    assert_packets_equal_naive(ungrouped(donors), points, np.zeros(100, np.int32), Rule(2))


@pytest.mark.parametrize("method", ["gps", "covariates"])
def test_an_estimate_is_the_same_with_packets_as_with_lone_walks(method, monkeypatch):
    y, arm, x = simulated(1500, 3, 4)
    alone = fm.estimate(y, arm, x.round(1), method=method, matches=20, correction="linear")
    monkeypatch.setattr(tree_search, "_IN_PACKETS_FROM", 1)
    monkeypatch.setattr(tree_search, "_QUERIES_PER_TASK", 100)
    monkeypatch.setattr(tree_search, "_LARGE_TREE", 1)
    monkeypatch.setattr(tree_build, "_LEAVES_SORTED_FROM", 1)
    in_packets = fm.estimate(y, arm, x.round(1), method=method, matches=20, correction="linear", threads=2)
    np.testing.assert_allclose(in_packets.means, alone.means, rtol=1e-12)
    np.testing.assert_allclose(in_packets.covariance, alone.covariance, rtol=1e-10)


def test_parts_are_joined_in_the_order_of_their_queries_however_they_arrive():
    """The later queries have more links than the first part foretells, so the room must grow."""
    rng = np.random.default_rng(0)
    queries, size = rng.permutation(100).astype(np.int32), (np.arange(100, dtype=np.int32) // 10) ** 2
    donor, ends = rng.integers(0, 1000, size.sum(), np.int32), np.append(0, size.cumsum())
    joined = JoinedLinks(queries)
    for start in 10 * rng.permutation(10):
        stop = start + 10
        joined.add(start, Links(queries[start:stop], size[start:stop], donor[ends[start] : ends[stop]]))
    np.testing.assert_equal(tuple(joined.links()[:3]), (queries, size, donor))


@pytest.mark.parametrize("searcher", [Line, Tree, Blocks])
def test_the_example_that_defines_a_link(searcher):
    donors = np.array([[1.0], [2.0], [-2.0], [5.0]])
    sites = Sites(donors, units=np.array([1, 3, 1, 1], np.int32), group=np.zeros(4, np.int32), groups=1)
    zero = np.zeros(1, np.int32)
    links = searcher(sites).search(np.zeros((1, 1)), zero, zero, Rule(wanted=2))
    assert links.donor[0] == 0 and sorted(links.donor) == [0, 1, 2]


@pytest.mark.parametrize("searcher", [Line, Tree, Blocks])
def test_slack_ties_distances_that_are_only_rounding(searcher):
    donors = np.array([[1e-16], [3e-16], [1e-6]]) * np.ones(1 if searcher is Line else 2)
    index, zero = searcher(ungrouped(donors)), np.zeros(1, np.int32)
    assert list(index.search(0 * donors, zero, zero, Rule(1)).donor) == [0]
    assert list(index.search(0 * donors, zero, zero, Rule(1, UNLIMITED, 1e-24)).donor) == [0, 1]


@given(shape=shapes, seed=seeds, size=st.integers(0, 3000))
def test_ascending_sorts(shape, seed, size):
    values = SHAPES[shape](np.random.default_rng(seed), (size, 1))[:, 0]
    order, sorted_values = ascending(values)
    assert sorted(order) == list(range(size))
    assert list(sorted_values) == list(values[order]) == sorted(values)


def test_a_tree_stays_shallow_on_exponentially_spaced_points():
    order, _, nodes = partition(ungrouped(np.column_stack([1.1 ** np.arange(3000), np.zeros(3000)])))
    assert sorted(order) == list(range(3000))
    assert nodes[:, -1].max() < DEEPEST


def test_a_tree_of_distinct_points_has_full_leaves():
    order, _, nodes = partition(ungrouped(np.random.default_rng(0).lognormal(size=(5000, 3))))
    sizes = np.diff(nodes[:, :CHILD])[nodes[:, CHILD : CHILD + 8] == LEAF]
    assert sorted(order) == list(range(5000))
    assert sizes.sum() == 5000 and sizes[sizes > 0].mean() > 0.9 * LEAF_SIZE


def test_the_halves_of_a_large_trees_leaves_lie_apart(monkeypatch):
    monkeypatch.setattr(tree_build, "_LEAVES_SORTED_FROM", 1)
    points = np.random.default_rng(0).standard_normal((100 * LEAF_SIZE, 2))
    order, columns, _ = partition(ungrouped(points))
    np.testing.assert_array_equal(columns[:, : len(order)].T, points[order])
    first_halves, second_halves = points[order].reshape(100, 2, -1, 2).swapaxes(0, 1)
    assert (first_halves.max(1) < second_halves.min(1)).any(1).mean() > 0.9


def test_the_algorithm_follows_the_real_dimension():
    rng = np.random.default_rng(0)
    full, flat = rng.standard_normal((30_000, 20)), rng.standard_normal((30_000, 2)) @ rng.standard_normal((2, 20))
    assert isinstance(search.build_index(ungrouped(full), 1).searcher, Blocks)
    assert isinstance(search.build_index(ungrouped(flat), 1).searcher, Tree)


def thin(rng, size, real, width, noise):
    return rng.standard_normal((size, real)) @ rng.standard_normal((real, width)) + rng.normal(0, noise, (size, width))


def test_leading_axes_are_the_real_ones():
    rng = np.random.default_rng(0)
    assert len(leading_axes(thin(rng, 2000, 10, 50, 0.3), 60.0, 100_000)) == 10
    assert len(leading_axes(rng.standard_normal((2000, 50)), 45.0, 100_000)) == 0


def test_wide_data_of_low_real_dimension_meet_a_shrinking_share_of_the_pairs():
    points, screened = thin(np.random.default_rng(0), 64_400, 8, 30, 0.2), []
    queries, group = np.arange(400, dtype=np.int32), np.zeros(400, np.int32)
    for donors in (points[400:16_400], points[400:]):
        links, pairs = search.build_index(ungrouped(donors), 1).searcher.search_counting(
            points, group, queries, Rule(1)
        )
        screened.append(pairs)
        assert list(links.donor[:50]) == [((donors - point) ** 2).sum(1).argmin() for point in points[:50]]
    assert screened[1] < 2.2 * screened[0] < 400 * 16_000


@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
@pytest.mark.parametrize("turned", [False, True])
def test_blocks_keep_ties_that_lie_on_the_edge_of_every_test(offset, turned):
    """On a lattice in a plane, the boxes and the leading axes see the whole of each tied distance."""
    plane = np.linalg.qr(np.random.default_rng(0).standard_normal((9, 9)))[0][:2].copy() if turned else np.eye(2, 9)
    grid = np.indices((40, 40)).reshape(2, -1).T * 0.1
    donors = np.vstack([grid, grid - offset - 9, grid - offset - 18]) @ plane
    inner = np.flatnonzero((grid < 3.85).all(1)).astype(np.int32)
    index = Blocks(ungrouped(donors), plane if turned else None)
    links = index.search((grid + 0.05) @ plane, np.zeros(1600, np.int32), inner, Rule(1))
    assert set(links.size) == {4}
    np.testing.assert_array_equal(np.sort(links.donor.reshape(-1, 4)), inner[:, None] + [0, 1, 40, 41])


def test_blocks_keep_ties_that_rounding_to_the_grid_pulls_apart():
    """Two far donors make the grid so coarse that rounding changes the tied distances by a large share."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (100, 30))
    steps = rng.choice([-0.01, 0.01], (100, 8, 30))
    donors = np.vstack([(points[:, None] + steps).reshape(-1, 30), np.full((2, 30), [[-100.0], [100.0]])])
    queries = np.arange(100, dtype=np.int32)
    links = Blocks(ungrouped(donors)).search(points, 0 * queries, queries, Rule(1))
    assert set(links.size) == {8}
    np.testing.assert_array_equal(np.sort(links.donor), np.arange(800))


def test_queries_too_far_for_float32_are_still_answered():
    donors = np.random.default_rng(0).standard_normal((300, 7))
    points, queries = donors[:3] * [[1e14], [1e16], [1e40]], np.arange(3, dtype=np.int32)
    for searcher in (Blocks, turned_blocks):
        donors_of = neighbours(searcher(ungrouped(donors)).search(points, 0 * queries, queries, Rule(1)))
        assert [len(linked) for linked in donors_of.values()] == [300] * 3  # from so far, all are tied


@given(shape=shapes, seed=seeds, width=st.sampled_from([1, 2, 5, 30]), k=st.integers(1, 6), size=st.integers(6, 400))
def test_neighbor_index_equals_naive(shape, seed, width, k, size):
    rng = np.random.default_rng(seed)
    points, queries = SHAPES[shape](rng, (size, width)), SHAPES[shape](rng, (20, width))
    distances, positions = fm.NeighborIndex(points).query(queries, k)
    all_distances = np.sqrt(((queries[:, None] - points) ** 2).sum(2))
    np.testing.assert_allclose(distances, np.sort(all_distances)[:, :k], rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(all_distances, positions, 1), distances, rtol=1e-12)
    if shape in ("normal", "binary", "identical"):
        np.testing.assert_array_equal(positions, np.argsort(all_distances, kind="stable")[:, :k])


def test_neighbor_index_on_threads_equals_scipy():
    points, queries = np.random.default_rng(1).standard_normal((2, 20_000, 3))
    positions = fm.NeighborIndex(points, threads=2).query(queries, 3)[1]
    np.testing.assert_array_equal(positions, cKDTree(points).query(queries, 3)[1])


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
