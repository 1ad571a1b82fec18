"""Finds the products of two features that the residuals follow.

A tree starts from one feature, so it would miss a product whose factors do nothing alone.
"""

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.rows.moments import weighted_grams

_MOST = 5  # products in each round
_WATCHED, _EVERY = 20, 4  # features; and the rounds between searches of them all


def product_sizes(z: Array, arm: Array, weight: Array, arms: int) -> Array:
    """Each arm's share of the weighted mean square of each product."""
    return np.asarray((weighted_grams(z * z, arm, weight, np.zeros(z.shape[1]), arms)[:, 1:, 1:] + 1) / weight.sum())


class Products:
    def __init__(self, z: Array, arm: Array) -> None:
        self._z, self._arm, self._rounds = z, arm[: len(z)], 0
        self._watched = np.arange(z.shape[1]), z

    def find(self, gradient: Array, variances: Array) -> list[tuple[bool, int, int]]:
        """For each: whether it differs by arm, and its features. `variances` are those of each arm's Σ g·product."""
        width, arms = self._z.shape[1], len(variances)
        whole, self._rounds = self._rounds % _EVERY == 0, self._rounds + 1
        features, z = (np.arange(width), self._z) if whole else self._watched
        sums = weighted_grams(z, self._arm, gradient, np.zeros(len(features)), arms)[:, 1:, 1:]
        variances = variances[:, features[:, None], features]
        shared, by_arm = sums.sum(0) ** 2 / variances.sum(0), (sums**2 / variances).sum(0) - 4 * (arms - 1)
        gains = np.where(features[:, None] < features, np.fmax(np.fmax(shared, by_arm), 0), 0).round(6)
        if whole and width > _WATCHED:
            best = np.sort(np.argsort(-np.maximum(gains.max(0), gains.max(1)), kind="stable")[:_WATCHED])
            self._watched = best, z.take(best, axis=1)
        found = []
        for _ in range(_MOST):
            one, other = divmod(int(gains.argmax()), len(features))
            if gains[one, other] > 2 * np.log(width):  # about what the best of so many gains by chance
                found.append((by_arm[one, other] > shared[one, other] + 1e-6, features[one], features[other]))
                gains[one, other] = 0
        return found
