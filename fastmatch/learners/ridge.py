"""The booster's regression: slopes that the arms share, and each arm's departure from them.

Both are shrunk by as much as the data ask for (MacKay's updates), so that arms with the same slopes learn them
together and arms with their own keep them.
"""

import numpy as np

from fastmatch.algebra import eigen
from fastmatch.arrays import Array

_LEAST, _MOST = 1e-8, 1e3  # penalty, as a share of the total curvature


class Ridge:
    def __init__(self, arms: int, terms: int) -> None:
        self.coefficients = np.zeros((arms, terms))  # the intercept, then the slopes
        self._penalties: list[float] = []

    def set_curvature(self, grams: Array) -> None:
        """`grams` are each arm's Σ h·dd′."""
        self._totals = np.maximum(grams[:, 0, 0], 1e-12 * grams[:, 0, 0].sum())
        self._means = grams[:, 0, 1:] / self._totals[:, None]
        values, vectors = zip(
            *map(eigen, grams[:, 1:, 1:] - self._means[:, :, None] * grams[:, None, 0, 1:]), strict=True
        )
        self._values, self._vectors = np.maximum(values, 0), np.array(vectors)
        self._penalties = self._penalties or [1e-2 * self._totals.sum()] * 2

    def step(self, gradients: Array, noise: float) -> Array:
        """The Newton step from each arm's Σ g·d, which the caller takes. The penalties are then updated once."""
        before, total = self.coefficients, self._totals.sum()
        centered = gradients[:, 1:] - gradients[:, :1] * self._means
        along = self._values * _times(self._vectors, before[:, 1:]) + _times(self._vectors, centered)
        shared, own, freedom = self._solve(along) if len(before) > 1 else self._solve_one(along[0])
        self._penalties = [
            min(max(noise * free / (size + 1e-300), _LEAST * total), _MOST * total)
            for free, size in zip(freedom, (shared @ shared, (own * own).sum()), strict=True)
        ]
        change = np.empty(before.shape)
        change[:, 1:] = shared + own - before[:, 1:]
        change[:, 0] = gradients[:, 0] / self._totals - (self._means * change[:, 1:]).sum(1)
        return change

    def _solve_one(self, along: Array) -> tuple[Array, Array, tuple[float, float]]:
        inverse = 1 / (self._values[0] + self._penalties[0])
        return (along * inverse) @ self._vectors[0], np.zeros(1), (self._values[0] @ inverse, 0.0)

    def _solve(self, along: Array) -> tuple[Array, Array, tuple[float, float]]:
        """The shared slopes, each arm's departures, and the degrees of freedom that each kind takes."""
        values, vectors, (for_shared, for_own) = self._values, self._vectors, self._penalties
        kept, flat = for_own / (values + for_own), vectors.reshape(-1, vectors.shape[2])
        weighted = flat * np.sqrt(values * kept).reshape(-1, 1)
        inverse = np.linalg.inv(weighted.T @ weighted + for_shared * np.eye(flat.shape[1]))
        shared = inverse @ ((along * kept).ravel() @ flat)
        left = (along - values * (vectors @ shared)) / (values + for_own)
        weighted *= np.sqrt(1 - kept).reshape(-1, 1)
        freedom = (
            len(shared) - for_shared * inverse.trace(),
            (1 - kept).sum() - ((weighted.T @ weighted) * inverse).sum(),
        )
        return shared, np.einsum("wij,wi->wj", vectors, left), freedom


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("wij,wj->wi", matrices, vectors))
