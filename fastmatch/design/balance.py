"""Covariate balance before and after matching or weighting."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.design.scores.scored import Scored
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Balance:
    """Standardised differences between the arms. Each table is made anew when it is read."""

    _arms: tuple[Label, ...]
    _covariates: tuple[str, ...]
    _means: Array  # before and after × arms × covariates
    _variances: Array
    _spread: Array
    _effective: Array
    retained_share: float

    def _standardised(self, differences: Array) -> Array:
        with np.errstate(all="ignore"):  # a column that is constant within every arm has no spread
            return np.where(differences == 0, 0.0, differences / self._spread)

    @property
    def table(self) -> "pd.DataFrame":
        """Max2SB, a covariate's largest absolute standardised difference over the pairs of arms."""
        import pandas as pd

        before, after = self._standardised(np.ptp(self._means, axis=1))
        return pd.DataFrame({"before": before, "after": after}, pd.Index(self._covariates, name="covariate"))

    @property
    def by_pair(self) -> "pd.DataFrame":
        """Each covariate's standardised difference and variance ratio for each pair of arms."""
        import pandas as pd

        first, second = np.triu_indices(len(self._arms), 1)
        differences = self._standardised(self._means[:, first] - self._means[:, second])
        with np.errstate(all="ignore"):
            above, below = self._variances[:, first], self._variances[:, second]
            ratios = np.where(above == below, 1.0, above / below)
        pairs = [f"{self._arms[j]} - {self._arms[k]}" for j, k in zip(first, second, strict=True)]
        return pd.DataFrame({
            "covariate": np.repeat(self._covariates, len(pairs)),
            "contrast": pairs * len(self._covariates),
            "before": differences[0].T.ravel(),
            "after": differences[1].T.ravel(),
            "variance_ratio_before": ratios[0].T.ravel(),
            "variance_ratio_after": ratios[1].T.ravel(),
        })  # fmt: skip

    @property
    def effective_sizes(self) -> "pd.Series":
        """(ΣK)² / ΣK² for each arm."""
        import pandas as pd

        return pd.Series(self._effective.copy(), pd.Index(self._arms, name="arm"), name="effective_size")

    def plot(self, ax: Any = None) -> Any:
        """Max2SB before and after. Returns matplotlib axes."""
        from fastmatch.display.plots import balance_plot

        before, after = self._standardised(np.ptp(self._means, axis=1))
        return balance_plot(self._covariates, before, after, ax=ax)

    def _summary(self) -> list[str]:
        sizes = ", ".join(f"{arm}: {size:,.1f}" for arm, size in zip(self._arms, self._effective, strict=True))
        return [f"Effective sizes: {sizes}", f"Targets retained: {self.retained_share:.1%}"]

    def __repr__(self) -> str:
        from fastmatch.display.text import text_table

        return "\n".join([_TITLE, text_table(self.table.reset_index()), *self._summary()])

    def _repr_html_(self) -> str:
        from html import escape

        from fastmatch.display.text import html_table

        lines = "".join(f"<p>{escape(line)}</p>" for line in self._summary())
        return f"<div><p><strong>{_TITLE}</strong></p>{html_table(self.table.reset_index())}{lines}</div>"


_TITLE = "Largest standardised difference between two arms (Max2SB)"


def _mean_and_variance(grams: Array, effective: Array) -> tuple[Array, Array]:
    """Weights count as reliabilities: the variance is unbiased, and the usual one when they are equal."""
    totals = grams[:, 0, :1]
    means, squares = grams[:, 0, 1:] / totals, np.einsum("wii->wi", grams)[:, 1:] / totals
    scatter = np.where(squares - means**2 > 1e-12 * squares, squares - means**2, 0)
    return means, scatter / np.maximum(1 - 1 / effective[:, None], 1e-12)


def measure_balance(scored: Scored, weights: Array, targets: int, workers: Workers) -> Balance:
    cohort, before = scored.cohort, scored.untrimmed
    arms = len(cohort.arms)
    grams = cohort.rows.run(workers, weighted_grams, (cohort.arm, weights), (), (before.center, arms))
    effective = grams[:, 0, 0] ** 2 / np.bincount(cohort.arm, weights * weights, arms)
    means, variances = zip(
        _mean_and_variance(before.grams, before.sizes), _mean_and_variance(grams, effective), strict=True
    )
    variance = variances[0].mean(0)
    if scored.reference is not None:
        variance = np.where(variances[0][scored.reference] > 0, variances[0][scored.reference], variance)
    share = targets / float(before.sizes[scored.target_arms].sum())
    return Balance(
        cohort.arms, tuple(cohort.names), np.array(means), np.array(variances), np.sqrt(variance), effective, share
    )
