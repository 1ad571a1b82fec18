"""Calipers on single columns, which limit a match but add nothing to its distance."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, extremes
from fastmatch.data.cohort import Cohort
from fastmatch.data.screening import LARGEST
from fastmatch.design.matching.options import SCORES, MatchOptions
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.errors import InputError
from fastmatch_kernels.search.index import Index, build_index
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.threads import Workers


class Calipers(NamedTuple):
    values: Array  # units × columns
    widths: Array

    def beside(self, points: Array, rows: Array | slice) -> Array:
        """The points of these rows, with the limited columns as their last axes."""
        return np.hstack([points, self.values[rows]]) if len(self.widths) else points

    def index_of(self, sites: Sites, rows: Array, wanted: int) -> Index:
        if not len(self.widths):
            return build_index(sites, wanted)
        from fastmatch_kernels.sets.forest import Forest

        forest = Forest(sites._replace(points=self.beside(sites.points, rows)), self.widths)
        return Index(forest, forest.order)


def read_calipers(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> Calipers:
    cohort, columns, widths = scored.cohort, [], []
    for name, width in options.caliper.items() if isinstance(options.caliper, dict) else ():
        if name != SCORES:
            columns.append(_column(cohort, name, workers))
            # So that 0.4 − 0.1, which float64 makes a little over 0.3, is within 0.3.
            widths.append(width * (1 + 1e-12) + 1e-15 * max(map(abs, extremes(columns[-1]))))
        elif SCORES in cohort.covariates:
            raise InputError(f"In caliper, {SCORES!r} could be the covariate or the fitted scores. Rename the column.")
        elif options.method == "covariates":
            for arm in range(len(cohort.arms) if len(cohort.arms) > 2 else 1):
                columns.append(scored.logits[:, arm])
                widths.append(min(width, LARGEST) * float(scored.moments.spread[arm]) + SCORE_NOISE)
    values = np.column_stack(columns) + 0.0 if columns else np.empty((cohort.rows.size, 0))
    return Calipers(values, np.minimum(widths, 4 * LARGEST))


def _copy_column(x: Array, out: Array, at: int) -> None:
    out[:] = x[:, at]


def _column(cohort: Cohort, name: str, workers: Workers) -> Array:
    if name in cohort.names:
        values = np.empty(cohort.rows.size)
        cohort.rows.run(workers, _copy_column, (), (values,), (cohort.names.index(name),))
        return values
    if cohort.table.data is None:
        raise InputError(f"caliper names {name!r}, which is no covariate. To use another column, pass data=.")
    if name == cohort.treatment:
        raise InputError(f"caliper names the treatment {name!r}. Leave it out.")
    column = cohort.column("caliper", name)
    if column.levels is not None:
        raise InputError(f"caliper names {name!r}, which holds labels, not amounts. Use it in exact=.")
    values = column.values.astype(np.float64)
    if max(map(abs, extremes(values))) > LARGEST:
        raise InputError(f"caliper names {name!r}, which has values over {LARGEST:g}. Rescale it.")
    return values
