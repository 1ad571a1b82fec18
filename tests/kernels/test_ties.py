"""The draws among tied candidates equal those from pools that are listed in full."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fastmatch_kernels.search.ties import draw_from, nearest_on_line, tied_sets

seeds, sizes = st.integers(0, 2**32), st.sampled_from([1, 2, 7, 300])


@given(seeds, sizes, st.integers(1, 3), st.sampled_from([1, 4, 1000]))
def test_groups_and_draws(seed, size, axes, levels):
    rng = np.random.default_rng(seed)
    steps = rng.integers(-levels, levels, (axes, size)) * (1e15 if axes == 1 and seed % 2 else 1.0)
    tied = tied_sets(steps)
    members = [list(np.flatnonzero((point == steps.T).all(1))) for point in tied.points]
    assert [list(candidates) for candidates in np.split(tied.order, tied.starts[1:-1])] == members
    assert sorted(map(tuple, tied.points)) == sorted(set(map(tuple, steps.T)))
    assert axes > 1 or (np.diff(tied.points[:, 0]) > 0).all()
    nearest_sets = rng.integers(len(members), size=(20, 4))
    pools = [[] for _ in nearest_sets]
    for pool, ranked_sets in zip(pools, nearest_sets, strict=True):
        for tied_set in ranked_sets:
            if len(pool) < 3:
                pool += members[tied_set]
    ranks = np.random.default_rng(0).integers(list(map(len, pools)))
    drawn = draw_from(tied, nearest_sets, 3, np.random.default_rng(0))
    assert list(drawn) == [pool[rank] for pool, rank in zip(pools, ranks, strict=True)]


@given(seeds, sizes, st.integers(1, 5))
def test_nearest_on_line(seed, size, count):
    rng = np.random.default_rng(seed)
    points, queries = np.unique(rng.integers(0, 50, size)) * 1.0, rng.integers(-10, 120, 40) / 2
    count = min(count, len(points))
    expected = np.argsort(np.abs(queries[:, None] - points), kind="stable")[:, :count]
    np.testing.assert_array_equal(nearest_on_line(points, queries, count), expected)
