"""One group's weighted Kaplan–Meier or Aalen–Johansen curve."""

from functools import cached_property

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.survival.steps import CAUSE, TIE, LifeTable, product_limit, pseudo_values


class Curve:
    """`free[s]` is the share without any event before step s, and `incidence[s]` that with the cause after it."""

    def __init__(self, table: LifeTable) -> None:
        self.table = table
        self.free, self.incidence = product_limit(table)
        self.counted = table.weight > 0
        self.last = int(np.count_nonzero(table.at_risk)) - 1  # the last step that a unit of any weight reaches
        self.end = float(table.times[self.last])
        self.complete = self.free[-1] == 0  # no one is left to have an event after the end

    def steps_by(self, times: Array | float) -> Array:
        return np.asarray(self.table.times.searchsorted(times * (1 + TIE), "right"))

    def units_at_risk(self, times: Array) -> Array:
        """Those of no weight are not counted."""
        first = self.table.step.searchsorted(self.table.times.searchsorted(times / (1 + TIE)).astype(np.int32))
        positions = np.flatnonzero(self.counted)
        return np.asarray(len(positions) - positions.searchsorted(first))

    def counts(self, horizon: float = np.inf) -> list[int]:
        """The units that have weight and leave by a time, by status."""
        units = slice(self.table.step.searchsorted(np.int32(self.steps_by(horizon))))
        return [int(np.count_nonzero(self.counted[units] & (self.table.status[units] == own))) for own in range(3)]

    @cached_property
    def event_steps(self) -> Array:
        """Those at which any unit has the cause, whatever its weight."""
        marked = np.zeros(len(self.table.times), bool)
        marked[self.table.step.compress(self.table.status == CAUSE)] = True
        return np.flatnonzero(marked)

    def fill(self, worth: Array, out: Array) -> None:
        """Put in each unit's row of `out` its pseudo-value for Σ worth · d(incidence) over the first steps."""
        pseudo_values(self.table, self.free, worth, out)

    def doubt(self, horizon: float) -> str | None:
        """What is amiss with the model of censoring up to a time, if anything."""
        return None

    def hazard_table(self) -> tuple[Array, Array]:
        """The weight at risk, and that with the cause, at each step."""
        return self.table.at_risk, self.table.leaving[CAUSE]

    def fill_hazard(self, by_event: Array, by_risk: Array, out: Array) -> None:
        """Put in `out` each unit's pull on a statistic that has these slopes in the entries of `hazard_table`."""
        table = self.table
        out[table.rows] = by_risk.cumsum().take(table.step) + by_event.take(table.step) * (table.status == CAUSE)
