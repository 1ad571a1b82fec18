"""Scores that are learned from the covariates, by the booster or by a user's classifier."""

import copy
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from fastmatch.arrays import NO_CODES, Array
from fastmatch.data.cohort import Cohort
from fastmatch.design.scores.probabilities import checked_logits
from fastmatch.errors import InputError
from fastmatch.input_types import Classifier
from fastmatch.learners.booster import Booster, Problem
from fastmatch.learners.features import Features
from fastmatch.learners.folds import Folds, assign_folds
from fastmatch.options import flag
from fastmatch_kernels.boost.growing import LOGIT
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.threads import SERIAL, Workers

# A forest can give a held-out unit no vote at all for some arm, and its logit score would then be infinite. So each arm
# gets this many units' worth of probability. More would pull every score towards equal chances.
_ADDED_UNITS = 0.5


def is_learner(scores: object) -> bool:
    """Whether `scores=` asks for a model to be learned, rather than giving a table or leaving it to the logit."""
    return _is_boosted(scores) or _is_meant_as_classifier(scores)


def _is_boosted(scores: object) -> bool:
    return isinstance(scores, str) and scores == "boosted"


def _is_meant_as_classifier(scores: object) -> bool:
    """Whether it has either method of a classifier. Its class is asked, since a frame could have a column "fit"."""
    kind = scores if isinstance(scores, type) else type(scores)
    return hasattr(kind, "fit") or hasattr(kind, "predict_proba")


def score_source(scores: object) -> str | None:
    """What a result records of `scores=`: None for the logit, "boosted", a classifier's class, or "table"."""
    if scores is None:
        return None
    if _is_boosted(scores):
        return "boosted"
    return type(scores).__name__ if _is_meant_as_classifier(scores) else "table"


def check_learner(scores: object, cross_fit: object) -> None:
    """Refuse `cross_fit=True` where there is no model to cross-fit."""
    if flag("cross_fit", cross_fit) and not is_learner(scores):
        raise InputError("cross_fit=True applies to a classifier in scores=. Pass one, or leave it out.")


def learned_logits(scores: object, cohort: Cohort, cross_fit: bool, workers: Workers) -> Array:
    """The logit scores, as units × arms, for a `scores=` that is a learner. The booster is always cross-fitted."""
    if _is_boosted(scores):
        return _boosted_logits(cohort, workers)
    probabilities = _classifier_probabilities(_as_classifier(scores), cohort, cross_fit, workers)
    return checked_logits(probabilities, cohort)


def _make_folds(cohort: Cohort, workers: Workers, may_sample: bool) -> Folds:
    """Deal the units into folds. With `may_sample`, only a sample of a large cohort is learned from."""
    # The folds are ordered by some variable to be learned. Taking the largest arm keeps the arms' names out of that.
    in_largest_arm = cohort.arm == cohort.moments.sizes.argmax()
    folds = assign_folds(cohort, in_largest_arm - in_largest_arm.mean(), workers, None, may_sample)
    if not len(folds.columns) or folds.count < 2:
        raise InputError("The covariates hardly vary, so there is nothing to learn from. Leave out scores=.")
    return folds


def _boosted_logits(cohort: Cohort, workers: Workers) -> Array:
    """Boost each arm against the rest, and scale the probabilities p to sum to one.

    An arm's logit score is then log p less the log of the other arms' Σ p, in which the scale cancels.
    """
    from scipy.special import log_expit, logsumexp

    folds = _make_folds(cohort, workers, may_sample=True)
    features = Features(folds)
    arm_of_unit = cohort.arm[folds.sample]
    weight = folds.stands_for if cohort.sampling is None else folds.stands_for * cohort.sampling[folds.sample]
    weight = weight / weight.mean()

    def log_odds(arm: int) -> Array:
        """Each unit's held-out log odds of this arm, as a column. To the booster, all units form a single arm."""
        is_in_arm = (arm_of_unit == arm).astype(np.float64)
        problem = Problem(is_in_arm, weight=weight, arm=np.zeros_like(arm_of_unit), arms=1, link=LOGIT)
        return folds.held_out(cohort, 1, Booster(features, problem, workers).boost(), workers)

    arms = range(len(cohort.arms))
    if len(arms) == 2:  # one model gives both scores, which are each other's negatives
        return np.asarray(log_odds(1) * [-1.0, 1.0])
    log_chances = log_expit(np.concatenate([log_odds(arm) for arm in arms], axis=1))
    log_chances_of_rest = np.column_stack([logsumexp(np.delete(log_chances, arm, axis=1), axis=1) for arm in arms])
    return np.asarray(log_chances - log_chances_of_rest)


