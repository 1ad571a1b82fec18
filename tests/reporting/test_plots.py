"""The plots show the numbers of their tables, and users' labels stay readable text."""

import sys
from itertools import pairwise

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from fastmatch.errors import InputError
from fastmatch.reporting.distribution_plots import overlap_plot
from fastmatch.reporting.plots import balance_plot
from fastmatch.results.effects import Effects, plot_effects
from fastmatch.results.record import Analysis

NOT_MATHS = r"$\nonsense{$"  # drawing it as maths would raise
LONG = "Extended-release opioid with adjuvant physiotherapy and counselling"


@pytest.fixture(autouse=True)
def settings_stay():
    with matplotlib.rc_context():
        matplotlib.use("agg")
        before = dict(matplotlib.rcParams)
        yield
        pyplot.close("all")
        assert dict(matplotlib.rcParams) == before


def effects(arms):
    analysis = Analysis(
        outcome=NOT_MATHS,
        treatment="arm",
        covariates=(),
        reference=None,
        estimator="matching",
        options={},
        rows=9,
        arm_sizes=(3,) * len(arms),
        targets=9,
        dropped={},
        outcome_kind="real",
        notes=(),
        warnings=(),
    )
    return Effects(arms, np.arange(len(arms)), np.eye(len(arms)), analysis)


def assert_readable(ax):
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(box.x0 >= 0 for box in boxes)
    assert not any(upper.overlaps(lower) for upper, lower in pairwise(boxes))


def test_forest_shows_the_pairwise_table():
    result = effects((NOT_MATHS, "_a", LONG, *"defghij"))
    ax, table = result.plot(0.9, None), result.pairwise(0.9, None)
    assert_allclose(ax.lines[-1].get_xdata(), table.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])
    assert ax.get_yticklabels()[0].get_text() == f"{NOT_MATHS} - _a"
    assert_readable(ax)


def test_side_by_side_on_given_axes():
    ax = pyplot.figure(layout="constrained").add_subplot()
    assert plot_effects({"_first": effects((0, 1)), NOT_MATHS: effects((0, 1))}, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_first", NOT_MATHS]
    assert ax.lines[-1].get_marker() != ax.lines[-2].get_marker()
    assert_readable(ax)
    for wrong in ({}, [effects((0, 1))], {"a": effects((0, 1)), "b": effects((0, 2))}):
        with pytest.raises(InputError):
            plot_effects(wrong)


def test_balance_with_an_infinite_difference():
    before = np.append(np.linspace(0, 0.5, 59), np.inf)
    ax = balance_plot([*map(str, range(57)), LONG, LONG, NOT_MATHS], before, np.arange(60) / 1000)
    threshold, drawn_before, drawn_after = (line.get_xdata() for line in ax.lines[:3])
    assert threshold[0] == 0.1
    assert_allclose(drawn_before, [ax.get_xticks()[-1], *before[-2::-1]])
    assert_allclose(drawn_after, np.arange(60)[::-1] / 1000)
    assert (ax.get_xticklabels()[-1].get_text(), ax.get_yticklabels()[0].get_text()) == ("∞", NOT_MATHS)
    assert_readable(ax)


def test_overlap_shows_each_arms_histogram():
    generator = np.random.default_rng(0)
    codes, scores = generator.integers(-1, 3, size=20_000).astype(np.int8), generator.dirichlet([1, 2, 3], 20_000)
    scores[0] = np.nan
    panels = overlap_plot((NOT_MATHS, LONG, "_a"), codes, scores)
    assert panels.shape == (3,)
    tops, edges, baseline = panels[1].patches[2].get_data()
    counts = np.histogram(scores[1:][codes[1:] == 2, 1], edges)[0]
    tall = counts > counts.max() / 10
    assert_allclose(((baseline - tops) / (baseline - tops).max())[tall], counts[tall] / counts.max())
    assert_readable(panels[0])
    assert list(overlap_plot("abc", codes, scores, ax=panels)) == list(panels)
    with pytest.raises(InputError, match="3 axes"):
        overlap_plot("abc", codes, scores, ax=panels[0])


def test_missing_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        effects((0, 1)).plot()
