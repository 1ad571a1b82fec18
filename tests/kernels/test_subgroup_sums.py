"""The sparse weights of subgroups give the same sums as their full table."""

import pickle

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import naive
from fastmatch.design.subgroup_weights import BlockWeights
from fastmatch_kernels.rows.tiles import TILE
from fastmatch_kernels.search.bundles import NO_BUNDLES, Bundles
from fastmatch_kernels.variance.shares import Shares, share_table, squared_share_sums
from fastmatch_kernels.variance.site_shares import SiteShares, sum_by_site
from fastmatch_kernels.variance.subgroup_sums import (
    SparseWeights,
    TotalWeights,
    weight_products,
    weight_sums,
    weight_table,
)

seeds = st.integers(0, 2**32)
quick = settings(max_examples=40)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-10)


@quick
@given(seeds, st.sampled_from([0, 1, 30, 300]), st.sampled_from([1, 2, 11]), st.booleans())
def test_shares_summed_by_site(seed, entries, groups, bundled):
    rng, sites = np.random.default_rng(seed), 20
    bundles = Bundles(sites, 1, np.int32([3, 4, 7]), np.int32([sites] * 3)) if bundled else NO_BUNDLES
    from_arms = [
        Shares(
            site=rng.integers(0, sites + bundled, entries, np.int32),
            group=rng.integers(0, groups, entries * (groups > 1), np.int32),
            share=rng.random(entries) + 0.1,
            bundles=bundles,
        )
        for _ in range(2)
    ]
    values = rng.random(sites)
    table, squares = np.zeros((sites, groups)), np.zeros(groups)
    for shares in from_arms:
        for entry, share in enumerate(shares.share):
            group = shares.group[entry] if groups > 1 else 0
            for site in bundles.member if shares.site[entry] == sites else [shares.site[entry]]:
                table[site, group] += share
                squares[group] += share**2 * values[site]

    close(share_table(from_arms, sites, groups), table)
    close(sum(squared_share_sums(shares, values, groups) for shares in from_arms), squares)
    by_site = SiteShares.stacked([sum_by_site(from_arms, sites, groups)] * 2)
    assert np.diff(by_site.starts).tolist() == 2 * np.count_nonzero(table, axis=1).tolist()
    site_of_entry = np.repeat(np.arange(2 * sites), np.diff(by_site.starts))
    close(by_site.share, table[site_of_entry % sites, by_site.group])


@st.composite
def weighted_units(draw):
    """Units around a tile's edges, many of which share a site or have no weight, with their full table of weights."""
    rng = np.random.default_rng(draw(seeds))
    units, groups = draw(st.sampled_from([1, 9, TILE + 1, 700])), draw(st.sampled_from([1, 2, 7]))
    has_sites, has_sampling = draw(st.booleans()), draw(st.booleans())
    by_site = rng.random((12, groups)) * (rng.random((12, groups)) < 0.4)
    site, group = rng.integers(0, 12, units, np.int32), rng.integers(0, groups, units, np.int32)
    in_own_group, sampling = rng.random(units) * rng.integers(0, 2, units), rng.random(units) + 0.5
    table = by_site[site] * has_sites * (sampling[:, None] if has_sampling else 1)
    table[np.arange(units), group] += in_own_group
    sparse = SparseWeights(
        groups=groups,
        group=group[: units * (groups > 1)],
        in_own_group=in_own_group,
        site=site[: units * has_sites],
        sampling=sampling[: units * has_sampling],
        shares=SiteShares.from_table(by_site),
    )
    width = draw(st.sampled_from([0, 3, 8, 19]))
    return rng, sparse, table, rng.standard_normal((units, width)) + 3, rng.standard_normal(width)


@quick
@given(weighted_units())
def test_the_table_and_a_block_that_has_travelled(case):
    _, sparse, table, _, _ = case
    close(weight_table(sparse, range(sparse.groups)), table)
    close(weight_table(sparse, range(sparse.groups // 2, sparse.groups // 2 + 1))[:, 0], table[:, sparse.groups // 2])
    block = pickle.loads(pickle.dumps(BlockWeights(sparse)[3:8])).sparse
    close(weight_table(block, range(sparse.groups)), table[3:8])
    assert len(block.shares.starts) <= 6


@quick
@given(weighted_units(), st.booleans())
def test_weight_sums(case, has_factors):
    rng, sparse, table, x, center = case
    cell, factors = rng.integers(0, 4, len(x), np.int32), rng.random(len(x) * has_factors)
    in_cell = np.eye(4)[cell] * (factors[:, None] if has_factors else 1)
    sums = weight_sums(x, cell, sparse, factors, center, 4)
    close(sums.regressors, np.einsum("ic,ig,it->cgt", in_cell, table, naive.regressors(x, center)))
    close(sums.squares, in_cell.T @ table**2)
    close(sums.units, in_cell.T @ (table > 0))


@quick
@given(weighted_units(), st.sampled_from([1, 3]), st.sampled_from([None, 0, 1]), st.booleans())
def test_weight_products(case, cells_per_arm, skipped, has_fit_weights):
    rng, sparse, table, x, center = case
    cell = rng.integers(0, 2 * cells_per_arm, len(x), np.int32)
    in_fit, variances = rng.random(len(x) * has_fit_weights), rng.random(len(x))
    gamma = rng.standard_normal((2 * cells_per_arm, sparse.groups, x.shape[1] + 1))
    through_regression = np.einsum("igt,it->ig", gamma[cell], naive.regressors(x, center))
    total = table + through_regression * (in_fit[:, None] if has_fit_weights else 1)
    in_arm = np.eye(2)[cell // cells_per_arm] * [arm != skipped for arm in range(2)]
    skipped_cells = None if skipped is None else slice(skipped * cells_per_arm, (skipped + 1) * cells_per_arm)
    products = weight_products(x, cell, TotalWeights(sparse, in_fit, center, gamma), variances, 2, skipped_cells)
    close(products, np.einsum("ia,i,ig,ih->agh", in_arm, variances, total, total))