def _as_classifier(scores: object) -> Classifier:
    if isinstance(scores, type) or not (hasattr(scores, "fit") and hasattr(scores, "predict_proba")):
        raise InputError(
            "scores= must be a table of probabilities, or a classifier instance with fit and predict_proba."
        )
    return cast(Classifier, scores)


def _classifier_probabilities(classifier: Classifier, cohort: Cohort, cross_fit: bool, workers: Workers) -> Array:
    """Each unit's probability of each arm, from copies of the user's classifier."""
    x = cohort.rows.whole_matrix(
        "A classifier in scores= needs the covariates in memory. Fit it yourself and pass its scores."
    )
    arm_count = len(cohort.arms)
    if not cross_fit:
        predict = _fit_classifier(classifier, cohort, x, training_rows=np.arange(len(x)))
        # Equal rows must get equal scores to the last bit, which a classifier does not promise. So each distinct row
        # is predicted once.
        distinct_row_of_unit, distinct_rows, _ = collapse(x, NO_CODES, np.arange(len(x), dtype=np.int32))
        return np.asarray(predict(x[distinct_rows])[distinct_row_of_unit])

    folds = _make_folds(cohort, workers, may_sample=False)
    fold_of_unit = folds.fold[folds.sample]
    predictors = [
        _fit_classifier(classifier, cohort, x, training_rows=folds.sample[fold_of_unit != held_out_fold])
        for held_out_fold in range(folds.count)
    ]
    counts: Array = folds.held_out(cohort, arm_count, predictors, SERIAL) * len(x) + _ADDED_UNITS
    return counts / (len(x) + _ADDED_UNITS * arm_count)


def _fit_classifier(classifier: Classifier, cohort: Cohort, x: Array, training_rows: Array) -> Callable[[Array], Array]:
    """Fit a copy to some rows, and give the function that predicts the arms' probabilities from it."""
    classes = _class_labels(cohort)
    arm_of_unit = cohort.arm[training_rows]
    if len(np.unique(arm_of_unit)) < len(classes):
        raise InputError("Some arm has too few distinct rows for cross_fit=True. Merge it, or leave it out.")
    model = copy.deepcopy(classifier)
    options = {} if cohort.sampling is None else {"sample_weight": cohort.sampling[training_rows]}
    try:
        model.fit(x[training_rows], classes[arm_of_unit], **options)
    except (TypeError, ValueError) as error:
        # Another library's error has no code or class to go by, only the name of the argument that it refuses.
        if options and "sample_weight" in str(error):
            raise InputError("With sampling_weights=, the fit of scores= must take sample_weight.") from error
        raise
    return functools.partial(_predict_probabilities, model, classes)


def _class_labels(cohort: Cohort) -> Array:
    """The arms' own labels if a classifier can take them, so that its class weights mean what they say; else codes."""
    are_of_one_type = len(set(map(type, cohort.arms))) == 1
    if are_of_one_type and not isinstance(cohort.arms[0], float):
        return np.array(cohort.arms)
    return np.arange(len(cohort.arms))


def _predict_probabilities(model: Classifier, classes: Array, x: Array) -> Array:
    """The model's probabilities as rows × arms, in the arms' order rather than the model's."""
    probabilities = np.asarray(model.predict_proba(x), np.float64)
    if probabilities.shape != (len(x), len(classes)):
        raise InputError(
            f"predict_proba of scores= gave shape {probabilities.shape}, not one column for each of {len(classes)} "
            "arms."
        )
    model_order = list(getattr(model, "classes_", np.sort(classes)))
    return probabilities[:, [model_order.index(label) for label in classes]]
