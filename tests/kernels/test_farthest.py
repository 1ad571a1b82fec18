import numpy as np

from fastmatch_kernels.search.farthest import to_farthest_donor
from fastmatch_kernels.search.links import Links


def test_the_farthest_donor_is_found_wherever_it_is_listed():
    rng = np.random.default_rng(0)
    points, donors = rng.standard_normal((2, 50, 3))
    query, size = rng.permutation(50).astype(np.int32)[:40], rng.integers(0, 5, 40, np.int32)
    links = Links(query, size, rng.integers(0, 50, size.sum(), np.int32))
    donors_of = np.split(links.donor, size.cumsum()[:-1])
    expected = [
        ((donors[linked] - points[site]) ** 2).sum(1).max(initial=0)
        for site, linked in zip(query, donors_of, strict=True)
    ]
    np.testing.assert_allclose(to_farthest_donor(links, points, donors), expected, rtol=1e-14)
