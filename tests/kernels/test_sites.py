"""Sites, k-means and the sums along links equal their plain versions over units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import naive
from fastmatch_kernels.rows.tiles import group_rows
from fastmatch_kernels.search.kmeans import find_centers, label_rows
from fastmatch_kernels.search.links import Links
from fastmatch_kernels.search.sites import collapse, take
from fastmatch_kernels.threads import SERIAL
from fastmatch_kernels.variance import imputed as joint
from fastmatch_kernels.variance import tally
from fastmatch_kernels.variance.shares import Targets, linked_sums, share_out

seeds, sizes = st.integers(0, 2**32), st.sampled_from([1, 2, 3, 20, 400])


@given(seeds, sizes, st.integers(1, 4), st.sampled_from([1, 3, 10**6]), st.booleans())
def test_collapse(seed, size, width, levels, cells):
    rng = np.random.default_rng(seed)
    points, cell = rng.integers(0, levels, (2 * size, width)) / 7, rng.integers(0, 3, 2 * size * cells, np.int32)
    rows = np.sort(rng.choice(2 * size, size, replace=False)).astype(np.int32)
    site, first, count = collapse(points, cell, rows)
    members = {}
    for row in rows:
        members.setdefault((*points[row], cell[row] if cells else 0), []).append(row)
    assert [list(rows[site == number]) for number in range(len(count))] == list(members.values())
    assert list(zip(first, count, strict=True)) == [(site_rows[0], len(site_rows)) for site_rows in members.values()]
    np.testing.assert_array_equal(take(points, rows, [width - 1, 0]), points[rows][:, [width - 1, 0]])


@given(seeds, sizes, st.integers(1, 4), st.integers(1, 7), st.booleans())
def test_kmeans(seed, size, width, clusters, duplicates):
    rng = np.random.default_rng(seed)
    points = rng.standard_t(3, (size, width))
    points = points[rng.integers(0, min(size, 6), size)] if duplicates else points
    centers = find_centers(points, clusters, SERIAL)
    np.testing.assert_allclose(centers, naive.kmeans(points, clusters), atol=1e-9)
    np.testing.assert_allclose(find_centers(rng.permutation(points), clusters, SERIAL), centers, atol=1e-9)
    rows = rng.permutation(size).astype(np.int32)
    labels = label_rows(np.column_stack([-points[:, 0], points]), rows, list(range(1, width + 1)), centers)
    np.testing.assert_array_equal(labels, naive.nearest_center(points[rows], centers))


@given(seeds, sizes, st.integers(1, 3), st.integers(1, 7))
def test_kmeans_counts_a_weight_as_repeated_points(seed, size, width, clusters):
    rng = np.random.default_rng(seed)
    points, repeats = rng.standard_t(3, (size, width)), rng.integers(1, 9, size)
    centers = find_centers(points, clusters, SERIAL, repeats / repeats.mean())
    np.testing.assert_allclose(centers, naive.kmeans(points.repeat(repeats, axis=0), clusters), atol=1e-9)


@st.composite
def linked(draw):
    """An arm's sites and values, and for each site some neighbours, itself among them."""
    rng, size = np.random.default_rng(draw(seeds)), draw(sizes) + 1
    keys = rng.integers(0, size // 2 + 1, size) if draw(st.booleans()) else np.arange(size)
    site, _, count = collapse(keys[:, None] * 1.0, np.empty(0, np.int32), np.arange(size, dtype=np.int32))
    query = rng.permutation(len(count)).astype(np.int32)
    lists = [
        np.unique([itself, (itself + 1) % len(count), *rng.integers(0, len(count), rng.integers(3))])
        for itself in query
    ]
    links = Links(query, np.array(list(map(len, lists)), np.int32), np.concatenate(lists).astype(np.int32))
    return rng, site, count, rng.standard_normal(size), links, [np.isin(site, donor_sites) for donor_sites in lists]


@given(linked())
def test_tallies(case):
    rng, site, count, _, links, members = case
    targets, usage = rng.choice(np.array([0, 0, 1, 3], np.int32), len(count)), np.zeros((len(count), 2))
    tally.tally(links, targets, count, len(site), usage)
    shares = np.array([is_donor / is_donor.sum() for is_donor in members]).repeat(targets[links.query], axis=0)
    np.testing.assert_allclose(usage[site], np.column_stack([shares.sum(0), (shares**2).sum(0)]))
    assert list(tally.units_found(links, count)) == [is_donor.sum() for is_donor in members]
    reused = site[(shares > 0).sum(0) > 1]
    assert list(tally.reused_sites(links.query, usage)) == [query for query in links.query if query in reused]
    weights = np.empty(len(site))
    squares = tally.spread_weights(usage, site, np.arange(len(site), dtype=np.int32)[::-1].copy(), weights)
    np.testing.assert_allclose(weights[::-1], shares.sum(0))
    assert squares == pytest.approx((shares.sum(0) ** 2).sum())


@given(linked())
def test_means_and_local_variances(case):
    _, site, count, values, links, members = case
    summary, means = tally.summarise(site, count, values), np.empty(len(count))
    tally.matched_means(links, summary, means)
    usual, published = (tally.local_variances(links, summary, kind) for kind in (False, True))
    for query, is_donor in list(zip(links.query, members, strict=True))[:20]:
        assert means[query] == pytest.approx(values[is_donor].mean())
        assert usual[query] == pytest.approx(values[is_donor].var(ddof=1))
        at_site = values[site == query]
        others = is_donor.sum() - 1
        gaps = at_site - (values[is_donor].sum() - at_site) / others
        assert published[query] == pytest.approx(others / (others + 1) * (gaps**2).mean())


@given(linked(), st.booleans())
def test_joint_sums(case, corrected):
    rng, site, count, _, _, _ = case
    rows = rng.permutation(len(site) + 5)[: len(site)].astype(np.int32)
    outcome, fitted = rng.random(len(site) + 5), rng.random((len(site) + 5, 3)) * corrected
    fitted_or_empty = fitted if corrected else np.empty((0, 0))
    values, scale = outcome[rows] - fitted[rows, 1], rng.random(len(outcome) * corrected)
    targets, matched, origin = rng.integers(0, 2, len(count), np.int32), rng.random((3, len(count))), rng.random(3)
    imputed = fitted[rows] + matched.T[site]
    imputed[:, 1] = outcome[rows]
    d = (naive.regressors(imputed, origin) * (scale[rows, None] if corrected else 1))[targets[site] > 0]
    gram = joint.imputed_gram(
        joint.ArmTargets(1, rows, site, targets, scale), joint.Imputation(outcome, fitted_or_empty, matched, origin)
    )
    np.testing.assert_allclose(gram, d.T @ d, atol=1e-10)
    served, variances, regression_weights = (
        rng.integers(0, 4, len(count)),
        rng.random(len(count)),
        rng.random(len(site) * corrected),
    )
    weights = served[site] / 2 + (regression_weights if corrected else 0)
    expected = ((weights**2 - served[site] / 4) * np.where(served[site] > 1, variances[site], values**2)).sum()
    usage = np.column_stack([served / 2, served / 4])
    assert joint.reuse_variance(site, values, regression_weights, usage, variances) == pytest.approx(expected)


@given(linked(), st.booleans())
def test_shares(case, weighted):
    rng, _, count, _, links, _ = case
    sites, mass = int(links.query.max(initial=0)) + 1, rng.random(len(count)) + 0.1
    site = np.append(np.arange(sites), rng.integers(0, sites, 5 * weighted)).astype(np.int32)
    weights, donors = rng.random(len(site) * weighted), np.split(links.donor, np.cumsum(links.size)[:-1])
    donors = dict(zip(links.query, donors, strict=False))
    expected = [
        (donor, target, (weights[target] if weighted else 1) / mass[donor_sites].sum())
        for query, donor_sites in donors.items()
        for target in np.flatnonzero(site == query)
        for donor in donor_sites
    ]
    order, starts = group_rows(site, sites)
    # Each target is a subgroup of its own, so the subgroups name the targets.
    shares = share_out(links, mass, Targets(starts if weighted else starts[:0], order, weights[order[: len(weights)]]))
    np.testing.assert_allclose(np.transpose([shares.site, shares.group, shares.share]), np.reshape(expected, (-1, 3)))
    np.testing.assert_allclose(
        linked_sums(links, mass, sites), [mass[donors.get(query, [])].sum() for query in range(sites)]
    )
