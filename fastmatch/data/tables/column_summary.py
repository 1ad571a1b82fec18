"""What must be known of all rows before any can be encoded. A table in memory is one part; a Dask table is many."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.tables.amounts import FEW, Amounts, amounts_note, find_amounts, shared_unit
from fastmatch.data.tables.columns import Column, label_order
from fastmatch.data.tables.spelling import Level, named_like_identifier, where
from fastmatch.errors import InputError
from fastmatch.limits import MOST_COLUMNS


class Levels(NamedTuple):
    found: dict[Label, Level]  # cut short past the limit on columns
    declared: bool
    order: tuple[Label, ...] | None  # a categorical's own

    @property
    def labels(self) -> list[Label]:
        return (
            [label for label in self.order if label in self.found]
            if self.order
            else sorted(self.found, key=label_order)
        )


@dataclass
class ColumnSummary:
    rows: int
    kept: Array | None  # rows with no missing value, unless that is all of them
    missing: dict[str, Level]
    infinite: dict[str, Level]
    levels: dict[str, Levels]  # of the covariates that have them
    identifiers: dict[str, Array]  # numeric covariates named like one, while all their values are whole and differ
    amounts: dict[str, Amounts] = field(default_factory=dict)  # covariates whose text was read as numbers

    def amounts_in_text(self, categories: Collection[str] = ()) -> dict[str, Amounts]:
        """The covariates to read again, as numbers."""
        many = {name: own.found for name, own in self.levels.items() if not own.declared and len(own.found) > FEW}
        return {name: own for name in many if name not in categories and (own := find_amounts(name, many[name]))}

    def notes(self) -> list[str]:
        notes = [amounts_note(name, amounts) for name, amounts in self.amounts.items()]
        for name, own in self.levels.items():
            if not own.declared and len(own.found) > 2 and (unit := shared_unit(own.found)):
                notes.append(f"{name!r} is used as {len(own.found)} categories. Without its {unit!r} it is a number.")
        return notes


def _marked(mask: Array) -> Level:
    return Level(int(np.count_nonzero(mask)), int(mask.argmax()))


def survey(others: list[Column], covariates: list[Column]) -> ColumnSummary:
    columns = others + covariates
    rows = len(columns[0].values)
    for column in columns:
        check_length(column.name, len(column.values), columns[0].name, rows)
    found = ColumnSummary(rows, None, {}, {}, {}, {})
    for column in columns:
        if column.missing is not None:
            found.missing[column.name] = _marked(column.missing)
            found.kept = ~column.missing if found.kept is None else found.kept & ~column.missing
        if column.values.dtype.kind == "f" and np.count_nonzero(infinite := np.isinf(column.values)):
            found.infinite[column.name] = _marked(infinite)
    for column in covariates:
        if column.levels is not None:
            order = column.levels if column.ordered else None
            found.levels[column.name] = Levels(_count_levels(column, found.kept), column.declared, order)
        elif named_like_identifier(column.name):
            _note_identifier(found, column.name, column.subset(found.kept).values)
    return found


def _note_identifier(found: ColumnSummary, name: str, values: Array) -> None:
    ordered = np.sort(values)
    if (ordered[1:] != ordered[:-1]).all() and (values.dtype.kind != "f" or (np.floor(values) == values).all()):
        found.identifiers[name] = ordered


def check_identifiers(found: ColumnSummary) -> None:
    for name, values in found.identifiers.items():
        if len(values) > 20:
            raise InputError(
                f"{name!r} looks like an identifier: every row has its own whole number. Leave it out, "
                "or rename it if it is a measurement."
            )


def check_length(name: str, rows: int, other: str, other_rows: int) -> None:
    if rows != other_rows:
        raise InputError(f"{name!r} has {rows:,} rows but {other!r} has {other_rows:,}. Give one row for each unit.")


def _count_levels(column: Column, kept: Array | None) -> dict[Label, Level]:
    labels, codes = column.levels or (), column.subset(kept).values
    positions = np.arange(len(codes)) if kept is None else np.flatnonzero(kept)
    counts, first = np.bincount(codes, minlength=len(labels)), np.full(len(labels), len(column.values))
    np.minimum.at(first, codes, positions)
    present = np.flatnonzero(counts)
    if len(present) > 4 * MOST_COLUMNS:  # doomed: keep enough to say why, a stray word above all
        import pandas as pd

        wordy = ~pd.Series(labels, dtype=object).astype("string[pyarrow]").str.fullmatch(r"[-+.,\deE ]+").to_numpy(bool)
        present = present[np.argsort(~wordy[present], kind="stable")[: 4 * MOST_COLUMNS]]
    return {labels[at]: Level(int(counts[at]), int(first[at])) for at in present}


def merge(parts: list[ColumnSummary]) -> ColumnSummary:
    whole = ColumnSummary(0, None, {}, {}, {}, {})

    def add(into: dict[Label, Level], found: dict[Label, Level]) -> None:
        for key, level in found.items():
            before = into.get(key, Level(0, whole.rows + level.first_row))
            into[key] = Level(before.rows + level.rows, before.first_row)

    for part in parts:
        add(whole.missing, part.missing)  # type: ignore[arg-type]
        add(whole.infinite, part.infinite)  # type: ignore[arg-type]
        for name, levels in part.levels.items():
            before = whole.levels.get(name)
            if before is None or not before.found:
                before = levels._replace(found={})
            add(before.found, levels.found)
            whole.levels[name] = (
                before._replace(order=None) if levels.found and levels.order != before.order else before
            )
        whole.rows += part.rows
    filled = [part for part in parts if part.rows]
    for name in filled[0].identifiers if filled else ():
        if all(name in part.identifiers for part in filled):
            _note_identifier(whole, name, np.concatenate([part.identifiers[name] for part in filled]))
    if whole.missing:
        whole.kept = np.concatenate([np.ones(part.rows, bool) if part.kept is None else part.kept for part in parts])
    return whole


def check_values(found: ColumnSummary, drop_missing: bool, remedy: str = "") -> None:
    if not found.rows:
        raise InputError("The data has no rows.")
    for name, level in sorted(found.infinite.items()):
        raise InputError(
            f"{name!r} is infinite in {level.rows:,} of its rows, first in {where(level.first_row)}. "
            "Correct these values, or mark them as missing."
        )
    if found.missing and not drop_missing:
        columns = sorted(found.missing.items())
        shown = "; ".join(
            f"{name!r} in {level.rows:,}, first in {where(level.first_row)}" for name, level in columns[:8]
        )
        remedy = remedy or 'Pass missing="drop" (--missing drop) to leave those rows out, or impute the values.'
        raise InputError(f"Values are missing: {shown}{'; and more' * (len(columns) > 8)}. {remedy}")
    if found.kept is not None and not found.kept.any():
        worst = max(sorted(found.missing), key=lambda name: found.missing[name].rows)
        raise InputError(
            f"Every row has a missing value, most of all in {worst!r}. Leave that column out, or impute it."
        )
