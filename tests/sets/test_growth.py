"""Many ties and many exact cells cost no more than they must, and the ways around them change no answer."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csgraph

import fastmatch as fm
from cohorts import assert_same_effects
from fastmatch.design.sets import optimal_on_graph
from fastmatch.estimators.variances import conditional
from fastmatch_kernels.search import coincident
from fastmatch_kernels.search.bundles import Bundles
from fastmatch_kernels.search.links import Links, join, unbundled
from fastmatch_kernels.sets.caliper_search import CaliperSearch

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")

TIED = ["diabetic", "smoker"]
AGE = {"caliper": {"age": 10}}


def cohort(rows, rows_per_cell=6):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 2, (rows, 2)), columns=TIED)
    table["age"] = rng.uniform(20, 70, rows).round(2)  # so that some sites hold several units
    table["cell"] = rng.integers(0, rows // rows_per_cell, rows)
    risk = table["diabetic"] + 0.6 * table["smoker"]
    table["arm"] = (np.outer(risk, [-0.3, 0.3, 0]) + rng.gumbel(size=(rows, 3))).argmax(1)
    table.loc[0, ["age", "arm"]] = 200, 0  # This target is dropped under a caliper.
    return table.assign(y=risk + rng.normal(size=rows), sampling=rng.uniform(1, 3, rows), old=table["age"] > 50)


def links_per_query(all_links):
    return sum(len(links.donor) for links in all_links) / sum(len(links.query) for links in all_links)


@pytest.mark.parametrize("method", ["gps", "vector", "covariates"])
def test_a_caliper_on_tied_covariates_does_not_link_every_tie(method):
    """At this size a target is tied between about 600 donors."""
    design = fm.match("arm", TIED, data=cohort(24_000), method=method, reference=0, **AGE)
    assert links_per_query(design._matches.links.values()) < 60


@pytest.mark.parametrize(
    "options", [AGE, {**AGE, "method": "covariates"}, {"exact": "cell"}, {"reference": 0, "replace": False}]
)
def test_the_neighbours_for_the_variance_do_not_link_every_tie(options, monkeypatch):
    counts, local_variances = [], conditional.local_variances

    def counting(links, *arguments):
        counts.append(links_per_query([links]))
        return local_variances(links, *arguments)

    monkeypatch.setattr(conditional, "local_variances", counting)
    fm.match("arm", TIED, data=cohort(3000), **options).estimate("y", variance="sample", correction=None)
    assert max(counts) < 4


def without_bundles(monkeypatch):
    search = CaliperSearch.search
    monkeypatch.setattr(CaliperSearch, "search", lambda *arguments: unbundled(search(*arguments)))
    monkeypatch.setattr(coincident, "_MOST_UNBUNDLED", 10**6)


@pytest.mark.parametrize(
    ("match", "estimate"),
    [
        (AGE, {}),
        ({**AGE, "matches": 40, "method": "covariates"}, {"variance": "published"}),
        ({**AGE, "method": "vector", "reference": 0}, {"variance": "homoskedastic"}),
        ({**AGE, "sampling_weights": "sampling"}, {}),
        ({**AGE, "method": "scalar"}, {"by": "old"}),
        ({**AGE, "reference": 1}, {"clusters": "cell"}),
        ({"exact": "cell"}, {"variance": "sample", "correction": None}),
        ({"reference": 0, "replace": False}, {"variance": "sample", "correction": None}),
    ],
)
def test_bundles_change_no_answer(match, estimate, monkeypatch):
    table = cohort(1500)
    bundled = fm.match("arm", TIED, data=table, **match)
    effects = bundled.estimate("y", **estimate)
    assert any(links.bundles.size for links in bundled._matches.links.values()) == ("caliper" in match)
    without_bundles(monkeypatch)
    plain = fm.match("arm", TIED, data=table, **match)
    assert_same_effects(effects, plain.estimate("y", **estimate), 1e-10)
    np.testing.assert_allclose(bundled.weights, plain.weights, rtol=1e-12)
    np.testing.assert_array_equal(bundled.counts, plain.counts)
    pd.testing.assert_frame_equal(bundled.pairs(), plain.pairs())


def test_sites_that_seldom_coincide_are_not_bundled():
    table = cohort(600).assign(x=np.arange(600) // 2)
    design = fm.match("arm", ["x"], data=table, method="covariates", **AGE)
    _, index = design._matches.search.indexes[1]
    assert not isinstance(index.searcher, coincident._BundledPoints)


def test_bundles_within_bundles_and_from_two_indexes():
    def ints(*values):
        return np.array(values, np.int32)

    nested = Bundles(first=4, size=2, member=ints(0, 1, 5, 3), bundle=ints(5, 5, 4, 4))  # 4 is {{0, 1}, 3}
    flat = Bundles(first=4, size=1, member=ints(1, 2), bundle=ints(4, 4))
    assert nested.totals(ints(1, 10, 100, 1000)).tolist() == [1, 10, 100, 1000, 1011, 11]
    assert nested.handed_down(np.array([0, 0, 0, 1, 10, 100.0])).tolist() == [110, 110, 0, 11]
    parts = [Links(ints(0, 1), ints(2, 0), ints(4, 2), nested), Links(ints(2), ints(2), ints(0, 4), flat)]
    links = unbundled(join([*parts, Links(ints(3), ints(1), ints(3))]))
    assert (links.size.tolist(), links.donor.tolist()) == ([4, 0, 3, 1], [0, 1, 3, 2, 0, 1, 2, 3])


@pytest.mark.parametrize("covariates", [TIED, ["age", "sampling"]])
def test_small_cells_reach_the_optimal_solver_in_batches(covariates, monkeypatch):
    sizes, solve = [], csgraph.min_weight_full_bipartite_matching

    def recording(costs):
        sizes.append(costs.shape[0])
        return solve(costs)

    def sets():
        options = {"exact": "cell", "reference": 0, "replace": False, "order": "optimal", "method": "covariates"}
        return fm.match("arm", covariates, data=cohort(7000, rows_per_cell=30), **options).sets()

    monkeypatch.setattr(csgraph, "min_weight_full_bipartite_matching", recording)
    in_batches = sets()
    assert 500 < max(sizes) < 1100
    monkeypatch.setattr(optimal_on_graph, "_TARGETS_PER_BATCH", 10**6)
    pd.testing.assert_frame_equal(in_batches, sets())
    assert max(sizes) > 1100
