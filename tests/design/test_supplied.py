"""Scores given as a table or a classifier."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import fastmatch as fm
from cohorts import assert_same_effects, simulated
from fastmatch.data.build import read_cohort
from fastmatch.data.spec import CohortSpec
from fastmatch.design.scores.supplied import supplied_logits
from fastmatch_kernels.threads import SERIAL

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
Y, CODES, X = simulated(300)
ARM = pd.Categorical(np.array(["low", "mid", "high"])[CODES], ["low", "mid", "high"])
SCORES = LinearDiscriminantAnalysis().fit(X, CODES).predict_proba(X)
TABLE = pd.DataFrame(SCORES, columns=["low", "mid", "high"])


def design(kind, arm, x, **options):
    if kind == "weight":
        return fm.weight(arm, x, **options)
    return fm.match(arm, x, method=kind, **options)


@pytest.mark.parametrize("reference", [None, "mid"])
@pytest.mark.parametrize("kind", ["gps", "vector", "scalar", "weight"])
def test_every_form_gives_the_same_design(kind, reference):
    classifier, turned = LinearDiscriminantAnalysis(), TABLE[["high", "low", "mid"]]
    expected = design(kind, ARM, X, reference=reference, scores=SCORES).estimate(Y)
    assert not np.allclose(expected.means, design(kind, ARM, X, reference=reference).estimate(Y).means, 1e-8)
    series = [turned[name] for name in turned]
    for scores in (SCORES.tolist(), turned, pl.DataFrame(turned.to_dict("list")), series, classifier):
        made = design(kind, ARM, X, reference=reference, scores=scores)
        np.testing.assert_allclose(made.scores, SCORES)
        assert_same_effects(made.estimate(Y), expected)
    assert not hasattr(classifier, "classes_")


@pytest.mark.parametrize("reference", [None, "mid"])
@pytest.mark.parametrize("kind", ["gps", "vector", "scalar", "covariates", "weight"])
def test_scores_follow_the_rows_that_are_kept(kind, reference):
    x, gaps = X.copy(), SCORES.copy()
    x[:5] = gaps[:5] = np.nan
    for scores in (gaps, LinearDiscriminantAnalysis()):
        made = design(kind, ARM, x, reference=reference, scores=scores, missing="drop", common_support=True)
        kept = ~np.isnan(made.scores[:, 0])
        assert 200 < kept.sum() < 295
        kept_scores = gaps[kept] if scores is gaps else scores
        expected = design(
            kind, ARM[kept], X[kept], reference=reference, scores=None if kind == "covariates" else kept_scores
        )
        assert_same_effects(made.estimate(Y), expected.estimate(Y[kept]))


def test_the_logits_own_scores_give_the_same_match():
    assert_same_effects(fm.estimate(Y, ARM, X, scores=fm.match(ARM, X).scores), fm.estimate(Y, ARM, X))


def with_row(row):
    return np.vstack([SCORES[:4], row, SCORES[5:]])


@pytest.mark.parametrize("function", [fm.match, fm.weight])
@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (with_row([0.5, 0, 0.5]), "holds 0 for arm 'mid' in row 5"),
        (with_row([1, 0, 0]), "holds 1 for arm 'low' in row 5"),
        (with_row([np.nan, 0.5, 0.5]), "holds nan"),
        (with_row([0.5, 0.5, 0.5]), "row 5.*sums to 1.5"),
        (SCORES[:, :2], "one column for each"),
        (SCORES[1:], "299 rows"),
        (TABLE.rename(columns={"mid": "medium"}), "'medium'"),
        (TABLE.assign(low="text"), "'low' of scores= holds text"),
        (DecisionTreeClassifier(random_state=0), "strictly between 0 and 1"),
        (LinearSVC(), "predict_proba"),
        (LinearDiscriminantAnalysis, "instance"),
    ],
)
def test_bad_scores_are_refused(function, scores, message):
    with pytest.raises(fm.InputError, match=message):
        function(ARM, X, scores=scores)


def test_scores_with_another_index_are_refused():
    with pytest.raises(fm.InputError, match="indexes"):
        fm.match(pd.Series(ARM), X, scores=TABLE[::-1])


def test_one_column_is_the_second_arms_probability():
    treated, chance = CODES == 2, SCORES[:, 2]
    data = pd.DataFrame({"arm": np.where(treated, "drug", "control"), "x": X[:, 0], "ps": chance, "p_control": chance})
    for scores in (chance, chance[:, None], chance.tolist(), data.ps, "ps", ["ps"]):
        np.testing.assert_allclose(fm.weight("arm", "x", data=data, scores=scores).scores.T, [1 - chance, chance])
    with pytest.raises(fm.InputError, match="second arm, 'drug'"):
        fm.weight("arm", "x", data=data, scores="p_control")


@pytest.mark.parametrize(
    ("arm", "scores", "message"),
    [
        (ARM, SCORES[:, [1, 2, 0]], "wrong order: their columns fit best as the arms 'mid', 'high', 'low'"),
        (ARM, SCORES[:, [2, 1, 0]], "wrong order"),
        (CODES == 2, 1 - SCORES[:, 2], "probability of True"),
        (ARM, SCORES[::-1], "worse than the arms' shares"),
    ],
)
def test_scores_that_do_not_predict_the_arms_are_called_out(arm, scores, message):
    with pytest.warns(fm.FastmatchWarning) as caught:
        fm.weight(arm, X, scores=scores)
    assert any(message in str(warning.message) for warning in caught)


def test_a_trials_known_scores_draw_no_warning():
    for seed in range(200):
        arm = np.random.default_rng(seed).choice(3, 300, p=[0.3, 0.33, 0.37])
        cohort = read_cohort(CohortSpec(arm, X), SERIAL)[0]
        assert not supplied_logits(np.tile([0.3, 0.33, 0.37], (300, 1)), cohort).warnings
