"""Table 1, extra columns and Kolmogorov–Smirnov distances, against their definitions and R's MatchIt."""

import json
import pickle
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import fastmatch as fm
from cohorts import REFERENCE, TRIAL_COVARIATES, trial
from fastmatch.design import distributions

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
NOT_MATHS = r"$\nonsense{$"


@pytest.fixture(autouse=True)
def no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("case", "make", "options"),
    [
        ("matching", fm.match, {"method": "covariates", "metric": "euclidean", "matches": 2}),
        ("sampled", fm.weight, {"sampling_weights": "band"}),
    ],
)
def test_equals_matchit(case, make, options):
    expected = json.loads((REFERENCE / "table_one.json").read_text())["cases"][case]
    design = make("arm", TRIAL_COVARIATES, data=trial().query("arm != 'C'"), reference="A", **options)
    balance, amounts = design.balance(extra=["smoker", "band"]), [0, 1, 2, 5]
    for stage in ("before", "after"):
        theirs = {name: np.array(values, float) for name, values in expected[stage].items()}
        a, b = (balance.by_arm.query("arm == @arm") for arm in "AB")
        assert_allclose([a[f"mean_{stage}"], b[f"mean_{stage}"]], [theirs["A"], theirs["B"]], rtol=1e-7)
        ratios = (a[f"sd_{stage}"].to_numpy() / b[f"sd_{stage}"].to_numpy()) ** 2
        assert_allclose(ratios[amounts], theirs["ratio"][amounts], rtol=1e-6)
        differences = (theirs["A"] - theirs["B"]) / a.sd_before.to_numpy()
        assert_allclose(differences[amounts], theirs["difference"][amounts], rtol=1e-6)
        assert_allclose(balance.by_pair[f"ks_{stage}"], theirs["ks"], atol=1e-7)
    assert_allclose(balance._counts, [expected["units"], expected["effective"]], rtol=1e-6)


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("make", [fm.match, fm.weight])
def test_follows_the_definitions_with_trimming_and_gaps(make, on_dask, monkeypatch):
    monkeypatch.setattr(distributions, "_GATHERED_VALUES", 900)
    data = trial().assign(site=np.resize(["p", "q", "r", "p"], 450), half=np.resize([0, 0.5, 1], 450))
    data.loc[::9, "bmi"], data.loc[::7, "y"] = np.nan, np.nan
    table = dd.from_pandas(data, 3) if on_dask else data
    design = make("arm", TRIAL_COVARIATES, data=table, missing="drop", common_support=True)
    balance = design.balance(extra=["y", "age", "band", "site", "half"])
    names = [*TRIAL_COVARIATES, "y", "band", "site=p", "site=q", "site=r", "half"]
    assert balance.table.index.tolist() == names
    data = pd.get_dummies(data, columns=["site"], prefix_sep="=", dtype=float).assign(before=1, after=design.weights)
    by_arm, by_pair = (
        balance.by_arm.set_index(["covariate", "arm"]),
        balance.by_pair.set_index(["covariate", "contrast"]),
    )
    for name in names:
        rows = data.dropna(subset=["bmi", name])
        for stage in ("before", "after"):
            below = {}
            for arm, own in rows.groupby("arm"):
                x, weights = own[name].to_numpy(), own[stage].to_numpy()
                expected = np.average(x, weights=weights), np.sqrt(np.cov(x, aweights=weights))
                assert_allclose(by_arm.loc[(name, arm), [f"mean_{stage}", f"sd_{stage}"]], expected)
                below[arm] = (x <= rows[[name]].to_numpy()) @ weights / weights.sum()
            for j, k in combinations("ABC", 2):
                gap = np.abs(below[j] - below[k]).max()
                assert by_pair.loc[(name, f"{j} - {k}"), f"ks_{stage}"] == pytest.approx(gap, abs=1e-12)
    assert f"y (missing in {(data.y.isna() & data.bmi.notna()).sum()} units" in str(balance.by_arm)
    assert [line.split()[0] for line in str(balance.by_arm).splitlines() if "%" in line] == ["female", *names[6:9]]


