"""Reads a Dask DataFrame: a survey of each partition, then the same checks and encoding as in memory."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask import delayed

from fastmatch.arrays import Array, Label
from fastmatch.data.encoding import Encoding, encode, plan_encoding
from fastmatch.data.formula import Formula
from fastmatch.data.rows import Rows
from fastmatch.data.source import Request, Source
from fastmatch.data.tables.amounts import Amounts, read_amounts
from fastmatch.data.tables.column_summary import ColumnSummary, merge, survey
from fastmatch.data.tables.columns import Column, as_codes, read_column
from fastmatch.data.tables.table import Table, as_names, check_count, is_name
from fastmatch.distributed import columns as worker_columns
from fastmatch.distributed.fingerprint import Fingerprint, check_unchanged, fingerprint, joined
from fastmatch.distributed.passes import PartitionRows, compute, current_client, start
from fastmatch.errors import InputError
from fastmatch.limits import check_rows
from fastmatch_kernels.threads import SERIAL


def _with_levels(column: Column) -> Column:
    """Numbers as labels, for a column that holds text in some other partition."""
    if column.levels is not None:
        return column
    present = slice(None) if column.missing is None else ~column.missing
    values = np.zeros(len(column.values), np.int32)
    values[present], labels = as_codes(Column(column.name, column.values[present]))
    return Column(column.name, values, column.missing, tuple(labels) or ("",))


class _Reading(NamedTuple):
    """What all partitions together show about the covariates."""

    as_text: frozenset[str] = frozenset()
    amounts: tuple[tuple[str, Amounts], ...] = ()

    def of(self, column: Column) -> Column:
        column = read_amounts(column, dict(self.amounts).get(column.name))
        return _with_levels(column) if column.name in self.as_text else column


def _read(frame: Any, names: list[Any]) -> list[Column]:
    return [read_column(str(name), frame[name]) for name in names]


def _survey(
    frame: Any, others: list[tuple[str, Any]], covariates: list[Any], witnesses: list[Any], reading: _Reading
) -> tuple[ColumnSummary, list[Column], Fingerprint]:
    columns = [read_column(str(name), frame[name], role) for role, name in others]
    # A copy, so that the result does not keep the whole partition alive.
    copies = [replace(column, values=column.values.copy()) for column in columns]
    return (
        survey(columns, list(map(reading.of, _read(frame, covariates)))),
        copies,
        fingerprint(_read(frame, witnesses)),
    )


def _one_column(frame: Any, role: str, name: Any, witnesses: list[Any]) -> tuple[Column, Fingerprint]:
    column = read_column(str(name), frame[name], role)
    return replace(column, values=column.values.copy()), fingerprint(_read(frame, witnesses))


class _Encoder:
    """Makes something of one partition's kept rows. An object, so that Dask does not look inside its lists."""

    def __init__(
        self,
        table: "PartitionTable",
        at: int,
        names: list[Any],
        reading: _Reading,
        kept: Array | None,
        make: Callable[[list[Column]], Any],
    ):
        self._witnesses, self._fingerprint = table.witnesses, table.fingerprints[at]
        self._names, self._reading, self._kept, self._make = names, reading, kept, make

    def __call__(self, frame: Any) -> Any:
        check_unchanged(fingerprint(_read(frame, self._witnesses)), self._fingerprint)
        return self._make([self._reading.of(column).subset(self._kept) for column in _read(frame, self._names)])


def _encoded(encoding: Encoding, columns: list[Column]) -> Array:
    return encode(columns, encoding, SERIAL)


def _some_rows(formula: Formula, levels: dict[str, list[Label]], rows: Array, columns: list[Column]) -> Any:
    return formula.frame([column.subset(rows) for column in columns], levels)


def _evaluated(formula: Formula, levels: dict[str, list[Label]], spec: Any, columns: list[Column]) -> Array:
    return formula.numbers(formula.matrix(spec, formula.frame(columns, levels)), 2)[0]


def _concatenate(parts: list[Column]) -> Column:
    filled = [part for part in parts if len(part.values) and (part.missing is None or not part.missing.all())]
    masks = [np.zeros(len(part.values), bool) if part.missing is None else part.missing for part in parts]
    missing = np.concatenate(masks) if any(part.missing is not None for part in parts) else None
    if all(part.levels is None for part in filled):
        kind = np.result_type(*(part.values.dtype for part in filled or parts))
        numbers = np.concatenate([part.values for part in parts], dtype=kind, casting="unsafe")
        return Column(parts[0].name, numbers, missing, unit=(filled or parts)[0].unit)
    code: dict[Label, int] = {label: at for at, label in enumerate(filled[0].levels or ())}
    values = []
    for part in map(_with_levels, parts):
        recoded = np.array([code.setdefault(label, len(code)) for label in part.levels or ()], np.int32)
        values.append(recoded[part.values])
    ordered = all(part.ordered and part.levels == filled[0].levels for part in filled)
    return Column(parts[0].name, np.concatenate(values), missing, tuple(code), filled[0].declared, ordered)


