"""Some rows of a Dask table, with columns added from the caller's memory. The result is a Dask table too."""

import dask.dataframe as dd
import pandas as pd
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.data.tables.names import ColumnName
from fastmatch.distributed.fingerprint import Fingerprint, TableFingerprints, check_unchanged, fingerprint
from fastmatch.distributed.scheduling import compute


def select_partition_rows(
    data: dd.DataFrame, scanned: TableFingerprints, kept: Array, new_columns: dict[str, Array], threads: int
) -> dd.DataFrame:
    """The rows where the mask `kept` is true. It and the new columns have a value for every row of `data`.

    With all its columns, Dask may cut the table into other partitions than the scan saw, so rows are counted anew.
    """
    partitions = data.to_delayed()
    fingerprints = compute([delayed(fingerprint)(partition, scanned.columns) for partition in partitions], threads)
    scanned.check_table(fingerprints)

    selections = []
    first_row = 0
    for partition, expected in zip(partitions, fingerprints, strict=True):
        rows = slice(first_row, first_row + expected.rows)
        partition_columns = {name: values[rows] for name, values in new_columns.items()}
        selections.append(delayed(_SelectionTask(scanned.columns, expected, kept[rows], partition_columns))(partition))
        first_row = rows.stop
    empty_result = data._meta.assign(**{name: values[:0] for name, values in new_columns.items()})
    return dd.from_delayed(selections, meta=empty_result, verify_meta=False)


class _SelectionTask:
    """Selects one partition's rows. The user may compute the result much later, so it checks the partition again."""

    def __init__(
        self, fingerprinted: list[ColumnName], expected: Fingerprint, kept: Array, new_columns: dict[str, Array]
    ) -> None:
        self._fingerprinted = fingerprinted
        self._expected = expected
        self._kept = kept
        self._new_columns = new_columns

    def __call__(self, partition: pd.DataFrame) -> pd.DataFrame:
        check_unchanged(fingerprint(partition, self._fingerprinted), self._expected)
        return partition.assign(**self._new_columns).iloc[self._kept]
