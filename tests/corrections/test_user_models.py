"""Users' own models, in `scores=` and in `correction=`, are treated by scikit-learn's conventions."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from xgboost import XGBClassifier, XGBRegressor

import fastmatch as fm
from cohorts import assert_same_effects, simulated

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")

Y, ARM, X = simulated(300)
X = X[:, :2]
NAMED = np.array(["C", "A", "B"])[ARM]
SAMPLING = 1.0 + 4 * (np.median(Y) < Y)
SITE = np.array(["east", "north", "west [2]"])[np.arange(300) // 7 % 3]
TABLE = pd.DataFrame({"y": Y, "arm": ARM, "age": X[:, 0], "dose": X[:, 1], "site": SITE})
SMALL = {"n_estimators": 3, "max_depth": 2, "n_jobs": 1}


def estimate(covariates=("age", "dose"), **options):
    return fm.estimate("y", "arm", list(covariates), data=TABLE, threads=1, **options)


@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("classifier", [XGBClassifier(**SMALL), LGBMClassifier(verbose=-1, **SMALL)])
def test_boosting_libraries_take_any_labels_for_the_arms(classifier, cross_fit):
    coded, named, from_one = (
        np.asarray(fm.weight(arm, X, scores=classifier, cross_fit=cross_fit).scores) for arm in (ARM, NAMED, ARM + 1)
    )
    np.testing.assert_allclose(named[:, [2, 0, 1]], coded, atol=1e-6)
    np.testing.assert_allclose(from_one, coded, atol=1e-6)


@pytest.mark.parametrize("regressor", [XGBRegressor(**SMALL), LGBMRegressor(verbose=-1, **SMALL)])
def test_boosting_libraries_correct_whatever_the_columns_are_called(regressor):
    indicators = SITE[:, None] == ["east", "north", "west [2]"]
    from_matrix = fm.estimate(Y, ARM, np.column_stack([X, indicators]), correction=regressor)
    np.testing.assert_allclose(estimate(["age", "dose", "site"], correction=regressor).means, from_matrix.means)


def test_class_weights_go_by_the_arms_labels():
    model = LogisticRegression(class_weight={1: 20, 2: 1, 3: 1})
    assert np.asarray(fm.weight(ARM + 1, X, scores=model).scores)[:, 0].mean() > 0.7


@pytest.mark.parametrize(
    ("option", "forest", "response"),
    [("correction", RandomForestRegressor, Y), ("scores", RandomForestClassifier, ARM)],
)
def test_a_forest_forgets_an_earlier_fit_and_ignores_the_order_of_rows(option, forest, response):
    fresh, used = (forest(2, min_samples_leaf=30, warm_start=True, random_state=0) for _ in range(2))
    expected = fm.estimate(Y, ARM, X, **{option: fresh})
    assert_same_effects(fm.estimate(Y[::-1], ARM[::-1], X[::-1], **{option: used.fit(-X, response)}), expected)


@pytest.mark.parametrize(("option", "model"), [("correction", LinearRegression()), ("scores", LogisticRegression())])
def test_a_model_may_write_in_its_input(option, model):
    copying, in_place = (make_pipeline(StandardScaler(copy=copy), model) for copy in (True, False))
    assert_same_effects(estimate(**{option: in_place}), estimate(**{option: copying}))


@pytest.mark.parametrize("classifier", [LogisticRegression(), XGBClassifier(**SMALL)])
@pytest.mark.parametrize("events", [0, 1])
def test_a_classifier_corrects_an_arm_with_hardly_any_events(classifier, events):
    event = (np.median(Y) < Y) & (ARM != 0)
    event[np.flatnonzero(ARM == 0)[:events]] = True
    assert abs(fm.estimate(event, ARM, X, correction=classifier).means[0]) <= 0.05 * events + 1e-12


@pytest.mark.parametrize(("option", "model"), [("correction", LinearRegression()), ("scores", LogisticRegression())])
def test_sampling_weights_reach_the_last_step_of_a_pipeline(option, model):
    def weighted(learner):
        return fm.estimate(Y, ARM, X, sampling_weights=SAMPLING, **{option: learner})

    expected = weighted(model)
    assert "without the sampling weights" not in " ".join(str(expected).split())
    pipeline = make_pipeline(FunctionTransformer(), make_pipeline(model))
    assert_same_effects(weighted(pipeline), expected)
    assert_same_effects(weighted(GridSearchCV(pipeline, {}, cv=2)), expected)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(sklearn.clone(model).set_fit_request(sample_weight=True))
        assert_same_effects(weighted(routed), expected)


def test_a_model_that_takes_no_weights_is_refused_for_scores_and_noted_for_a_correction():
    with pytest.raises(fm.InputError, match="must take sample_weight"):
        fm.weight(ARM, X, scores=make_pipeline(KNeighborsClassifier()), sampling_weights=SAMPLING)
    effects = fm.estimate(Y, ARM, X, correction=make_pipeline(KNeighborsRegressor()), sampling_weights=SAMPLING)
    assert "without the sampling weights" in " ".join(str(effects).split())


@pytest.mark.parametrize(("option", "model"), [("correction", LinearRegression()), ("scores", LogisticRegression())])
@pytest.mark.parametrize(
    "site", [(OneHotEncoder(), ["site"]), ("passthrough", ["site=east", "site=north", "site=west [2]"])]
)
def test_a_pipeline_selects_columns_by_name(option, model, site):
    by_name = make_pipeline(make_column_transformer(("passthrough", ["age", "dose"]), site), model)
    covariates = ["age", "dose", "site"]
    assert_same_effects(estimate(covariates, **{option: by_name}), estimate(covariates, **{option: model}), 1e-6)


def test_a_model_that_cannot_be_fitted_is_told_the_columns():
    misspelt = make_pipeline(make_column_transformer(("passthrough", ["aeg"])), LinearRegression())
    with pytest.raises(fm.InputError, match=r"correction=Pipeline could not be fitted.*'age', 'dose'"):
        estimate(correction=misspelt)


def test_weights_passed_as_scores_are_quoted_as_given():
    with pytest.raises(fm.InputError, match=r"holds 3\.25 for arm True.*not its weight"):
        fm.weight(ARM == 0, X, scores=np.full(300, 3.25))
