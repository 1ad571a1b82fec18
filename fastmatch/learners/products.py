"""Finds the products of two features that the residuals follow.

A tree starts from one feature, so it would miss a product whose factors do nothing alone. So each round of the
booster first tests every product. With the gradients g (the weighted residuals), the score of features j and k in arm
w is U(w) = Σ g zⱼ zₖ over that arm, and its variance is about V(w) = Σ g² × the arm's share of the mean of (zⱼ zₖ)².
There are two χ² statistics:

    one coefficient for all arms:   (Σ U(w))² / Σ V(w)
    a coefficient for each arm:     Σ U(w)² / V(w), less a charge for each coefficient after the first

The products with the largest statistics get trees that are multiplied by one of the two features.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.rows.moments import weighted_grams

# Each product costs two trees. More in a round would fit a surface of many products in fewer rounds, and would spend
# more trees on those that passed by chance.
_MOST_PRODUCTS = 5

# Testing all products takes time in the square of the number of features. So between full searches only the features
# with the best products are tested. Fewer features, or rarer full searches, are quicker but find a new product later.
_SHORTLIST_SIZE = 20
_ROUNDS_PER_FULL_SEARCH = 4

# A useless coefficient adds 1 to a χ² on average. A higher charge favours one shared coefficient, which is less noisy
# but misses a product that acts in one arm only.
_CHARGE_PER_COEFFICIENT = 4

# Statistics are compared to this many decimals, so that rounding, and with it a column's units, cannot rank them.
_DECIMALS = 6


class Product(NamedTuple):
    by_arm: bool  # whether each arm needs a coefficient of its own
    first: int  # feature
    second: int


def product_mean_squares(z: Array, arm: Array, weight: Array, arms: int) -> Array:
    """Give each arm's share of the weighted mean square of each product: arms × features × features.

    One is added to each sum, so that a product that is always zero in some arm still has a variance.
    """
    sums = weighted_grams(z * z, arm, weight, np.zeros(z.shape[1]), arms)[:, 1:, 1:]
    return np.asarray((sums + 1) / weight.sum())


class ProductSearch:
    """The search in one fold's training rows, which keeps its shortlist of features from round to round."""

    def __init__(self, z: Array, arm: Array) -> None:
        self._z = z
        self._arm = arm
        self._rounds = 0
        self._shortlist = np.arange(z.shape[1])
        self._shortlist_z = z

    def find(self, gradient: Array, variances: Array) -> list[Product]:
        """Give this round's products, the strongest first. `variances` holds V: arms × features × features."""
        feature_count = self._z.shape[1]
        is_full_search = self._rounds % _ROUNDS_PER_FULL_SEARCH == 0
        self._rounds += 1
        features = np.arange(feature_count) if is_full_search else self._shortlist
        z = self._z if is_full_search else self._shortlist_z

        arms = len(variances)
        scores = weighted_grams(z, self._arm, gradient, np.zeros(len(features)), arms)[:, 1:, 1:]
        variances = variances[:, features[:, None], features]
        shared = scores.sum(0) ** 2 / variances.sum(0)
        by_arm = (scores**2 / variances).sum(0) - _CHARGE_PER_COEFFICIENT * (arms - 1)
        # Each pair counts once, and squares are left to the ordinary trees. fmax turns the 0/0 of an exact fit into 0.
        is_pair = features[:, None] < features
        statistics = np.where(is_pair, np.fmax(np.fmax(shared, by_arm), 0), 0).round(_DECIMALS)

        if is_full_search and feature_count > _SHORTLIST_SIZE:
            best_of_feature = np.maximum(statistics.max(0), statistics.max(1))
            self._shortlist = np.sort(np.argsort(-best_of_feature, kind="stable")[:_SHORTLIST_SIZE])
            self._shortlist_z = z.take(self._shortlist, axis=1)

        # By chance alone, the largest of p such statistics is about 2 log p. There are more than p products, so some
        # pass by chance, but that costs little: their trees are shrunk by the evidence like any others.
        threshold = 2 * np.log(feature_count)
        products = []
        for _ in range(_MOST_PRODUCTS):
            row, column = divmod(int(statistics.argmax()), len(features))
            if statistics[row, column] > threshold:
                differs_by_arm = by_arm[row, column] > shared[row, column] + 10.0**-_DECIMALS
                products.append(Product(by_arm=differs_by_arm, first=features[row], second=features[column]))
                statistics[row, column] = 0
        return products
