import copy
import pickle
import subprocess
import sys
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from scipy import stats

from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.record import Analysis

ANALYSIS = Analysis("y", "arm", ("x",), None, "matching", {"exact": ["x"]}, 90, (20, 30, 40), 90, {}, "real", (), ())
MEANS = np.array([1.0, 1.5, 0.7])
COVARIANCE = np.array([[0.04, 0.01, 0.02], [0.01, 0.09, 0.015], [0.02, 0.015, 0.05]])
PAIRS = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])


def effects(means=MEANS, covariance=COVARIANCE, arms=("a", "b", "c"), **changes):
    return Effects(arms, means, covariance, replace(ANALYSIS, **changes))


@pytest.mark.parametrize("copied", [lambda e: e, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_immutable(copied):
    means = MEANS.copy()
    result = copied(effects(means))
    means[0] = 9
    result.options["exact"].append("z")
    assert result.means[0] == 1
    assert result.options == {"exact": ["x"]}
    for array in (result.means, result.covariance):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(FrozenInstanceError):
        result.arms = ()


def test_public_members():
    assert {name for name in dir(effects()) if not name.startswith("_")} == {
        *("arms", "means", "covariance", "reference", "options", "warnings", "pairwise", "versus", "versus_mean"),
        *("versus_best", "contrast", "ratios", "global_test", "region", "plot", "to_json", "from_json", "annotated"),
        *("summary", "sensitivity", "notes"),
    }


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-40, 0), (1e40, 0), (1, 1e8)])
def test_global_test_is_the_pseudo_inverse_form_on_any_scale(scale, shift):
    expected = PAIRS @ MEANS @ np.linalg.pinv(PAIRS @ COVARIANCE @ PAIRS.T, 1e-10) @ PAIRS @ MEANS
    test = effects(MEANS * scale + shift, COVARIANCE * scale**2).global_test()
    assert (test.statistic, test.df, test.p_value) == pytest.approx((expected, 2, stats.chi2.sf(expected, 2)))


def test_a_noisy_arm_does_not_hide_the_others():
    test = effects([0, 1, 4], np.diag([1e20, 1, 1])).global_test()
    assert test.statistic == pytest.approx(9 / 2)


@pytest.mark.parametrize("adjust", [None, "bonferroni", "max-t"])
@pytest.mark.parametrize(
    ("means", "covariance"),
    [
        (np.zeros(3), np.zeros((3, 3))),
        (np.array([0.3, 0.1 + 0.2, 0.3 - 3e-16]), np.eye(3) * 1e-35),
        (np.array([1e-17, 0, -3e-17]), np.full((3, 3), 0.1) + np.diag([2e-17, -2e-17, 0])),
    ],
)
def test_equal_arms_without_noise_show_no_effect(means, covariance, adjust):
    for scale in (1e-20, 1, 1e20):
        result = effects(means * scale, covariance * scale**2)
        assert result.pairwise(adjust=adjust).iloc[:, 1:].to_numpy().tolist() == [[0, 0, 0, 0, 1]] * 3
        assert (result.global_test().statistic, result.global_test().p_value) == (0, 1)
        assert result.region().contains([0, 0, 0])
        assert not result.region().contains([scale, scale, 0])


def test_singular_covariance():
    separated = effects([0, 1, 0.5], np.diag([0, 0, 0.25]))
    assert (separated.global_test().statistic, separated.global_test().p_value) == (np.inf, 0)
    assert separated.pairwise(adjust="max-t").p_value.tolist() == pytest.approx([0, 0.3173, 0.3173], abs=1e-3)
    assert separated.region().contains([-1, 0, 1])
    assert effects([0, 0, 0.5], np.diag([0, 0, 0.0625])).global_test().statistic == pytest.approx(4)


def test_region_ends_at_the_chi_squared_quantile():
    step = PAIRS @ np.array([0.3, -0.1, 0.2])
    step *= np.sqrt(stats.chi2.ppf(0.9, 2) / (step @ np.linalg.pinv(PAIRS @ COVARIANCE @ PAIRS.T, 1e-10) @ step))
    region = effects().region(0.9)
    assert region.contains(PAIRS @ MEANS + 0.999 * step)
    assert not region.contains(PAIRS @ MEANS + 1.001 * step)
    assert not region.contains(PAIRS @ MEANS + [0.001, -0.001, 0.001])
    for wrong in ([0, 0], [0, 0, np.nan], "abc"):
        with pytest.raises(InputError, match="pairwise_differences"):
            region.contains(wrong)


def test_printing_tells_the_whole_story():
    result = effects(reference="b", targets=25, dropped={"caliper": 5}, notes=("Recall 0.99.",), warnings=("Thin.",))
    for shown in (" ".join(str(result).split()), result._repr_html_()):
        for part in ("ATT, among arm b (25 units kept)", "matching", "a (20), b (30), c (40)", "b - a", "0.5000"):
            assert part in shown
        for part in ("chi2(2)", "5 of 90 units (caliper: 5)", "only the units kept", "Recall 0.99.", "Thin."):
            assert part in shown
    assert "ATE" in repr(effects())
    assert "kept" not in repr(effects(dropped={"caliper": 0}))


def test_html_is_escaped():
    tag = "<script>"
    result = effects(arms=(tag, "b", "c"), reference=tag, outcome=tag, warnings=(tag,), dropped={tag: 1})
    assert tag not in result._repr_html_()
    assert "&lt;script&gt; - b" in result._repr_html_()


def test_heavy_libraries_load_only_when_needed():
    script = f"""
import sys
import fastmatch.reporting.plots, fastmatch.results.pooling
from fastmatch.results.effects import Analysis, Effects
str(Effects(("a", "b", "c"), {MEANS.tolist()}, {COVARIANCE.tolist()}, {ANALYSIS!r}))
assert not {{"pandas", "scipy", "statsmodels", "matplotlib"}} & set(sys.modules)

import warnings
import fastmatch.data.imputation.impute
filters = list(warnings.filters)
fastmatch.data.imputation.impute.impute({{"arm": [0] * 12, "y": [None, *range(11)]}}, "arm")
assert warnings.filters == filters
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