class PartitionTable(Table):
    def __init__(self, data: Any, witnesses: list[Any], fingerprints: list[Fingerprint], threads: int) -> None:
        super().__init__(data)
        self.witnesses, self.fingerprints, self._threads = witnesses, fingerprints, threads

    def column(self, role: str, given: Any, unnamed: str = "") -> Column:
        if not is_name(given):
            return super().column(role, given, unnamed)
        columns, fingerprints = zip(*compute(self._reads(role, given), self._threads), strict=True)
        check_unchanged(joined(fingerprints), joined(self.fingerprints))
        return _concatenate(list(columns))

    def on_workers(self, role: str, name: Any, kept: Array | None) -> Any:
        client = current_client()
        read = start(client, self._reads(role, name))
        fingerprints = client.gather(client.map(operator.itemgetter(1), read))
        check_unchanged(joined(fingerprints), joined(self.fingerprints))
        return worker_columns.finite_numbers(client, read, [own.rows for own in fingerprints], kept)

    def _reads(self, role: str, name: Any) -> list[Any]:
        """Dask may cut the rows elsewhere when it reads fewer columns, so only the whole can be compared."""
        self.find(name)
        parts = _partitions(self.data, [name, *self.witnesses])
        return [delayed(_one_column)(part, role, name, self.witnesses) for part in parts]


def _partitions(data: Any, names: list[Any]) -> list[Any]:
    """In the table's own order of columns: any other would cost a copy of each partition."""
    wanted = set(names)
    return list(data[[name for name in data.columns if name in wanted]].to_delayed())


def survey_partitions(request: Request, threads: int) -> Source:
    data, singles = request.data, [given for _, given in request.others]
    formula = request.formula
    covariates = formula.columns if formula else as_names(request.covariates)
    exact = [] if request.exact is None else as_names(request.exact)
    if covariates is None or exact is None or not all(map(is_name, [request.treatment, *singles])):
        raise InputError("With a Dask table, give the outcome, treatment, covariates and the rest as column names.")
    if not hasattr(data, "columns") or data.ndim != 2:
        raise InputError(f"data= cannot be a Dask {type(data).__name__}. Pass a Dask DataFrame.")
    roles = [("treatment", request.treatment), *request.others, *(("exact", name) for name in exact)]
    others = [name for _, name in roles]
    check_count("covariates", len(covariates))
    header = Table(data)
    for name in others + covariates:
        header.find(name)
    parts, witnesses = _partitions(data, others + covariates), [request.treatment, *covariates[:2]]

    client = current_client() if request.may_stay else None

    def look(reading: _Reading) -> tuple[Any, ...]:
        """The surveys, the fingerprints, and each partition's result or its future."""
        task = partial(_survey, others=roles, covariates=covariates, witnesses=witnesses, reading=reading)
        tasks = [delayed(task)(part) for part in parts]
        results = start(client, tasks) if client else compute(tasks, threads)
        ends = operator.itemgetter(0, 2)
        return *zip(*client.gather(client.map(ends, results)) if client else map(ends, results), strict=True), results

    surveys, fingerprints, results = look(_Reading())
    found = merge(list(surveys))
    amounts = found.amounts_in_text(formula.categories if formula else ())
    reading = _Reading(frozenset(found.levels.keys() - amounts.keys()), tuple(amounts.items()))
    if any(part.rows and reading.as_text != part.levels.keys() for part in surveys):
        surveys, fingerprints, results = look(reading)
        found = replace(merge(list(surveys)), amounts=amounts)
    table = PartitionTable(data, witnesses, list(fingerprints), threads)
    check_rows(found.rows)
    names = [str(name) for name in covariates]

    sizes = [part.rows if part.kept is None else int(part.kept.sum()) for part in surveys]
    used, starts = [at for at, size in enumerate(sizes) if size], np.cumsum([0, *sizes])
    keys = [0, *range(1 + len(singles), len(roles))]
    large = client and sum(sizes) >= worker_columns.FEWEST_ROWS
    if stays := worker_columns.digest(client, results, keys, sizes, _concatenate) if large else None:
        (treatment, *cells), digest, columns = *stays, singles
    else:
        pieces = [own[1] for own in (client.gather(results) if client else results)]
        treatment, *columns = (_concatenate(list(own)) for own in zip(*pieces, strict=True))
        columns, cells, digest = columns[: len(singles)], columns[len(singles) :], None

    def made(at: int, make: Callable[[list[Column]], Any]) -> Any:
        return delayed(_Encoder(table, at, covariates, reading, surveys[at].kept, make))(parts[at])

    def formula_maker(formula: Formula, arms: int) -> tuple[Callable[[list[Column]], Array], list[str]]:
        from fastmatch.distributed.formulas import learn

        levels = formula.levels(found)
        spec, shown = learn(
            formula, levels, sum(sizes), arms, lambda name: reading.of(table.column("", name)).subset(found.kept)
        )
        within = {at: shown[(starts[at] <= shown) & (shown < starts[at + 1])] - starts[at] for at in used}
        tasks = [made(at, partial(_some_rows, formula, levels, own)) for at, own in within.items() if len(own)]
        matrix = formula.matrix(spec, pd.concat(compute(tasks, threads), ignore_index=True))
        return partial(_evaluated, formula, levels, matrix.model_spec), formula.numbers(matrix, arms)[1]

    def rows(arms: int) -> tuple[Rows, list[str]]:
        if formula:
            make, encoded = formula_maker(formula, arms)
        else:
            encoding = plan_encoding(names, found, arms)
            make, encoded = partial(_encoded, encoding), encoding.names
        return PartitionRows([made(at, make) for at in used], [sizes[at] for at in used], len(encoded)).held(), encoded

    return Source(table, treatment, columns, cells, names, found, rows, digest)
