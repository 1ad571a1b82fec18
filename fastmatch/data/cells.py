"""Cells: the sets of units within which a row pass takes its sums. Usually they are just the arms.

They have nothing to do with the cells of exact matching.

With subgroups, the outcome model has an indicator of each subgroup among its regressors d, which would make every pass
that much wider. But among the units of one arm and one subgroup, the indicators are constants. So a pass takes each
such cell for an arm, and reads the covariates alone. Its regressors are then d₀ = (1, x − center), and in subgroup g

    d = (d₀, u),    where u is row g of the identity matrix, less the indicators' centres.

Each entry of u is a multiple of the intercept. So a cell's sums with the indicators are u times its sums with the
intercept, and the indicators' coefficients b just add b′u to the intercept's.
"""

import functools
from dataclasses import dataclass

import numpy as np

from fastmatch.arrays import NO_CODES, Array
from fastmatch.data.rows import Pass, Rows
from fastmatch_kernels.threads import Workers

_NO_SHIFTS = np.empty((0, 0))


@dataclass(eq=False)
class Cells:
    """One cell for each arm. The methods go between the cells of a pass and the arms, and here have nothing to do."""

    rows: Rows  # the columns that a pass reads
    center: Array  # of those columns
    code: Array  # each unit's cell
    count: int
    group: Array  # each unit's subgroup, or empty if the cells are the arms

    def of_arm(self, arm: int | None) -> int | slice | None:
        """The index of an arm's cells."""
        return arm

    def totals(self, by_cell: Array) -> Array:
        """Each arm's total of some sums that hold no regressors."""
        return by_cell

    def regressor_sums(self, by_cell: Array) -> Array:
        """Each arm's sums of d, from its cells' sums of d₀. The regressors are the last axis."""
        return by_cell

    def grams(self, by_cell: Array) -> Array:
        """Each arm's sums of dd′, from its cells' sums of d₀d₀′."""
        return by_cell

    def ranges(self, low: Array, high: Array, grams: Array) -> tuple[Array, Array]:
        """Each arm's least and greatest value of each centred column, from its cells'. `grams` counts their units."""
        return low, high

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        """From rows of coefficients of d: those of d₀, and each b′u as subgroups × rows."""
        return coefficients, _NO_SHIFTS

    def coefficients(self, by_arm: Array) -> Array:
        """From each arm's rows of coefficients of d: each cell's of d₀, which give the same values."""
        return by_arm


@dataclass(eq=False)
class SubgroupCells(Cells):
    """A cell for each arm and, within it, each subgroup."""

    indicators: Array  # u for each subgroup, as subgroups × indicators

    @property
    def groups(self) -> int:
        return len(self.indicators)

    def by_arm(self, by_cell: Array) -> Array:
        """The same array, with the axis of the cells split into arms × subgroups."""
        return by_cell.reshape(self.count // self.groups, self.groups, *by_cell.shape[1:])

    def of_arm(self, arm: int | None) -> slice | None:
        return None if arm is None else slice(arm * self.groups, (arm + 1) * self.groups)

    def totals(self, by_cell: Array) -> Array:
        return np.asarray(self.by_arm(by_cell).sum(1))

    def regressor_sums(self, by_cell: Array) -> Array:
        with_intercept = np.moveaxis(self.by_arm(by_cell)[..., 0], 1, -1)
        return np.concatenate([self.totals(by_cell), with_intercept @ self.indicators], axis=-1)

    def grams(self, by_cell: Array) -> Array:
        return self.with_constants(by_cell, self.indicators)

    def with_constants(self, grams: Array, constants: Array) -> Array:
        """Each arm's gram matrix of its cells' columns, of which the first is 1, and then of some constants.

        `constants` has a row for each subgroup, and may have such a table for each arm.
        """
        with_intercept = self.by_arm(grams)[:, :, 0]  # arms × subgroups × columns
        crossed = with_intercept.transpose(0, 2, 1) @ constants
        of_constants = (with_intercept[:, :, :1] * constants).transpose(0, 2, 1) @ constants
        return np.block([[self.totals(grams), crossed], [crossed.transpose(0, 2, 1), of_constants]])

    def ranges(self, low: Array, high: Array, grams: Array) -> tuple[Array, Array]:
        has_units = self.by_arm(grams)[:, :, 0, :1] > 0
        low = np.concatenate([self.by_arm(low), np.where(has_units, self.indicators, np.inf)], axis=2)
        high = np.concatenate([self.by_arm(high), np.where(has_units, self.indicators, -np.inf)], axis=2)
        return low.min(1), high.max(1)

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        return coefficients[:, : -self.groups].copy(), self.indicators @ coefficients[:, -self.groups :].T

    def coefficients(self, by_arm: Array) -> Array:
        by_cell = np.repeat(by_arm[:, :, : -self.groups], self.groups, axis=0)
        self.by_arm(by_cell)[..., 0] += self.indicators @ by_arm[:, :, -self.groups :].transpose(0, 2, 1)
        return by_cell

    def quadratic_forms(self, by_arm: Array) -> Array:
        """From each arm's matrix F: each cell's F₀ for which d₀′F₀d₀ is d′Fd. Each side is treated as coefficients."""
        one_side = self.coefficients(by_arm)
        forms = one_side[:, : -self.groups].copy()
        of_indicators = self.by_arm(one_side)[:, :, -self.groups :]
        self.by_arm(forms)[:, :, 0] += np.einsum("gk,agkt->agt", self.indicators, of_indicators)
        return forms


class RowsWithCells(Rows):
    """The covariates and the subgroups' indicators. The indicators are written out only if a pass asks for them."""

    def __init__(self, cells: SubgroupCells, workers: Workers) -> None:
        self.cells = cells
        self.size = cells.rows.size
        self.width = cells.rows.width + cells.groups
        write_out = functools.partial(cells.rows.with_indicators, cells.group, cells.groups, workers)
        self._written_out = functools.cache(write_out)  # which the copies that `transformed` makes then share

    def _run(self, row_pass: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> object:
        return self._written_out()._run(row_pass, inputs, outputs, workers)

    def whole_matrix(self, refusal: str) -> Array:
        return self._written_out().whole_matrix(refusal)

    def subset(self, kept: Array) -> Rows:
        return self._written_out().subset(kept)

    def sample(self) -> Array:
        """A sample only serves to centre the columns, so this one is the centre that the cells assume."""
        indicator_centers = 1 - self.cells.indicators.diagonal()
        return np.concatenate([self.cells.center, indicator_centers])[None]


def cells_of(rows: Rows, center: Array, arm: Array, arms: int) -> Cells:
    """The cells in which to pass over a cohort's rows, or over other columns of its units."""
    if isinstance(rows, RowsWithCells) and rows._transform is None:
        return rows.cells
    return Cells(rows, center, arm, arms, NO_CODES)
