"""What is shown reads forwards, and E-values follow their paper."""

import numpy as np
import pytest
from matplotlib import pyplot

import fastmatch as fm
from fastmatch.results.record import Analysis
from fastmatch.results.subgroups import Subgroups


def effects(arms, means=None, reference=None, kind="real", error=0.1, options=None, **fields):
    count = len(arms)
    record = Analysis(
        "y", "arm", ("x",), reference, "matching", options or {}, 90, (30,) * count, 90, {}, kind, (), (), **fields
    )
    return fm.Effects(arms, 3.0 ** np.arange(count) if means is None else means, np.eye(count) * error**2, record)


@pytest.fixture(autouse=True)
def no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arms", "reference", "baseline", "expected"),
    [
        ((0, 1), 1, None, {"1 - 0": 2}),
        ((0, 1), 0, None, {"1 - 0": 2}),
        ((False, True), None, None, {"True - False": 2}),
        (("drug", "Placebo"), None, None, {"drug - Placebo": -2}),
        (("treated", "waiting"), None, None, {"treated - waiting": -2}),
        (("a", "b"), None, None, {"b - a": 2}),
        (("a", "b"), "a", None, {"a - b": -2}),
        ((0, 1), 1, 1, {"0 - 1": -2}),
        (("a", "b", "c"), "b", None, {"b - a": 2, "b - c": -6}),
        (("a", "b", "c"), None, None, {"a - b": -2, "a - c": -8, "b - c": -6}),
        ((0, 1, 2), 2, 0, {"1 - 0": 2, "2 - 0": 8}),
    ],
)
def test_printing_and_plots_read_forwards(arms, reference, baseline, expected):
    result = effects(arms, reference=reference)
    (_, means), (caption, table) = result.summary(baseline=baseline).tables
    assert means["mean"].tolist() == result.means.tolist()
    assert dict(zip(table.contrast, table.estimate, strict=True)) == expected
    ax = result.plot(baseline=baseline)
    assert (
        dict(zip((label.get_text() for label in ax.get_yticklabels()), ax.lines[-1].get_xdata(), strict=True))
        == expected
    )
    assert f"{arms[1]} = 3.000" in ax.get_title()
    assert ("Bonferroni" in caption) == ("Bonferroni" in ax.get_xlabel()) == (len(expected) > 1)
    assert result.pairwise().contrast[0] == f"{arms[0]} - {arms[1]}"


def test_binary_outcomes_show_risks_and_ratios():
    result = effects((0, 1), [0.2, 0.3], 1, "binary", 0.01)
    shown = " ".join(str(result).split())
    for part in ("Risk of y under each arm", "Risk difference (95% interval)", "1 - 0 0.1000", "1 / 0 1.500"):
        assert part in shown
    old, new = result.ratios().iloc[0], result.ratios(baseline=0).iloc[0]
    assert (old.contrast, new.contrast) == ("0 / 1", "1 / 0")
    assert (new.estimate, new.lower, new.p_value) == pytest.approx((1.5, 1 / old.upper, old.p_value))
    assert "No ratios: The mean of 'y' under arm 0 is 0" in " ".join(
        str(effects((0, 1), [0, 0.3], 1, "binary")).split()
    )
    for call in (result.ratios, result.plot, result.summary, result.sensitivity):
        with pytest.raises(fm.InputError, match="no arm 'z'"):
            call(baseline="z")


def test_options_are_named_even_if_unknown():
    options = {"method": "gps", "replace": False, "order": "closest", "correction": "Ridge", "variance": "sample"}
    options |= {
        "scores": "boosted",
        "trim": 0.05,
        "clusters": "school",
        "sampling_weights": "w",
        "later": [1],
        "off": None,
    }
    assert dict(effects((0, 1), options=options).summary().above)["Estimator"] == (
        "gps matching without replacement, closest order, Ridge correction, sample variance, boosted scores, "
        "trimmed at 0.05, sampling weights (w), clusters (school), later=[1]"
    )


def test_pool_says_when_the_tables_chose_different_models():
    tables = [
        effects((0, 1), [1, 2 + table], options={"correction": "auto"}, model=model).annotated(
            notes=[f"Gain {table}.5%."]
        )
        for table, model in enumerate(["linear", "boosted", "linear"])
    ]
    shown = " ".join(str(fm.pool(tables)).split())
    assert "boosted or linear correction (auto)" in shown
    assert "boosted in 1, linear in 2" in shown
    assert shown.count("Gain") == shown.count("In 3 of 3 imputations, with figures that vary: Gain 0.5%.") == 1


def test_e_values_of_a_risk_ratio():
    error = np.log(3.9 / 1.8) / 1.959964 / np.hypot(1 / 0.1, 1 / 0.39)
    result = effects((0, 1), [0.1, 0.39], None, "binary", error)
    expected = [3.9 + np.sqrt(3.9 * 2.9), 3.0]
    assert result.sensitivity().iloc[0, 1:].tolist() == pytest.approx([3.9, 1.8, *expected])
    assert result.sensitivity(baseline=1).iloc[0, 1:].tolist() == pytest.approx([1 / 3.9, 1 / 1.8, *expected])
    assert result.sensitivity(1 - 1e-9).e_value_bound[0] == 1
    with pytest.raises(fm.InputError, match="sd does not apply"):
        result.sensitivity(sd=1)


def test_e_values_of_a_continuous_outcome_ignore_its_unit():
    ratio = np.exp(0.91 * 2 / 4)
    for scale in (1, 1e6):
        row = effects((0, 1), [scale, 3 * scale], error=0.1 * scale, outcome_spread=4.0 * scale).sensitivity().iloc[0]
        assert row.e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
        assert row.bound == pytest.approx(np.exp(0.91 * (2 - 1.959964 * np.sqrt(0.02)) / 4))
    stored = effects((0, 1))
    assert stored.sensitivity(sd=4).e_value[0] == pytest.approx(row.e_value)
    assert "Pass it as sd=" in " ".join(str(stored.summary(sensitivity=True)).split())
    for wrong in (None, 0, np.nan, "4", True):
        with pytest.raises(fm.InputError, match="sd"):
            stored.sensitivity(sd=wrong)


def test_subgroups_show_each_level_and_the_whole():
    risks = {"$F": [0.1, 0.4], "<b>": [0.0, 0.2], "all": [0.05, 0.3]}
    levels = {name: effects((0, 1), means, 1, "binary", 0.01) for name, means in risks.items()}
    overall = levels.pop("all")
    result = Subgroups("$sex", levels, np.eye(4) * 1e-4, overall)
    means, differences, ratios, e_values = (table for _, table in result.summary(sensitivity=True).tables)
    assert means["risk"].to_numpy().tolist() == list(risks.values())
    assert differences.estimate.to_dict() == pytest.approx({"$F": 0.3, "<b>": 0.2, "Overall": 0.25})
    assert ratios.estimate.to_dict() == e_values.risk_ratio.to_dict() == pytest.approx({"$F": 4, "Overall": 6})
    assert "No ratios:   Where $sex = <b>" in str(result)
    assert "<b>" not in result._repr_html_()
    ax = result.plot(baseline=1)
    ax.figure.draw_without_rendering()
    assert ax.lines[-1].get_xdata() == pytest.approx([-0.3, -0.2, -0.25])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$sex = $F", "$sex = <b>", "Overall"]
