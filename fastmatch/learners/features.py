"""The sample in the two forms that the booster reads, and the fitted model, which reads the covariates as given."""

from dataclasses import dataclass

import numpy as np

from fastmatch.arrays import Array
from fastmatch.learners.bins import Bins, find_bins
from fastmatch.learners.folds import Folds
from fastmatch_kernels.boost.applying import add_trees
from fastmatch_kernels.boost.trees import Trees
from fastmatch_kernels.rows.predict import predict


@dataclass(frozen=True)
class Predictor:
    """One fold's fitted model: a regression plus trees."""

    center: Array  # of the covariates
    coefficients: Array  # arms × (1 + covariates), for the covariates less their center
    bins: Bins
    trees: Trees | None

    def __call__(self, x: Array) -> Array:
        """Predict each row of covariates under every arm, on the scale of the link: rows × arms."""
        predictions = np.empty((len(x), len(self.coefficients)))
        predict(x, predictions, self.center, self.coefficients)
        if self.trees is not None:
            add_trees(self.bins.of(x), self.bins.values, self.trees, predictions)
        return predictions


class Features:
    """The sample's features, which several boosters can share.

    Attributes:
        z: The standardised features, for the regression: rows × features.
        binned: The number of each value's bin, for the trees: a column for each feature.
    """

    def __init__(self, folds: Folds) -> None:
        self.folds = folds
        self.bins = find_bins(folds.x, folds.columns, folds.signs)
        self.binned = self.bins.of(folds.x)
        self._center = folds.x.mean(0)
        self.z = (folds.x - self._center).take(folds.columns, axis=1)
        spread = np.sqrt(np.einsum("ij,ij->j", self.z, self.z) / len(self.z))
        # A covariate that varies in the cohort can be constant in the sample. It then plays no part.
        self._scale = np.where(self.bins.counts > 1, folds.signs / spread, 0)
        self.z *= self._scale

    def predictor(self, coefficients: Array, rounds: list[Trees]) -> Predictor:
        """Make one model of a regression on `z` and the trees of some rounds."""
        on_covariates = np.zeros((len(coefficients), len(self._center) + 1))
        on_covariates[:, 0] = coefficients[:, 0]
        on_covariates[:, 1 + self.folds.columns] = coefficients[:, 1:] * self._scale
        trees = None
        if rounds:
            trees = Trees._make(np.concatenate(field) for field in zip(*rounds, strict=True))
        return Predictor(center=self._center, coefficients=on_covariates, bins=self.bins, trees=trees)
