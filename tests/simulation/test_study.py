import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastmatch as fm
from fastmatch.data.spec import CohortSpec
from fastmatch.design.matching.options import MatchOptions
from fastmatch.estimators.variances import conditional
from fastmatch.simulation import runner as run
from fastmatch.simulation.configurations import DESIGNS, configurations
from fastmatch.simulation.measures import Replication, measure
from fastmatch.simulation.population import Population
from fastmatch.simulation.replicate import Designs, SevenEstimators

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "study-1.jsonl"
SMALL = {"design": "arms-of-60", "fraction": 3 / 2160, "replications": 5}
LEVELS = {
    "n1": [600], "gamma": [1], "shift": [0.5], "variance2": [1], "variance3": [2], "covariance": [0.25],
    "covariates": [3], "distribution": ["normal"], "theta": [2], "surface": ["linear"],
}  # fmt: skip


def test_the_papers_design_and_its_fractions():
    whole = configurations("paper", {}, 1, 0)
    assert len(set(whole)) == 8640
    assert configurations("paper", {}, 0.01, 0) == whole[:86] != configurations("paper", {}, 0.01, 1)
    assert len(configurations("paper", {"shift": [0, 1], "surface": "exp"}, 1, 0)) == 8640 * 2 // 5 // 2


def test_intervals_cover_and_need_the_conditional_variance(monkeypatch):
    def default():
        table = fm.simulate("same-slopes", levels=LEVELS, replications=400)
        return table.set_index("estimator").loc["default"]

    honest = default()
    assert 0.92 <= honest.region <= 0.98
    assert 0.92 <= honest.se_over_sd <= 1.08
    monkeypatch.setattr(conditional, "reuse_variance", lambda *_: 0.0)
    assert default().region < 0.85


@pytest.mark.parametrize(
    "design",
    [name for name in DESIGNS if name not in ("application", "survival", "clusters", "survey", "subgroups", "hard")],
)
def test_the_truth_is_the_mean_of_the_draws(design):
    configuration = configurations(design, {"shift": [0.75]}, 1, 0)[0]._replace(n1=40_000, gamma=1, arms=3)
    population = Population(configuration, 0)
    y = population.outcomes(population.covariates(), {})
    first = y[population.arm == 0]
    assert abs(first.mean() - population._truth_in(0)[0]) < 4 * first.std() / 200


def test_the_covariates_follow_the_design():
    (configuration,) = configurations("continuous", LEVELS | {"covariates": [6]}, 1, 0)
    population = Population(configuration._replace(n1=50_000), 0)
    third = population.covariates()[population.arm == 2]
    np.testing.assert_allclose(third.mean(0), 0.5 * np.sqrt(4 / 3) * np.array([0, 0, 1, 0, 0, 1]), atol=0.03)
    np.testing.assert_allclose(np.cov(third.T), 0.25 + 1.75 * np.eye(6), atol=0.05)


def test_the_study_runs_the_public_estimators_and_measures_their_intervals():
    population = Population(configurations("arms-of-60", {}, 1, 0)[0], 0)
    truth, results = population.truth(), []
    for _ in range(40):
        x = population.covariates()
        y = population.outcomes(x, {})
        designs = Designs.make(CohortSpec(population.arm, x), population.reference, MatchOptions("vector"))
        results.append(SevenEstimators(designs).analyse(y, None))
    design, weights = (
        fm.match(population.arm, x, reference=0, method="vector"),
        fm.weight(population.arm, x, reference=0),
    )
    public = [design.estimate(y)]
    public += [
        design.estimate(y, correction=c, variance=v) for v in ("published", "randomization") for c in (None, "linear")
    ]
    public += [weights.estimate(y), weights.estimate(y, "linear")]
    assert [own.to_json() for own in results[-1]] == [own.to_json() for own in public]
    effects, differences = [own[3] for own in results], truth[[0, 0, 1]] - truth[[1, 2, 2]]
    measures = measure([Replication.of(result) for result in effects], truth)._asdict()
    tables = [result.pairwise() for result in effects]
    assert 0 < measures["region"] == np.mean([result.region().contains(differences) for result in effects]) < 1
    assert measures["intervals"] == np.mean(
        [((table.lower <= differences) & (differences <= table.upper)).all() for table in tables]
    )
    assert measures["width"] == pytest.approx(np.mean([table.upper - table.lower for table in tables]), rel=1e-4)
    assert measures["bias"] == pytest.approx(
        np.abs(np.mean([table.estimate for table in tables], 0) - differences).mean(), rel=1e-4
    )


