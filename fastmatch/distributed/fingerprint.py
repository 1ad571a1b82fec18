"""Checks that a Dask table gives the same rows, in the same order, each time that it is computed.

The table may be read several times, and what is read at different times is paired by position. If a shuffle or a
changed file had moved the rows, outcomes would silently be paired with the wrong units. So every read also hashes a few
columns, and compares a *fingerprint* of the hashes with that of the first read.

With hᵢ the hash of row i, the fingerprint is the number of rows, Σ hᵢ and Σ i hᵢ, modulo 2⁶⁴. The last sum depends on
the order. Moving a partition down by k rows adds k Σ hᵢ to it, so the partitions' fingerprints give that of the whole
table, wherever the table was cut.
"""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastmatch.arrays import Array
from fastmatch.data.tables.columns import Column, read_column
from fastmatch.data.tables.names import ColumnName
from fastmatch.errors import InputError

_MODULUS = 2**64


class Fingerprint(NamedTuple):
    rows: int
    hash_sum: int  # Σ hᵢ
    position_weighted_sum: int  # Σ i hᵢ


class ScanFingerprint(NamedTuple):
    """Tells whether a partition's scan, when Dask runs it again for a lost worker, has kept the same rows."""

    all_rows: Fingerprint
    kept_checksum: int

    @classmethod
    def of(cls, all_rows: Fingerprint, kept: Array | None) -> "ScanFingerprint":
        return cls(all_rows, 0 if kept is None else zlib.crc32(kept.tobytes()))


class TableFingerprints(NamedTuple):
    """What the first read of a table saw."""

    columns: list[ColumnName]  # those that are hashed
    by_partition: list[Fingerprint]

    def check_table(self, by_partition: Iterable[Fingerprint]) -> None:
        """Refuse a later read of the whole table that differs. Its partitions may have been cut at other rows."""
        check_unchanged(_concatenated(by_partition), _concatenated(self.by_partition))


def fingerprint(partition: pd.DataFrame, columns: list[ColumnName]) -> Fingerprint:
    hashes = np.zeros(len(partition), np.uint64)
    for name in columns:
        hashes = pd.util.hash_array(hashes + _as_integers(read_column(str(name), partition[name])))
    positions = np.arange(len(hashes), dtype=np.uint64)
    return Fingerprint(len(hashes), int(hashes.sum()), int((hashes * positions).sum()))


def check_unchanged(now: Fingerprint | ScanFingerprint, before: Fingerprint | ScanFingerprint) -> None:
    if now != before:
        raise InputError(
            "data= gave other rows, or another order, when it was computed again, as can happen after a shuffle or "
            "a merge, or when its files change. Write the table to Parquet and read that."
        )


def _as_integers(column: Column) -> Array:
    """A uint64 for each value, which does not depend on how this partition happens to type or code it."""
    if column.levels is None:
        integers: Array = column.values.astype(np.float64, copy=False).view(np.uint64)
    else:
        integers = pd.util.hash_array(np.array([str(label) for label in column.levels], object))[column.values]
    return integers if column.missing is None else integers * ~column.missing


def _concatenated(by_partition: Iterable[Fingerprint]) -> Fingerprint:
    rows = hash_sum = position_weighted_sum = 0
    for partition in by_partition:
        position_weighted_sum += partition.position_weighted_sum + rows * partition.hash_sum
        hash_sum += partition.hash_sum
        rows += partition.rows
    return Fingerprint(rows, hash_sum % _MODULUS, position_weighted_sum % _MODULUS)
