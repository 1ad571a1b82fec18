"""Covariate balance before and after matching or weighting."""

from dataclasses import dataclass, replace
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.design.distributions import Distributions
from fastmatch.design.extra_columns import extra_columns, weights_of
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.errors import InputError, listed
from fastmatch.reporting.text import NOT_MATHS, Summary, html_table, printable, text_table
from fastmatch.results.contrasts import arm_names
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.threads import Workers

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Balance:
    """How alike the arms are, before and after. Each table is made anew when it is read.

    Before is every complete row, ahead of any trimming, weighted by any sampling weights. A difference of means is
    divided by one standard deviation at both stages: the reference arm's (ATT), or the root of the arms' mean variance
    (ATE, and wherever the reference arm's is zero). A pickled copy holds the tables, and none of the rows.

    Attributes:
        retained_share: the share of the targets, among complete rows, that was kept.
    """

    _arms: tuple[Label, ...]
    _covariates: tuple[str, ...]
    _means: Array  # before and after × arms × covariates, less `_center`
    _variances: Array
    _spread: Array
    _effective: Array
    retained_share: float
    # Pickles of format 1 have none of these.
    _center: Array | None = None
    _binary: Array | None = None
    _notes: tuple[str, ...] = ()
    _sources: tuple[tuple[Distributions, int], ...] = ()  # each with the position of its first column

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_counts": self._counts, "_distances": self._distances, "_sources": ()}

    @cached_property
    def _counts(self) -> Array | None:
        return self._sources[0][0].counts() if self._sources else None

    @cached_property
    def _distances(self) -> Array | None:
        """Kolmogorov–Smirnov: before and after × pairs of arms × covariates."""
        if not self._sources or self._binary is None:
            return None
        first, second = np.triu_indices(len(self._arms), 1)
        distances = np.abs(self._means[:, first] - self._means[:, second])  # as it is for 0 and 1
        for units, start in self._sources:
            if len(others := np.flatnonzero(~self._binary[start : start + units.rows.width])):
                distances[..., start + others] = units.distances(others)[:, first, second]
        return np.asarray(distances)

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
        """Each covariate's standardised difference, variance ratio and Kolmogorov–Smirnov distance, by pair of arms.

        The distance, `ks_before` and `ks_after`, is the widest gap between two arms' distribution functions. It takes
        a sort of each column when this is first read; a Dask table is fetched for it a few columns at a time.
        """
        import pandas as pd

        first, second = np.triu_indices(len(self._arms), 1)
        differences = self._standardised(self._means[:, first] - self._means[:, second])
        with np.errstate(all="ignore"):
            above, below = self._variances[:, first], self._variances[:, second]
            ratios = np.where(above == below, 1.0, above / below)
        pairs = [f"{self._arms[j]} - {self._arms[k]}" for j, k in zip(first, second, strict=True)]
        distances = () if self._distances is None else zip(("ks_before", "ks_after"), self._distances, strict=True)
        return pd.DataFrame({
            "covariate": np.repeat(self._covariates, len(pairs)),
            "contrast": pairs * len(self._covariates),
            "before": differences[0].T.ravel(),
            "after": differences[1].T.ravel(),
            "variance_ratio_before": ratios[0].T.ravel(),
            "variance_ratio_after": ratios[1].T.ravel(),
            **{name: values.T.ravel() for name, values in distances},
        })  # fmt: skip

    @property
    def by_arm(self) -> "pd.DataFrame":
        """Table 1: `covariate`, `arm`, `mean_before`, `sd_before`, `mean_after` and `sd_after`.

        It prints as journals lay it out, with a column for each arm.
        """
        import pandas as pd

        from fastmatch.reporting.table_one import TableOne

        means, sds = self._cells
        tidy = pd.DataFrame({
            "covariate": np.repeat(self._covariates, len(self._arms)),
            "arm": list(self._arms) * len(self._covariates),
            "mean_before": means[0].T.ravel(),
            "sd_before": sds[0].T.ravel(),
            "mean_after": means[1].T.ravel(),
            "sd_after": sds[1].T.ravel(),
        })  # fmt: skip
        return TableOne(tidy, self._table_one())

    @property
    def _cells(self) -> Array:
        if self._center is None:
            raise InputError("This Balance was pickled without the arms' means. Call balance() on the design again.")
        return np.array([self._means + self._center, np.sqrt(self._variances)])

    def _table_one(self) -> Summary:
        from fastmatch.reporting.table_one import journal_layout

        assert self._binary is not None and self._counts is not None
        differences = self._standardised(np.ptp(self._means, axis=1))
        names = arm_names(self._arms)
        layout = journal_layout(names, self._covariates, self._binary, self._counts, self._cells, differences)
        return replace(layout, below=[*layout.below, *(("Note", note) for note in self._notes)])

    @property
    def effective_sizes(self) -> "pd.Series":
        """(ΣK)² / ΣK² for each arm."""
        import pandas as pd

        return pd.Series(self._effective.copy(), pd.Index(self._arms, name="arm"), name="effective_size")

    def plot(self, ax: Any = None) -> Any:
        """Max2SB before and after. Returns matplotlib axes."""
        from fastmatch.reporting.plots import balance_plot

        before, after = self._standardised(np.ptp(self._means, axis=1))
        return balance_plot(self._covariates, before, after, ax=ax)

    def plot_covariate(self, covariate: str, *, ax: Any = None) -> Any:
        """One covariate's distribution in each arm. Returns two matplotlib axes, before and after.

        Args:
            covariate: a row of `table`; or a column of text or categories, for all its levels.
            ax: two axes to draw on.
        """
        from fastmatch.reporting.distribution_plots import covariate_plot

        if not self._sources:
            raise InputError("A pickled Balance holds no rows to plot. Call balance() on the design again.")
        name, names = str(covariate), self._covariates
        own = [at for at, other in enumerate(names) if other.startswith(f"{name}=")]
        own = [names.index(name)] if name in names else own
        if not own:
            raise InputError(
                f"There is no covariate {covariate!r}. They are {listed(names, 20)}. "
                "For another column, pass it to balance(extra=)."
            )
        units, start = next(source for source in reversed(self._sources) if source[1] <= own[0])
        values, levels = units.columns(np.array(own) - start), [names[at].removeprefix(f"{name}=") for at in own]
        if name in names:
            levels = []
        elif len(own) == 1:  # of two levels, only the second has a column
            levels.insert(0, f"not {levels[0]}")
        values = values[:, 0] if len(own) == 1 else values.argmax(1)
        return covariate_plot(name, arm_names(self._arms), units.arm, units.weights, values, levels, ax)

    def _summary(self) -> list[str]:
        sizes = ", ".join(f"{arm}: {size:,.1f}" for arm, size in zip(self._arms, self._effective, strict=True))
        return [f"Effective sizes: {sizes}", f"Targets retained: {self.retained_share:.1%}", *self._notes]

    def __repr__(self) -> str:
        return "\n".join([_TITLE, text_table(self.table.reset_index()), *map(printable, self._summary())])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in self._summary())
        table = html_table(self.table.reset_index())
        return f'<div class="{NOT_MATHS}"><p><strong>{_TITLE}</strong></p>{table}{lines}</div>'


