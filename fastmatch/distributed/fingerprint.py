"""Tells whether a lazy table gave the same rows in the same order twice, however they were cut into partitions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from pandas.util import hash_array

from fastmatch.arrays import Array
from fastmatch.data.tables.columns import Column
from fastmatch.errors import InputError

_MODULUS = 2**64


class Fingerprint(NamedTuple):
    rows: int
    total: int  # Σ hash
    moment: int  # Σ position × hash


def _bits(column: Column) -> Array:
    if column.levels is None:
        bits: Array = column.values.astype(np.float64).view(np.uint64)
    else:
        bits = hash_array(np.array([str(label) for label in column.levels], object))[column.values]
    return bits if column.missing is None else bits * ~column.missing


def fingerprint(columns: list[Column]) -> Fingerprint:
    hashes = np.zeros(len(columns[0].values), np.uint64)
    for column in columns:
        hashes = hash_array(hashes + _bits(column))
    return Fingerprint(len(hashes), int(hashes.sum()), int((hashes * np.arange(len(hashes), dtype=np.uint64)).sum()))


def joined(parts: Iterable[Fingerprint]) -> Fingerprint:
    rows = total = moment = 0
    for part in parts:
        rows, total, moment = rows + part.rows, total + part.total, moment + part.moment + rows * part.total
    return Fingerprint(rows, total % _MODULUS, moment % _MODULUS)


def check_unchanged(now: Fingerprint, before: Fingerprint) -> None:
    if now != before:
        raise InputError(
            "data= gave other rows, or another order, when it was computed again, as can happen after a shuffle or "
            "a merge, or when its files change. Write the table to Parquet and read that."
        )
