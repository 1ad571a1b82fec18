"""Columns that part the units into subgroups or clusters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.data.rows import MemoryRows, Pass, Rows
from fastmatch.data.tables.columns import as_codes
from fastmatch.data.tables.spelling import check_spelling
from fastmatch.errors import InputError
from fastmatch_kernels.rows.moments import arm_sums
from fastmatch_kernels.threads import Workers

MOST_SUBGROUPS = 100
_MOST_LOADS = 500_000_000  # units × subgroups


class Groups(NamedTuple):
    name: str
    levels: list[Label]
    code: Array


def read_clusters(cohort: Cohort, given: Any) -> Groups:
    column = cohort.column("clusters", given)
    code, levels = as_codes(column)
    if column.levels is not None and not column.declared and len(levels) <= 10_000:
        check_spelling(column.name, levels)
    return Groups(column.name, levels, code)


def read_subgroups(cohort: Cohort, given: Any) -> Groups:
    column = cohort.column("by", given)
    code, levels = as_codes(column)
    most = min(MOST_SUBGROUPS, _MOST_LOADS // len(code))
    if len(levels) > most:
        raise InputError(
            f"by={column.name!r} has {len(levels):,} levels; the limit for this cohort is {most}. Merge levels, or "
            "cut a number into bands."
        )
    if column.levels is None:
        order = np.argsort(levels)
        code, levels = np.argsort(order).astype(np.int32)[code], [levels[at] for at in order]
    elif not column.declared:
        check_spelling(column.name, levels)
    arms = len(cohort.arms)
    if len(levels) > 1 and np.count_nonzero(np.bincount(code * arms + cohort.arm)) == arms:
        raise InputError(f"by={column.name!r} never varies within an arm. For one arm's units, use reference=.")
    return Groups(column.name, levels, code)


def _indicators(x: Array, code: Array, levels: int) -> Array:
    wide = np.zeros((len(x), x.shape[1] + levels))
    wide[:, : x.shape[1]] = x
    wide.ravel()[np.arange(x.shape[1], wide.size, wide.shape[1]) + code] = 1
    return wide


def _widened(work: Pass, levels: int, x: Array, code: Array, *rest: Any) -> Any:
    wide = _indicators(x, code, levels)
    return work.function(work.transform(wide) if work.transform else wide, *rest)


class _WithIndicators(Rows):
    """For rows that are not in memory."""

    def __init__(self, rows: Rows, code: Array, levels: int) -> None:
        self._rows, self._code, self._levels = rows, code, levels
        self.size, self.width = rows.size, rows.width + levels

    def _run(self, work: Pass, inputs: tuple[Array, ...], outputs: tuple[Array, ...], workers: Workers) -> Any:
        function: Callable[..., Any] = functools.partial(_widened, work, self._levels)
        return self._rows._run(
            work._replace(function=function, transform=None), (self._code, *inputs), outputs, workers
        )

    def subset(self, kept: Array) -> Rows:
        return _WithIndicators(self._rows.subset(kept), self._code[kept], self._levels)

    def sample(self) -> Array:
        rows = self._rows.sample()
        return np.pad(rows, ((0, 0), (0, self._levels)))


def _level_sums(x: Array, code: Array, weights: Array, center: Array, levels: int) -> Array:
    return arm_sums(x, code, weights[:, None], center, levels)[:, 0]


def _fill(x: Array, code: Array, out: Array, levels: int) -> None:
    out[...] = _indicators(x, code, levels)


def with_indicators(cohort: Cohort, by: Groups, workers: Workers) -> Cohort:
    """The covariates and an indicator of each subgroup, unless the covariates already tell the subgroups apart."""
    rows, levels, size = cohort.rows, len(by.levels), cohort.rows.size
    weights = np.ones(size) if cohort.sampling is None else cohort.sampling
    sums = rows.run(workers, _level_sums, (by.code, weights), (), (cohort.moments.center, levels))
    along = sums @ cohort.moments.basis
    explained = along[:, 0] ** 2 / size + (along[:, 1:] ** 2).sum(1) / (size - 1)
    if (explained > sums[:, 0] * (1 - 1e-8)).all():
        return cohort
    wide: Rows = _WithIndicators(rows, by.code, levels)
    if isinstance(rows, MemoryRows):
        wide = MemoryRows(np.empty((size, wide.width)))
        rows.run(workers, _fill, (by.code,), (wide.matrix,), (levels,))
    return cohort.with_rows(wide, [*cohort.names, *(f"{by.name}={level}" for level in by.levels)], workers)
