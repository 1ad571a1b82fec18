"""A new kind of design needs only `Design`: this one has no scores, and gets everything that the others have."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from fastmatch.analysis import stages
from fastmatch.analysis.options import DesignOptions, WeightOptions
from fastmatch.design.interface import Design
from fastmatch.running import RunOptions
from fastmatch_kernels.threads import SERIAL


@dataclass(frozen=True, kw_only=True, eq=False)
class Standardisation(Design):
    description = "Standardisation"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    band = rng.integers(0, 3, 900)
    arm = (np.outer(band, [0, 0.4, 0.8]) + rng.gumbel(size=(900, 3))).argmax(1)
    frame = pd.DataFrame({"band": band, "arm": arm, "age": rng.normal(size=900), "sex": rng.integers(0, 2, 900)})
    frame["weight_in_band"] = frame.groupby("band").arm.transform("size") / frame.groupby(
        ["band", "arm"]
    ).arm.transform("size")
    return frame.assign(
        y=band + arm + frame.age + rng.normal(size=900),
        time=rng.exponential(1 + band),
        died=1,
        ward=rng.integers(0, 60, 900),
    )


@pytest.fixture(scope="module")
def design(frame):
    inputs = stages.Inputs("arm", ["band", "age"], frame)
    cohort = stages.read_for_design(inputs, DesignOptions(WeightOptions()), [], SERIAL)
    weights = frame.weight_in_band.to_numpy()
    core = Standardisation(cohort=cohort, reference=None, weights=weights, target_count=len(frame), dropped={})
    return fm.Weighting(stages.with_balance_checked(core, SERIAL), RunOptions())


def weighted_means(frame, values):
    return (values * frame.weight_in_band).groupby(frame.arm).sum() / frame.groupby("arm").weight_in_band.sum()


def contributions(frame):
    """Of a weighted mean with known weights, as units × arms."""
    errors = frame.y - weighted_means(frame, frame.y)[frame.arm].to_numpy()
    shares = frame.weight_in_band / frame.groupby("arm").weight_in_band.transform("sum")
    return pd.get_dummies(frame.arm).mul(errors * shares, axis=0)


def test_its_means_and_variance_are_those_of_known_weights(frame, design):
    effects = design.estimate("y")
    np.testing.assert_allclose(effects.means, weighted_means(frame, frame.y))
    np.testing.assert_allclose(effects.covariance, contributions(frame).T @ contributions(frame), atol=1e-15)
    assert "The weights count as known" in str(effects)


def test_it_takes_clusters(frame, design):
    by_ward = contributions(frame).groupby(frame.ward).sum()
    np.testing.assert_allclose(design.estimate("y", clusters="ward").covariance, by_ward.T @ by_ward * 60 / 59)


def test_it_takes_subgroups(frame, design):
    women = frame[frame.sex == 1]
    np.testing.assert_allclose(design.estimate("y", by="sex")[1].means, weighted_means(women, women.y))


@pytest.mark.parametrize("correction", ["linear", "boosted"])
def test_it_takes_a_correction(design, correction):
    plain, corrected = design.estimate("y").versus(0), design.estimate("y", correction).versus(0)
    assert (corrected.std_error < 0.7 * plain.std_error).all()
    assert (np.abs(corrected.estimate - [1, 2]) < 3 * corrected.std_error).all()


def test_it_takes_a_time_to_an_event(frame, design):
    risks = design.survival("time", "died").risk(1.0)
    np.testing.assert_allclose(risks.means, weighted_means(frame, frame.time <= 1))


def test_it_shows_its_balance_rows_and_report(frame, design):
    table = design.balance().table
    assert table.before["band"] > 0.3 and table.after["band"] < 1e-12
    np.testing.assert_array_equal(design.matched_data().weight, frame.weight_in_band)
    assert repr(design).startswith("Standardisation, for the whole cohort")
    page = design.report(design.estimate("y"))
    assert "Table 1" in page and "Overlap" not in page


def test_it_says_that_it_has_no_scores(design):
    for ask in (lambda: design.scores, design.plot_overlap):
        with pytest.raises(fm.InputError, match="no scores"):
            ask()