_TITLE = "Largest standardised difference between two arms (Max2SB)"


def _mean_and_variance(grams: Array, effective: Array) -> tuple[Array, Array]:
    """Weights count as reliabilities: the variance is unbiased, and the usual one when they are equal."""
    totals = grams[:, 0, :1]
    means, squares = grams[:, 0, 1:] / totals, np.einsum("wii->wi", grams)[:, 1:] / totals
    scatter = np.where(squares - means**2 > 1e-12 * squares, squares - means**2, 0)
    return means, scatter / np.maximum(1 - 1 / effective[:, None], 1e-12)


class _Columns(NamedTuple):
    """The covariates are on the last axis of each."""

    means: Array
    variances: Array
    center: Array
    binary: Array


def _effective_sizes(arm: Array, weights: Array, grams: Array) -> Array:
    return np.asarray(grams[:, 0, 0] ** 2 / np.bincount(arm, weights * weights))


def _measure(cohort: Cohort, weights: Array, workers: Workers) -> tuple[_Columns, Array]:
    """Also gives the effective sizes after."""
    before, center = cohort.moments, cohort.moments.center
    after = cohort.rows.run(workers, weighted_grams, (cohort.arm, weights), (), (center, len(cohort.arms)))
    sizes = before.sizes if cohort.sampling is None else _effective_sizes(cohort.arm, cohort.sampling, before.grams)
    effective = sizes, _effective_sizes(cohort.arm, weights, after)
    means, variances = zip(*map(_mean_and_variance, (before.grams, after), effective), strict=True)
    total = before.grams.sum(0)
    mean, square = total[0, 1:] / total[0, 0], total.diagonal()[1:] / total[0, 0]
    # Of the values from 0 to 1, only the ends leave x (1 − x) at zero.
    inner = mean + center - (square + 2 * center * mean + center**2)
    binary = (before.lowest + center == 0) & (before.highest + center == 1) & (np.abs(inner) < 1e-12)
    return _Columns(np.array(means), np.array(variances), center, binary), effective[1]


def measure_balance(scored: ScoredCohort, weights: Array, targets: int, workers: Workers, extra: Any = None) -> Balance:
    whole = scored.whole
    weights = weights_of(whole, scored.cohort, weights)
    others, notes = ([], []) if extra is None else extra_columns(whole, weights, extra, workers)
    names, measured, sources = list[str](), [], []
    for cohort in (whole, *others):
        own = weights_of(cohort, whole, weights)
        measured.append(_measure(cohort, own, workers))
        units = Distributions(cohort.rows, cohort.arm, cohort.sampling, own, Workers(workers.threads))
        sources.append((units, len(names)))
        names += [f"{name} (extra)" if name in names else name for name in cohort.names]  # arrays all have an x0
    parts, effective = zip(*measured, strict=True)
    means, variances, center, binary = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
    variance = variances[0].mean(0)
    if scored.reference is not None:
        variance = np.where(variances[0][scored.reference] > 0, variances[0][scored.reference], variance)
    share = targets / float(whole.moments.sizes[scored.target_arms].sum())
    return Balance(
        whole.arms, tuple(names), means, variances, np.sqrt(variance), effective[0], share,
        center, binary, tuple(notes), tuple(sources),
    )  # fmt: skip
