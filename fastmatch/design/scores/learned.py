"""Scores from the booster, or from a user's classifier."""

import copy
import functools
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.cohort import Cohort
from fastmatch.data.rows import MemoryRows
from fastmatch.design.scores.supplied import checked_logits
from fastmatch.errors import InputError
from fastmatch.learners.booster import Booster, Features, Problem
from fastmatch.learners.folds import Folds, assign_folds
from fastmatch.options import flag
from fastmatch_kernels.boost.growing import LOGIT
from fastmatch_kernels.search.sites import collapse
from fastmatch_kernels.threads import SERIAL, Workers


def _is_boosted(scores: Any) -> bool:
    return isinstance(scores, str) and scores == "boosted"


def _is_classifier(scores: Any) -> bool:
    kind = scores if isinstance(scores, type) else type(scores)  # a frame could have a column called fit
    return hasattr(kind, "fit") or hasattr(kind, "predict_proba")


def is_learner(scores: Any) -> bool:
    return _is_boosted(scores) or _is_classifier(scores)


def score_source(scores: Any) -> str | None:
    if scores is None or _is_boosted(scores):
        return None if scores is None else "boosted"
    return type(scores).__name__ if _is_classifier(scores) else "table"


def check_learner(scores: Any, cross_fit: Any) -> None:
    if flag("cross_fit", cross_fit) and not is_learner(scores):
        raise InputError("cross_fit=True applies to a classifier in scores=. Pass one, or leave it out.")


def learned_logits(scores: Any, cohort: Cohort, cross_fit: bool, workers: Workers) -> Array:
    if _is_boosted(scores):
        return _boosted_logits(cohort, workers)
    return checked_logits(_classifier_scores(scores, cohort, cross_fit, workers), cohort)


def _folds(cohort: Cohort, workers: Workers, bounded: bool) -> Folds:
    largest = cohort.arm == cohort.moments.sizes.argmax()
    folds = assign_folds(cohort, largest - largest.mean(), workers, None, bounded)
    if not len(folds.columns) or folds.count < 2:
        raise InputError("The covariates hardly vary, so there is nothing to learn from. Leave out scores=.")
    return folds


def _boosted_logits(cohort: Cohort, workers: Workers) -> Array:
    """Each arm against the rest; then the probabilities are scaled to sum to one."""
    from scipy.special import log_expit, logsumexp

    folds, arms = _folds(cohort, workers, True), len(cohort.arms)
    features, arm = Features(folds), cohort.arm[folds.chosen]
    weight = folds.stands_for * (1 if cohort.sampling is None else cohort.sampling[folds.chosen])

    def log_odds(own: int) -> Array:
        problem = Problem((arm == own) * 1.0, weight / weight.mean(), np.zeros_like(arm), 1, LOGIT)
        return folds.held_out(cohort, 1, Booster(features, problem, workers).boost(), workers)

    if arms == 2:
        return np.asarray(log_odds(1) * [-1.0, 1.0])
    logs = log_expit(np.concatenate([log_odds(own) for own in range(arms)], axis=1))
    return np.asarray(logs - np.column_stack([logsumexp(np.delete(logs, own, 1), axis=1) for own in range(arms)]))


def _classifier_scores(classifier: Any, cohort: Cohort, cross_fit: bool, workers: Workers) -> Array:
    if isinstance(classifier, type) or not (hasattr(classifier, "fit") and hasattr(classifier, "predict_proba")):
        raise InputError(
            "scores= must be a table of probabilities, or a classifier instance with fit and predict_proba."
        )
    if not isinstance(cohort.rows, MemoryRows):
        raise InputError("A classifier in scores= needs the covariates in memory. Fit it yourself and pass its scores.")
    # The labels themselves, where a classifier can take them, so that its class weights mean what they say.
    plain = len(set(map(type, cohort.arms))) == 1 and not isinstance(cohort.arms[0], float)
    x, classes = cohort.rows.matrix, np.array(cohort.arms) if plain else np.arange(len(cohort.arms))

    def fitted_to(rows: Array) -> Any:
        if len(np.unique(cohort.arm[rows])) < len(classes):
            raise InputError("Some arm has too few distinct rows for cross_fit=True. Merge it, or leave it out.")
        model, weights = (
            copy.deepcopy(classifier),
            {} if cohort.sampling is None else {"sample_weight": cohort.sampling[rows]},
        )
        try:
            model.fit(x[rows], classes[cohort.arm[rows]], **weights)
        except (TypeError, ValueError) as error:
            if weights and "sample_weight" in str(error):
                raise InputError("With sampling_weights=, the fit of scores= must take sample_weight.") from error
            raise
        return functools.partial(_probabilities, model, classes)

    if not cross_fit:
        # Equal rows must get equal scores to the last bit, which a classifier does not promise.
        site, first, _ = collapse(x, np.empty(0, np.int32), np.arange(len(x), dtype=np.int32))
        return np.asarray(fitted_to(np.arange(len(x)))(x[first])[site])
    folds = _folds(cohort, workers, False)
    models = [fitted_to(folds.chosen[folds.fold[folds.chosen] != held]) for held in range(folds.count)]
    # A forest can give a held-out unit no vote at all. Half a unit in each arm keeps its logit finite.
    table: Array = folds.held_out(cohort, len(classes), models, SERIAL) * len(x) + 0.5
    return table / (len(x) + 0.5 * len(classes))


def _probabilities(model: Any, classes: Array, x: Array) -> Array:
    table = np.asarray(model.predict_proba(x), np.float64)
    if table.shape != (len(x), len(classes)):
        raise InputError(
            f"predict_proba of scores= gave shape {table.shape}, not one column for each of {len(classes)} arms."
        )
    order = list(getattr(model, "classes_", np.sort(classes)))
    return table[:, [order.index(label) for label in classes]]