def test_workers_and_a_resume_change_nothing(tmp_path, monkeypatch):
    path, expected = tmp_path / "study.jsonl", fm.simulate(**SMALL)
    with ThreadPoolExecutor(3) as executor:
        pd.testing.assert_frame_equal(fm.simulate(**SMALL, executor=executor, checkpoint=path), expected)
    path.write_bytes(path.read_bytes()[:-40])
    calls, original = [], run.run_family
    monkeypatch.setattr(run, "run_family", lambda *a, **k: calls.append(a) or original(*a, **k))
    for _ in range(2):
        pd.testing.assert_frame_equal(fm.simulate(**SMALL, checkpoint=path), expected)
    assert len(calls) == 1


@pytest.mark.parametrize("design", ["arms-of-60", "neighbours"])
def test_a_configuration_gives_the_same_alone_as_with_its_family(design):
    family = {name: chosen for name, chosen in LEVELS.items() if name not in ("n1", "theta", "surface")}
    family |= {"n1": [600], "matches": [1, 2], "variance_matches": [2, 4]} if design == "neighbours" else {}
    own = {"theta": [10], "surface": ["exp"]} | ({"matches": [2], "variance_matches": [4]} if "n1" in family else {})
    together, alone = (fm.simulate(design, levels=levels, replications=4) for levels in (family, family | own))
    assert len(alone) == 7
    assert len(together.merge(alone)) == 7
    assert together[together.estimator == "default"].width.is_unique


def test_a_format_1_checkpoint_opens_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "run_family", None)
    table = fm.simulate(**SMALL, checkpoint=shutil.copy(FIXTURE, tmp_path))
    assert len(table) == 3 * 7
    assert all(f"{width:.5g}" in FIXTURE.read_text() for width in table.width)
    assert list(table.estimator[:2]) == ["linear, widened", "B-N"] and table.version.isna().all()


def test_a_format_2_checkpoint_opens_whole_and_an_old_one_can_be_finished(tmp_path, monkeypatch):
    finished = fm.simulate(**SMALL | {"fraction": 4 / 2160}, checkpoint=shutil.copy(FIXTURE, tmp_path))
    assert list(finished.estimator[::7]) == ["linear, widened"] * 3 + ["default"]
    monkeypatch.setattr(run, "run_family", None)
    table = fm.simulate(**SMALL, checkpoint=shutil.copy(FIXTURE.with_name("study-2.jsonl"), tmp_path))
    assert list(table.estimator[::7]) == ["default"] * 3 and table.version.notna().all()


@pytest.mark.parametrize(("design", "rows"), [("clusters", 3), ("survey", 3), ("subgroups", 12)])
def test_each_way_to_sample_finds_its_truth(design, rows):
    levels = {"shift": [0.5], "estimand": ["ATT"]} | (
        {"sizes": ["200 clusters of 10"], "covariance": [1.0]} if design == "clusters" else {"surface": ["linear"]}
    )
    table = fm.simulate(design, levels=levels | ({"slopes": ["own"]} if rows > 3 else {}), replications=20)
    assert len(table) == rows and table.region.mean() > 0.85 and (table.bias < 4 * table.bias_error).all()


@pytest.mark.parametrize(
    "text, named",
    [
        (FIXTURE.read_text().replace('"seed":0', '"seed":4'), "seed=4"),
        (FIXTURE.read_text().replace('"format":1', '"format":3'), "Upgrade"),
        ("y,arm\n1,2", "not a study checkpoint"),
        ("my notes", "not a study checkpoint"),
    ],
    ids=["seed", "format", "table", "one line"],
)
def test_another_file_is_refused_and_left_alone(tmp_path, text, named):
    (tmp_path / "file").write_text(text)
    with pytest.raises(fm.InputError, match=named):
        fm.simulate(**SMALL, checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_text() == text


@pytest.mark.parametrize(
    "option",
    [{"design": "x"}, {"fraction": 0}, {"levels": {"shift": [9]}}, {"levels": {"B": [0]}}, {"method": "scalar"}],
)
def test_bad_options(option):
    with pytest.raises(fm.InputError, match=next(iter(option))):
        fm.simulate(**option)
