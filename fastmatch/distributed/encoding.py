"""Makes the covariate matrix of a Dask table, as a task for each partition.

The matrix's columns are decided once, from the whole table. Each partition is then encoded by the code that encodes a
table in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from dask import delayed

from fastmatch.arrays import Array, Label
from fastmatch.data.encoder import Encoded, Encoder
from fastmatch.data.encoding import Encoding, encode, plan_encoding
from fastmatch.data.formula import FittedFormula, Formula
from fastmatch.data.gaps import Gaps, filled, find_fills, plan_gaps
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.names import ColumnName
from fastmatch.data.tables.table import Table
from fastmatch.distributed.fingerprint import Fingerprint, TableFingerprints, check_unchanged, fingerprint
from fastmatch.distributed.partitions import CovariateTypes, has_plain_matrix
from fastmatch.distributed.passes import PartitionRows
from fastmatch.distributed.scheduling import compute
from fastmatch_kernels.threads import SERIAL

if TYPE_CHECKING:
    from dask.delayed import Delayed

    from fastmatch.distributed.worker_scans import WorkerScans


@dataclass(frozen=True)
class ScannedPartitions:
    """A Dask table's partitions, with all that its scan has shown about them."""

    table: Table
    partitions: "list[Delayed]"
    covariates: list[ColumnName]
    types: CovariateTypes
    summary: ColumnSummary  # of the whole table
    kept_by_partition: list[Array | None]  # masks of the rows in use, or None where that is all of them
    sizes: list[int]  # each partition's number of rows in use
    fingerprints: TableFingerprints
    threads: int
    worker_scans: "WorkerScans | None"  # on a cluster

    def encode(self, formula: Formula | None, arms: int) -> Encoded:
        """The covariate matrix of the rows in use."""
        covariates = [str(name) for name in self.covariates]
        fills = find_fills(covariates, self.summary, self._fetch_covariate)
        layout = self._fit_formula(formula, fills, arms) if formula else plan_encoding(covariates, self.summary, arms)
        gaps = plan_gaps(covariates, layout, fills, self.summary, arms)
        encoder = Encoder(covariates, layout, self.summary.levels, self.summary.amounts, gaps=gaps)
        make_matrix = partial(_encode_columns, layout, gaps)
        tasks = {partition: self._task(partition, make_matrix) for partition, size in enumerate(self.sizes) if size}
        is_plain = has_plain_matrix(self.summary, has_formula=formula is not None)
        head_start = self.worker_scans.hand_over(make_matrix, is_plain) if self.worker_scans else None
        rows = PartitionRows(tasks, self.sizes, len(encoder.names)).cached(head_start)
        return Encoded(rows, encoder)

    def _fit_formula(self, formula: Formula, fills: dict[str, float], arms: int) -> FittedFormula:
        """The formula with the levels, knots and means of the whole table."""
        from fastmatch.distributed.formulas import learn_formula  # formulaic is slow to import.

        def fetch_filled(name: str) -> Column:
            return filled(self._fetch_covariate(name), fills)

        labels = formula.text_labels(self.summary)
        terms, example_rows = learn_formula(formula, labels, sum(self.sizes), arms, fetch_filled)
        # formulaic fixes the levels, and so the columns, when it first makes a matrix. These rows show it every level.
        example_matrix = formula.model_matrix(terms, self._fetch_rows(formula, labels, fills, example_rows))
        _, names = formula.as_covariates(example_matrix, arms)
        return FittedFormula(formula, labels, example_matrix.model_spec, names)

    def _fetch_covariate(self, name: str) -> Column:
        return self.types.convert(self.table.column("", name)).subset(self.summary.kept)

    def _fetch_rows(
        self, formula: Formula, labels: dict[str, list[Label]], fills: dict[str, float], rows: Array
    ) -> pd.DataFrame:
        """The formula's frame for some rows, which are ascending positions among all the rows in use."""
        edges = np.cumsum([0, *self.sizes])
        tasks = []
        for partition in range(len(self.sizes)):
            first_row = edges[partition]
            partition_rows = rows[(first_row <= rows) & (rows < edges[partition + 1])] - first_row
            if len(partition_rows):
                tasks.append(self._task(partition, partial(_frame_of_rows, formula, labels, fills, partition_rows)))
        return pd.concat(compute(tasks, self.threads), ignore_index=True)

    def _task(self, partition: int, function: Callable[[list[Column]], object]) -> "Delayed":
        task = _CovariateTask(
            function=function,
            covariates=self.covariates,
            types=self.types,
            kept=self.kept_by_partition[partition],
            fingerprinted=self.fingerprints.columns,
            expected=self.fingerprints.by_partition[partition],
        )
        return delayed(task)(self.partitions[partition])


class _CovariateTask:
    """Checks that a partition is unchanged, and then calls a function on the covariates of its rows in use."""

    def __init__(
        self,
        function: Callable[[list[Column]], object],
        covariates: list[ColumnName],
        types: CovariateTypes,
        kept: Array | None,
        fingerprinted: list[ColumnName],
        expected: Fingerprint,
    ) -> None:
        self._function = function
        self._covariates = covariates
        self._types = types
        self._kept = kept
        self._fingerprinted = fingerprinted
        self._expected = expected

    def __call__(self, partition: pd.DataFrame) -> Any:
        check_unchanged(fingerprint(partition, self._fingerprinted), self._expected)
        return self._function([column.subset(self._kept) for column in self._types.read(partition, self._covariates)])


def _encode_columns(layout: Encoding | FittedFormula, gaps: Gaps, columns: list[Column]) -> Array:
    complete = [filled(column, gaps.fills) for column in columns]
    matrix = encode(complete, layout, SERIAL) if isinstance(layout, Encoding) else layout.matrix(complete)
    return gaps.with_indicators(matrix, columns)


def _frame_of_rows(
    formula: Formula, labels: dict[str, list[Label]], fills: dict[str, float], rows: Array, columns: list[Column]
) -> pd.DataFrame:
    return formula.frame([filled(column, fills).subset(rows) for column in columns], labels)
