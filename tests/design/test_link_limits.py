import numpy as np
import pytest

import fastmatch as fm
from cohorts import simulated
from fastmatch.design import weights
from fastmatch_kernels.search import index as search
from fastmatch_kernels.search import links


def test_too_many_matches_are_refused_before_the_search(monkeypatch):
    monkeypatch.setattr(search, "MOST_LINKS", 4_799)
    with pytest.raises(fm.InputError, match="Lower matches"):
        fm.match(*simulated(240)[1:], matches=10)


def test_too_many_ties_between_distinct_points_are_refused(monkeypatch):
    monkeypatch.setattr(links, "MOST_LINKS", 500)
    with pytest.raises(fm.InputError, match="ties"):
        fm.match(np.arange(100) % 2, np.eye(100), method="covariates", metric="euclidean")


def test_too_large_a_sandwich_is_refused(monkeypatch):
    y, arm, x = simulated(240, 3, 4)
    monkeypatch.setattr(weights, "MOST_SANDWICH_COEFFICIENTS", 9)
    with pytest.raises(fm.InputError, match="10 coefficients"):
        fm.weight(arm, x).estimate(y)
