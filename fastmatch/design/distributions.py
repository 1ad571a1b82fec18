"""Whole distributions of the covariates, before and after. They cost a sort, so they wait until they are asked for."""

from dataclasses import dataclass

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.rows import Rows
from fastmatch_kernels.threads import Workers

_GATHERED_VALUES = 1 << 24  # held at once, so that a Dask table never comes to one place whole


@dataclass(frozen=True)
class Distributions:
    """The units before any trimming, with their weights at both stages."""

    rows: Rows
    arm: Array
    before: Array | None
    after: Array
    workers: Workers

    @property
    def weights(self) -> Array:
        return np.array([np.ones(len(self.arm)) if self.before is None else self.before, self.after])

    def counts(self) -> Array:
        """Units and effective sizes × before and after × arms."""
        units, totals, squares = np.array([
            [np.bincount(self.arm, own) for own in (weights > 0, weights, weights**2)] for weights in self.weights
        ]).swapaxes(0, 1)  # fmt: skip
        return np.array([units, totals**2 / squares])

    def columns(self, positions: Array) -> Array:
        return gather(self.rows, positions, self.workers)

    def distances(self, positions: Array) -> Array:
        """Kolmogorov–Smirnov distances: before and after × arms × arms × these columns."""
        members = np.split(np.argsort(self.arm, kind="stable"), np.bincount(self.arm).cumsum()[:-1])
        weights = self.weights
        shares = [weights[:, units] / weights[:, units].sum(1, keepdims=True) for units in members]
        step, found = max(_GATHERED_VALUES // len(self.arm), 1), []
        for start in range(0, len(positions), step):
            columns = list(self.columns(positions[start : start + step]).T)
            found += self.workers.map(lambda x: _widest_gaps([x[units] for units in members], shares), columns)
        return np.stack(found, axis=-1)


def gather(rows: Rows, columns: Array, workers: Workers) -> Array:
    gathered = np.empty((rows.size, len(columns)))
    rows.run(workers, _gather, (), (gathered,), (columns,))
    return gathered


def _gather(x: Array, gathered: Array, columns: Array) -> None:
    gathered[...] = x[:, columns]


def _widest_gaps(values: list[Array], shares: list[Array]) -> Array:
    """One arm's distribution function is furthest above another's at one of its own values."""
    orders = [np.argsort(own) for own in values]
    values = [own[order] for own, order in zip(values, orders, strict=True)]
    heights = [own[:, order].cumsum(1) for own, order in zip(shares, orders, strict=True)]
    points, reached, starts = np.concatenate(values), np.hstack(heights), np.cumsum([0, *map(len, values[:-1])])
    above = np.array([
        np.maximum.reduceat(reached - np.pad(height, ((0, 0), (1, 0)))[:, own.searchsorted(points, "right")], starts, 1)
        for own, height in zip(values, heights, strict=True)
    ]).swapaxes(0, 1)  # fmt: skip
    return np.asarray(np.clip(np.maximum(above, above.swapaxes(1, 2)), 0, 1))
