"""Covariates as one float64 matrix, with indicator columns for text and categories."""

from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.columns import Column
from fastmatch.data.tables.spelling import check_text
from fastmatch.limits import check_width
from fastmatch_kernels.threads import Workers

_CHUNK_VALUES = 1 << 17  # a chunk of the matrix stays in cache while its columns are written


class Encoding(NamedTuple):
    indicators: list[list[Label] | None]  # for each covariate, the levels that get a column; None for a number
    names: list[str]  # of the matrix's columns


def plan_encoding(covariates: list[str], found: ColumnSummary, arms: int) -> Encoding:
    """Two levels need one column. Of more, each gets its own, so that no level is special in a distance."""
    indicators: list[list[Label] | None] = []
    names: list[str] = []
    for name in covariates:
        if name not in found.levels:
            indicators.append(None)
            names.append(name)
            continue
        levels, declared, _ = found.levels[name]
        if not declared:
            check_text(name, levels)
        check_width(
            len(levels), arms, f"The levels of {name!r} need at least", "Merge rare levels, or use it in exact=."
        )
        labels = found.levels[name].labels
        indicators.append(labels[1:] if len(labels) == 2 else labels)
        names += [f"{name}={label}" for label in indicators[-1] or ()]
    check_width(len(names), arms, "The covariates and their indicators make", "Use fewer, or merge rare levels.")
    return Encoding(indicators, names)


def encode(columns: list[Column], encoding: Encoding, workers: Workers) -> Array:
    rows, width = len(columns[0].values), len(encoding.names)
    matrix = np.empty((rows, width))
    codes = []
    for column, labels in zip(columns, encoding.indicators, strict=True):
        known = {label: code for code, label in enumerate(column.levels or ())}
        codes.append(None if labels is None else np.array([known.get(label, -1) for label in labels]))
    step = max(_CHUNK_VALUES // width, 1024)

    def fill(start: int) -> None:
        chunk, at = matrix[start : start + step], 0
        for column, wanted in zip(columns, codes, strict=True):
            values = column.values[start : start + step]
            if wanted is None:
                chunk[:, at] = values
            else:
                chunk[:, at : at + len(wanted)] = values[:, None] == wanted
            at += 1 if wanted is None else len(wanted)

    workers.map(fill, range(0, rows, step))
    return matrix
