"""Adds columns that are held in memory to a Dask table, which stays lazy."""

from typing import Any

import dask.dataframe as dd
import numpy as np
from dask import delayed

from fastmatch.arrays import Array
from fastmatch.data.tables.columns import read_column
from fastmatch.distributed.fingerprint import Fingerprint, check_unchanged, fingerprint, joined
from fastmatch.distributed.passes import compute


def _fingerprint(frame: Any, witnesses: list[Any]) -> Fingerprint:
    return fingerprint([read_column(str(name), frame[name]) for name in witnesses])


class _Marker:
    """An object, so that Dask neither hashes nor looks inside its arrays."""

    def __init__(self, witnesses: list[Any], expected: Fingerprint, kept: Array, added: dict[str, Array]) -> None:
        self._witnesses, self._expected, self._kept, self._added = witnesses, expected, kept, added

    def __call__(self, frame: Any) -> Any:
        check_unchanged(_fingerprint(frame, self._witnesses), self._expected)
        return frame.assign(**self._added).iloc[self._kept]


def mark_partitions(table: Any, kept: Array, added: dict[str, Array], threads: int) -> Any:
    """The kept rows of a PartitionTable. Dask may cut all the columns elsewhere than a few, so count them anew."""
    parts = table.data.to_delayed()
    found = compute([delayed(_fingerprint)(part, table.witnesses) for part in parts], threads)
    check_unchanged(joined(found), joined(table.fingerprints))
    marked = []
    for part, own, stop in zip(parts, found, np.cumsum([own.rows for own in found]), strict=True):
        rows = slice(stop - own.rows, stop)
        columns = {name: values[rows] for name, values in added.items()}
        marked.append(delayed(_Marker(table.witnesses, own, kept[rows], columns))(part))
    meta = table.data._meta.assign(**{name: values[:0] for name, values in added.items()})
    return dd.from_delayed(marked, meta=meta, verify_meta=False)
