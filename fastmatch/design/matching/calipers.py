"""Calipers on single columns, such as `caliper={"age": 5}`.

Such a caliper forbids a match whose two units differ by more than its *width* in that column, but adds nothing to the
distance. The columns travel as extra axes after the points' coordinates. The caliper on the distance itself is in
`donors.rule_for`.
"""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, extremes
from fastmatch.data.cohort import Cohort
from fastmatch.data.screening import LARGEST_RANGE
from fastmatch.design.matching.options import SCORES, MatchOptions
from fastmatch.design.matching.spaces import SCORE_NOISE
from fastmatch.design.scores.scored import ScoredCohort
from fastmatch.errors import InputError
from fastmatch_kernels.search.index import Index, build_index
from fastmatch_kernels.search.links import Sites
from fastmatch_kernels.threads import Workers

# A difference equal to the width is within it, but float64 makes 0.4 − 0.1 a little over 0.3. So a width is stretched
# by a share of itself, and by a share of the column's largest value, since the error of a difference grows with that.
_WIDTH_ROUNDING = 1e-12
_VALUE_ROUNDING = 1e-15

_WIDEST = 4 * LARGEST_RANGE  # It is wider than any difference of two values, and still finite.


class Calipers(NamedTuple):
    """The columns that have calipers. There may be none."""

    values: Array  # units × columns
    widths: Array  # for each column

    def beside(self, points: Array, rows: Array | slice) -> Array:
        """Append these rows' columns to their points, as the last axes."""
        return np.hstack([points, self.values[rows]]) if len(self.widths) else points

    def index_of(self, sites: Sites, rows: Array, wanted: int) -> Index:
        """Build an index of the sites whose searches keep to the calipers. `rows` has a row of each site."""
        if not len(self.widths):
            return build_index(sites, wanted)
        from fastmatch_kernels.sets.forest import Forest  # Most matches never need it.

        forest = Forest(sites._replace(points=self.beside(sites.points, rows)), self.widths)
        return Index(forest, forest.order)


def read_calipers(scored: ScoredCohort, options: MatchOptions, workers: Workers) -> Calipers:
    """Fetch the columns that `caliper=` names, if it is a dict."""
    cohort = scored.cohort
    widths_by_name = options.caliper if isinstance(options.caliper, dict) else {}
    columns, widths = [], []
    for name, width in widths_by_name.items():
        if name != SCORES:
            column = _read_column(cohort, name, workers)
            columns.append(column)
            widths.append(width * (1 + _WIDTH_ROUNDING) + _VALUE_ROUNDING * _largest_magnitude(column))
        elif SCORES in cohort.covariates:
            raise InputError(f"In caliper, {SCORES!r} could be the covariate or the fitted scores. Rename the column.")
        elif options.method == "covariates":
            # The distance is not on the scores, so each is limited as a column. Two arms' scores mirror each other.
            distinct_scores = len(cohort.arms) if len(cohort.arms) > 2 else 1
            for arm in range(distinct_scores):
                columns.append(scored.logits[:, arm])
                widths.append(min(width, LARGEST_RANGE) * float(scored.moments.sd[arm]) + SCORE_NOISE)
    # Adding zero turns −0 into 0, since sites compare values by their bits.
    values = np.column_stack(columns) + 0.0 if columns else np.empty((cohort.rows.size, 0))
    return Calipers(values=values, widths=np.minimum(widths, _WIDEST))


def _read_column(cohort: Cohort, name: str, workers: Workers) -> Array:
    """Give each unit's value of a covariate, or of another numeric column of the table."""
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
    if _largest_magnitude(values) > LARGEST_RANGE:
        raise InputError(f"caliper names {name!r}, which has values over {LARGEST_RANGE:g}. Rescale it.")
    return values


def _copy_column(x: Array, values: Array, column: int) -> None:
    values[:] = x[:, column]


def _largest_magnitude(values: Array) -> float:
    lowest, highest = extremes(values)
    return float(max(abs(lowest), abs(highest)))
