"""The five workloads beside the baseline: `pytest benchmarks/speed --benchmark-group-by=param:name`."""

import numpy as np
import pytest
from assembled import WORKLOADS, cohort, estimate

import fastmatch as fm


@pytest.mark.parametrize("library", ["fastmatch", "baseline"])
@pytest.mark.parametrize("name", WORKLOADS)
def test_workload(benchmark, name, library):
    rows, arms, columns, method, reference = WORKLOADS[name]
    y, arm, x = cohort(rows, arms, columns)

    def means(rows=slice(None)):
        if library == "baseline":
            return estimate(y[rows], arm[rows], x[rows], method, reference)[0]
        options = {"method": method, "reference": reference, "variance_matches": 1, "threads": 2}
        return fm.estimate(y[rows], arm[rows], x[rows], **options).means

    means(slice(4_000))
    estimated_means = benchmark.pedantic(means, rounds=100 if rows < 10_000 else 2)
    targets = x[:, 0] if reference is None else x[arm == reference, 0]
    np.testing.assert_allclose(
        estimated_means - estimated_means[0], np.arange(arms) * (1 + 0.3 * targets.mean()), atol=0.15
    )