def test_prints_as_journals_do_and_stays_a_frame():
    data = pd.DataFrame(
        {"arm": ["<b>"] * 3 + ["c"] * 4, "age": [10, 20, 30, 11, 19, 32, 90], "ill": [0, 1, 1, 0, 0, 1, 1]}
    )
    design = fm.match("arm", ["age"], data=data, reference="<b>", method="covariates")
    table = design.balance(extra="ill").by_arm
    assert str(table).splitlines()[2:8] == [
        "                ------------ Before -----------  ------------ After ------------",
        "                        <b>            c    SMD          <b>            c    SMD",
        "Units                     3            4                   3            3",
        "Effective size            3            4                   3            3",
        "age             20.0 (10.0)  38.0 (35.7)  1.800  20.0 (10.0)  20.7 (10.6)  0.067",
        "ill                   66.7%        50.0%  0.289        66.7%        33.3%  0.577",
    ]
    assert "<b>" not in table._repr_html_()
    assert table.columns.tolist() == ["covariate", "arm", "mean_before", "sd_before", "mean_after", "sd_after"]
    assert type(table.head(2)) is type(pickle.loads(pickle.dumps(table))) is pd.DataFrame
    table["mean_after"] = -7.0
    assert "-7.0" in str(table)


def test_extra_as_arrays_or_a_formula_and_its_refusals():
    data = trial().assign(absent=lambda rows: rows.y.where(rows.arm != "B"))
    design = fm.weight("arm", ["age"], data=data)
    expected = design.balance(extra="bmi").table.loc["bmi"]
    assert_allclose(design.balance(extra="~ I(2 * bmi)").table.iloc[1], expected)
    arrays = fm.weight(data.arm, data[["age"]].to_numpy()).balance(extra=data.bmi.to_numpy())
    assert_allclose(arrays.table.loc["x0 (extra)"], expected)
    for extra, reason in (("arm", "treatment"), ("bmii", "Did you mean"), ("absent", "arm 'B'"), ([1.0, 2.0], "2")):
        with pytest.raises(fm.InputError, match=reason):
            design.balance(extra=extra)


def test_distances_wait_until_asked_and_a_pickle_holds_no_rows(monkeypatch):
    design = fm.weight("arm", TRIAL_COVARIATES, data=trial())
    with monkeypatch.context() as patch:
        patch.setattr(distributions, "gather", None)
        balance = design.balance()
        assert "age" in str(balance) and "age" in str(balance.by_arm)
    stored = pickle.dumps(balance)
    assert len(stored) < 450 * 8
    pd.testing.assert_frame_equal(pickle.loads(stored).by_pair, balance.by_pair)
    with pytest.raises(fm.InputError, match="holds no rows"):
        pickle.loads(stored).plot_covariate("age")
    released = pickle.loads((REFERENCE.parent / "fixtures" / "results-1.pickle").read_bytes())["balance"]
    assert released.by_pair.columns[-1] == "variance_ratio_after"
    with pytest.raises(fm.InputError, match="again"):
        _ = released.by_arm


@pytest.mark.parametrize("name", ["age", "years", "band", "female", NOT_MATHS, "two"])
def test_plot_of_a_covariate_shows_weighted_shares(name):
    data = trial().assign(years=lambda rows: rows.age.round(), two=lambda rows: np.where(rows.smoker, "$", "_"))
    data[NOT_MATHS] = np.resize([NOT_MATHS, "b", "c", "c"], 450)
    design = fm.weight("arm", TRIAL_COVARIATES, data=data)
    panels = design.balance(extra=["years", "band", NOT_MATHS, "two"]).plot_covariate(name)
    panels[0].figure.draw_without_rendering()
    values = data[name] if name in ("age", "years") else pd.factorize(data[name], sort=True)[0]
    for panel, weights in zip(panels, (np.ones(450), design.weights), strict=True):
        tops, edges, baseline = panel.patches[1].get_data()
        shares = np.histogram(values, edges, weights=weights * (data.arm == "B"))[0]
        tall = shares > shares.max() / 10
        assert_allclose(((baseline - tops) / (baseline - tops).max())[tall], shares[tall] / shares.max())
    with pytest.raises(fm.InputError, match="extra="):
        design.balance().plot_covariate("band")


def test_overlap_after_is_weighted():
    data = trial()
    design = fm.match("arm", TRIAL_COVARIATES, data=data, reference="A")
    tops, edges, baseline = design.plot_overlap(after=True)[0].patches[2].get_data()
    shares = np.histogram(design.scores[:, 0], edges, weights=design.weights * (data.arm == "C"))[0]
    assert_allclose(
        baseline - tops, np.where(shares > 0, np.maximum(0.85 * shares / shares.max(), 0.025), 0), atol=1e-9
    )
