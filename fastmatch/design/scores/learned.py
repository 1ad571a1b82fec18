"""Scores from a user's classifier."""

import copy
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.cohort.cohort import Cohort
from fastmatch.cohort.rows import MemoryRows
from fastmatch.errors import InputError
from fastmatch_kernels.search.sites import collapse


def is_classifier(scores: Any) -> bool:
    kind = scores if isinstance(scores, type) else type(scores)  # a frame could have a column called fit
    return hasattr(kind, "fit") or hasattr(kind, "predict_proba")


def classifier_scores(classifier: Any, cohort: Cohort) -> Array:
    if isinstance(classifier, type) or not (hasattr(classifier, "fit") and hasattr(classifier, "predict_proba")):
        raise InputError(
            "scores= must be a table of probabilities, or a classifier instance with fit and predict_proba."
        )
    if not isinstance(cohort.rows, MemoryRows):
        raise InputError("A classifier in scores= needs the covariates in memory. Fit it yourself and pass its scores.")
    x, model = cohort.rows.matrix, copy.deepcopy(classifier)
    # The labels themselves, where a classifier can take them, so that its class weights mean what they say.
    plain = len(set(map(type, cohort.arms))) == 1 and not isinstance(cohort.arms[0], float)
    classes = np.array(cohort.arms) if plain else np.arange(len(cohort.arms))
    model.fit(x.copy(), classes[cohort.arm])
    # Equal rows must get equal scores to the last bit, which a classifier does not promise.
    site, first, _ = collapse(x, np.empty(0, np.int32), np.arange(len(x), dtype=np.int32))
    table = np.asarray(model.predict_proba(x[first]), np.float64)
    if table.shape != (len(first), len(classes)):
        raise InputError(
            f"predict_proba of scores= gave shape {table.shape}, not one column for each of {len(classes)} arms."
        )
    order = list(getattr(model, "classes_", np.sort(classes)))
    return table[:, [order.index(label) for label in classes]][site]
