"""The booster's regression: slopes that the arms share, and each arm's departures from them.

In arm w, a row with the standardised features z has the predictor a(w) + z′b(w), where b(w) = β + δ(w). The shared
slopes β have the penalty α and the departures δ(w) the penalty γ. The intercepts have none. A large γ makes the arms
learn their slopes together, and a small one lets each keep its own.

**The Newton step.** Each row has a gradient g and a curvature h (see `booster.py`). Centre z at its h-weighted mean
in the arm, which takes the intercepts out of the problem. With the present slopes b₀(w), let

    S(w) = Σ h z z′    and    r(w) = S(w) b₀(w) + Σ g z,    summed over arm w.

To second order, the new slopes minimise

    Σ over arms of [ b′S b / 2 − r′b + γ |δ|² / 2 ]  +  α |β|² / 2.

For any β, the best departure of an arm is δ = (S + γI)⁻¹ (r − Sβ). Put that back in, write K = γ (S + γI)⁻¹, and
what remains is one system with a row for each feature, however many arms there are:

    A β = Σ over arms of K r,    where A = αI + Σ over arms of K S.

K is diagonal in the eigenvectors of S, so new penalties need no new decomposition of the arms' matrices.

**The penalties.** A ridge penalty is the noise variance over the prior variance of a coefficient. That prior variance
is estimated by the coefficients' sum of squares over the degrees of freedom that they take, which is MacKay's update:

    α ← noise · df(β) / |β|²,           df(β) = features − α tr(A⁻¹),
    γ ← noise · df(δ) / Σ |δ(w)|²,      df(δ) = Σ tr(I − K) − tr(A⁻¹ Σ K S (I − K)).

The booster takes many steps, so one update after each is enough, and no cross-validation is needed.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.algebra import eigen
from fastmatch.arrays import Array

# Penalties, as shares of the total curvature. For one standardised feature, a share s shrinks the slope by 1 / (1 + s).
_FIRST_PENALTY = 1e-2  # Light, so that the first update sees nearly the whole slopes.
_LEAST_PENALTY = 1e-8  # It keeps collinear features solvable. More would bias an exact fit.
_MOST_PENALTY = 1e3  # It all but removes the slopes, and yet they can come back if a later step finds a signal.

_LEAST_ARM_SHARE = 1e-12  # of the total curvature, so that an arm with no rows in a fold divides nothing by zero
_TINY = 1e-300


class _Slopes(NamedTuple):
    shared: Array  # β
    departures: Array  # δ: arms × features
    shared_freedom: float  # df(β)
    departure_freedom: float  # df(δ)


class Ridge:
    """The coefficients of one fold's regression, and the penalties that the data have asked for so far."""

    def __init__(self, arms: int, terms: int) -> None:
        self.coefficients = np.zeros((arms, terms))  # each arm's intercept, and then its slopes b
        self._penalties: list[float] = []  # α and γ

    def set_curvature(self, grams: Array) -> None:
        """Decompose each arm's S, given its Σ h d d′ with d = (1, z). Every later step uses this curvature."""
        totals = grams[:, 0, 0]
        self._totals = np.maximum(totals, _LEAST_ARM_SHARE * totals.sum())
        self._means = grams[:, 0, 1:] / self._totals[:, None]
        scatters = grams[:, 1:, 1:] - self._means[:, :, None] * grams[:, None, 0, 1:]
        eigenvalues, eigenvectors = zip(*map(eigen, scatters), strict=True)
        self._eigenvalues = np.maximum(eigenvalues, 0)
        self._eigenvectors = np.array(eigenvectors)  # arms × vectors × features
        if not self._penalties:
            penalty = _FIRST_PENALTY * self._totals.sum()
            self._penalties = [penalty, penalty]

    def step(self, gradients: Array, noise: float) -> Array:
        """Give the Newton step in `coefficients`, from each arm's Σ g d, and update the penalties once.

        The step is not taken here, because the caller may have to shorten it.
        """
        present_slopes = self.coefficients[:, 1:]
        centered_gradients = gradients[:, 1:] - gradients[:, :1] * self._means
        right_sides = self._eigenvalues * self._rotated(present_slopes) + self._rotated(centered_gradients)
        slopes = self._solve(right_sides) if len(right_sides) > 1 else self._solve_one_arm(right_sides[0])

        self._penalties = [
            self._updated_penalty(noise, slopes.shared_freedom, float(slopes.shared @ slopes.shared)),
            self._updated_penalty(noise, slopes.departure_freedom, (slopes.departures * slopes.departures).sum()),
        ]
        step = np.empty(self.coefficients.shape)
        step[:, 1:] = slopes.shared + slopes.departures - present_slopes
        # Each intercept moves so that its arm's gradients sum to zero.
        step[:, 0] = gradients[:, 0] / self._totals - (self._means * step[:, 1:]).sum(1)
        return step

    def _rotated(self, vectors: Array) -> Array:
        """Express one vector for each arm in the eigenvectors of that arm's S."""
        return np.asarray(np.einsum("wij,wj->wi", self._eigenvectors, vectors))

    def _updated_penalty(self, noise: float, freedom: float, sum_of_squares: float) -> float:
        total_curvature: float = self._totals.sum()
        penalty = noise * freedom / (sum_of_squares + _TINY)
        return min(max(penalty, _LEAST_PENALTY * total_curvature), _MOST_PENALTY * total_curvature)

    def _solve_one_arm(self, right_side: Array) -> _Slopes:
        """With one arm there are no departures, and β = (S + αI)⁻¹ r is an ordinary ridge regression."""
        inverse = 1 / (self._eigenvalues[0] + self._penalties[0])
        return _Slopes(
            shared=(right_side * inverse) @ self._eigenvectors[0],
            departures=np.zeros(1),
            shared_freedom=self._eigenvalues[0] @ inverse,
            departure_freedom=0.0,
        )

    def _solve(self, right_sides: Array) -> _Slopes:
        """Solve for β and then for each δ. `right_sides` holds each arm's r, in the eigenvectors of its S."""
        eigenvalues, eigenvectors = self._eigenvalues, self._eigenvectors
        shared_penalty, departure_penalty = self._penalties
        features = eigenvectors.shape[2]
        pooling = departure_penalty / (eigenvalues + departure_penalty)  # the diagonal of each K
        stacked_vectors = eigenvectors.reshape(-1, features)

        root = stacked_vectors * np.sqrt(eigenvalues * pooling).reshape(-1, 1)  # root′root = Σ K S
        inverse = np.linalg.inv(root.T @ root + shared_penalty * np.eye(features))  # A⁻¹
        shared = inverse @ ((right_sides * pooling).ravel() @ stacked_vectors)
        rotated_departures = (right_sides - eigenvalues * (eigenvectors @ shared)) / (eigenvalues + departure_penalty)

        root *= np.sqrt(1 - pooling).reshape(-1, 1)  # now root′root = Σ K S (I − K)
        return _Slopes(
            shared=shared,
            departures=np.einsum("wij,wi->wj", eigenvectors, rotated_departures),
            shared_freedom=features - shared_penalty * inverse.trace(),
            departure_freedom=(1 - pooling).sum() - ((root.T @ root) * inverse).sum(),
        )
