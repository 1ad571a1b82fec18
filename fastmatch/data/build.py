"""From a call's arguments to a Cohort."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastmatch.arrays import Array, for_kernels
from fastmatch.data.cohort import Cohort, refuse_copy
from fastmatch.data.encoding import encode, plan_encoding
from fastmatch.data.formula import Formula, formula_columns, has_dot, is_formula
from fastmatch.data.moments import Moments
from fastmatch.data.rows import MemoryRows, Rows, typical
from fastmatch.data.sampling import with_sampling_weights
from fastmatch.data.screening import check_scale, constant_notes, covariate_warnings, total_warnings
from fastmatch.data.source import Request, Source
from fastmatch.data.tables.amounts import read_amounts
from fastmatch.data.tables.column_summary import ColumnSummary, check_identifiers, check_length, check_values, survey
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.data.tables.spelling import check_spelling, where
from fastmatch.data.tables.table import Table, as_names, check_count, is_dask, is_name
from fastmatch.data.treatment import read_arms
from fastmatch.data.vectors import map_rows
from fastmatch.errors import InputError, listed
from fastmatch.limits import check_width
from fastmatch.options import choice
from fastmatch_kernels.threads import Workers

_NO_CELLS = np.empty(0, np.int32)


def read_cohort(request: Request, workers: Workers, keep: bool = False) -> tuple[Cohort, list[Any]]:
    """The cohort and the reserved columns. With `keep`, it outlives the call and shares no array with the caller."""
    choice("missing", request.missing, ("raise", "drop"))
    request = _with_formula_parsed(request, request.not_covariates, bool(request.reserved))
    _check_roles(request)
    cohort, reserved = _read(request, workers, keep)
    if keep:
        cohort.table.detach(request.data)
    return cohort, reserved


def with_covariates(cohort: Cohort, covariates: Any, role: str, workers: Workers, others: Sequence[str] = ()) -> Cohort:
    """The same units with other covariates, which come too late to drop a row.

    `others` names the columns whose roles came after the design, such as the outcomes.
    """
    data = cohort.current_table(named_columns(covariates, cohort.table.data)).data
    treatment = cohort.treatment if is_dask(data) else cohort.to_input_rows(cohort.arm, 0)
    request = Request(treatment, covariates, data, missing="drop")
    request = _with_formula_parsed(request, (*cohort.not_covariates, *others), True)
    if cohort.treatment in named_columns(request.covariates, data):
        raise InputError(f"The treatment {cohort.treatment!r} is listed in {role}. Leave it out.")
    other, _ = _read(request, workers, False)
    check_length(role, other.input_rows, cohort.treatment, cohort.input_rows)
    wanted = cohort.to_input_rows(np.ones(cohort.rows.size, bool), False)
    if other.kept is not None and (gaps := wanted & ~other.kept).any():
        raise InputError(
            f"{role} has missing values in {np.count_nonzero(gaps):,} rows, first in {where(int(gaps.argmax()))}. "
            'Pass its columns as reserved= with missing="drop" when you make the design, or impute them.'
        )
    wanted = wanted if other.kept is None else wanted[other.kept]
    rows = other.rows if wanted.all() else other.rows.subset(wanted)
    read = {name: getattr(other, name) for name in ("covariates", "formula", "notes", "warnings")}
    return replace(cohort.with_rows(rows, other.names, workers), **read)


def on_caller(cohort: Cohort) -> Cohort:
    """A cohort whose arms and cells stayed on the workers, with both read again. That needs no cluster."""
    names = {str(name): name for name in cohort.table.names}
    treatment, *exact = (
        cohort.table.column("exact" if at else "treatment", names[name]).subset(cohort.kept)
        for at, name in enumerate((cohort.treatment, *cohort.exact))
    )
    return replace(cohort, arm=read_arms(treatment)[0], cell=_cells(exact))


def named_columns(covariates: Any, data: Any) -> list[Any]:
    """The columns of `data` that a list or a formula names."""
    if data is None:
        return []
    if isinstance(covariates, Formula):
        return covariates.columns
    return formula_columns(covariates) if is_formula(covariates) else as_names(covariates) or []


def _with_formula_parsed(request: Request, taken: Sequence[str], outcome_known: bool) -> Request:
    text = request.covariates
    if not is_formula(text):
        return request
    if request.data is None:
        raise InputError("A formula names columns, so pass the table as data=.")
    table = Table(request.data)
    if not has_dot(text):
        return request._replace(covariates=Formula(text, known=table.names))
    rest = [str(name) for name in table.names if str(name) not in taken]
    if not rest:
        raise InputError(f"In the formula {text!r}, . stands for no column: each has another role.")
    check_count("covariates", len(rest))
    formula = Formula(text, rest, table.names)
    for use in formula.notation.uses:  # a misspelt name after - would leave its column in
        table.find(use.column)
    used = [name for name in rest if name in formula.columns]
    formula.notes.append(f"In the formula, . stands for {listed(used, 30)}.")
    if not outcome_known and used == rest:
        formula.warnings.append(
            f"The outcome is not yet known, so . in the formula takes every other column: {listed(used, 30)}. If an "
            "outcome is among them, write '~ . - outcome', or name it in reserved=."
        )
    return request._replace(covariates=formula)


def _read(request: Request, workers: Workers, keep: bool) -> tuple[Cohort, list[Column]]:
    if is_dask(request.data):
        from fastmatch.distributed.intake import survey_partitions

        return _assemble(request, survey_partitions(request, workers.threads), workers)
    matrix = request.covariates
    if (
        isinstance(matrix, np.ndarray)
        and not np.ma.isMaskedArray(matrix)
        and matrix.ndim == 2
        and matrix.dtype.kind in "biuf"
    ):
        check_count("covariates", matrix.shape[1])
        try:
            return _assemble(request, _survey_matrix(request, matrix, keep), workers)
        except _NotFinite:
            pass  # the slower reading by column names the values, or drops them
    return _assemble(request, _survey_columns(request, workers), workers)


def _check_roles(request: Request) -> None:
    if request.data is None:
        return
    covariates, outcomes = (
        named_columns(request.covariates, request.data),
        [own for own in request.reserved if own[0] == "outcome"],
    )
    for role, name in (("treatment", request.treatment), *outcomes):
        for others, names in (("covariates", covariates), ("exact columns", as_names(request.exact))):
            if is_name(name) and name in (names or ()):
                raise InputError(f"The {role} {name!r} is listed among the {others}. Leave it out of them.")


class _NotFinite(Exception):
    pass


def _other_columns(request: Request) -> tuple[Table, Column, list[Column], list[Column]]:
    table = Table(request.data)
    treatment = table.column("treatment", request.treatment)
    others = [table.column(role, given) for role, given in request.others]
    return table, treatment, others, [] if request.exact is None else table.columns("exact", request.exact, "exact")


def _survey_matrix(request: Request, matrix: Array, keep: bool) -> Source:
    """A numeric matrix is used as it stands: its moments will show any value that is not finite."""
    table, treatment, others, exact = _other_columns(request)
    check_length("covariates", len(matrix), treatment.name, len(treatment.values))
    found = survey([treatment, *others, *exact], [])
    if found.missing or found.infinite:
        raise _NotFinite
    names = [f"x{at}" for at in range(matrix.shape[1])]

    def rows(arms: int) -> tuple[Rows, list[str]]:
        check_width(len(names), arms, "The covariates have", "Use fewer.")
        return MemoryRows(np.array(matrix, np.float64, order="C") if keep else for_kernels(matrix)), []

    return Source(table, treatment, others, exact, names, found, rows)


def _survey_columns(request: Request, workers: Workers) -> Source:
    table, treatment, others, exact = _other_columns(request)
    formula = request.formula
    columns = table.columns("covariates", formula.columns if formula else request.covariates, "x")
    names = [column.name for column in columns]
    found = survey([treatment, *others, *exact], columns)
    if amounts := found.amounts_in_text(formula.categories if formula else ()):
        columns = [read_amounts(column, amounts.get(column.name)) for column in columns]
        found = replace(survey([treatment, *others, *exact], columns), amounts=amounts)

    def rows(arms: int) -> tuple[Rows, list[str]]:
        if formula:
            matrix, encoded = formula.evaluate([column.subset(found.kept) for column in columns], found, arms)
            return MemoryRows(matrix), encoded
        encoding = plan_encoding(names, found, arms)
        return MemoryRows(encode([column.subset(found.kept) for column in columns], encoding, workers)), encoding.names

    return Source(table, treatment, others, exact, names, found, rows)


def _assemble(request: Request, source: Source, workers: Workers) -> tuple[Cohort, list[Column]]:
    found, kept = source.found, source.found.kept
    check_values(found, request.missing == "drop")
    if not source.covariates:
        raise InputError("There are no covariates. Name at least one.")
    for name, times in Counter(source.covariates).items():
        if times > 1:
            raise InputError(f"The covariate {name!r} is listed {times} times. List it once.")
    check_identifiers(found)
    shown = kept if source.digest is None else source.digest.kept
    treatment = source.treatment.subset(shown)
    if shown is not None:
        _check_no_arm_is_lost(source.treatment, treatment)
    (arm, arms), cell = read_arms(treatment), _cells([column.subset(shown) for column in source.exact])
    if source.digest is not None:
        arm, cell = source.digest.expand(arm), source.digest.expand(cell) if len(cell) else cell
    rows, encoded = source.rows(len(arms))
    moments = Moments(rows, arm, len(arms), typical(rows.sample()), workers)
    if not encoded and not math.isfinite(sum(moments.mean.tolist())):
        raise _NotFinite
    names = encoded or source.covariates
    check_scale(moments, names)
    formula = request.formula
    totals = total_warnings(rows, moments, arm, names, kept, workers)
    cohort = Cohort(
        table=source.table,
        treatment=treatment.name,
        covariates=tuple(source.covariates),
        exact=tuple(column.name for column in source.exact),
        arms=arms,
        arm=arm,
        rows=rows,
        names=names,
        moments=moments,
        cell=cell,
        input_rows=found.rows,
        kept=kept,
        dropped={} if kept is None else {"missing values": found.rows - rows.size},
        warnings=(*totals, *(formula.warnings if formula else ()), *covariate_warnings(rows, moments, names, workers)),
        missing=request.missing,
        formula=formula.text if formula else None,
        notes=(*(formula.notes if formula else ()), *found.notes(), *constant_notes(moments, names, found)),
        not_covariates=request.not_covariates,
    )
    constant = moments.low == moments.high
    if np.count_nonzero(constant) and (fixed_by_arm := constant.all(0) & moments.varies).any():
        if treatment.levels is None:
            refuse_copy(cohort, map_rows(np.array(arms).take, arm), f"treatment {treatment.name!r}", workers)
        _refuse_labelled_copy(cohort, found, {names[at] for at in np.flatnonzero(fixed_by_arm)})
    if request.sampling_weights is not None:
        return with_sampling_weights(cohort, source.others[0], workers), source.others[1:]
    return cohort, source.others


def _refuse_labelled_copy(cohort: Cohort, found: ColumnSummary, fixed_by_arm: set[str]) -> None:
    """Refuse a covariate that has the arms' labels and never varies within an arm."""
    for name, levels in found.levels.items():
        indicators = {f"{name}={arm}" for arm in cohort.arms}.intersection(cohort.names)
        if levels.found.keys() == set(cohort.arms) and indicators and indicators <= fixed_by_arm:
            raise InputError(
                f"The covariate {name!r} is the treatment {cohort.treatment!r}. Leave it out of the covariates."
            )


def _check_no_arm_is_lost(before: Column, after: Column) -> None:
    labelled = before if before.missing is None else before.subset(~before.missing)
    remaining = set(as_codes(after)[1])
    for label in as_codes(labelled)[1] if len(remaining) <= 1000 else ():
        if label not in remaining:
            raise InputError(
                f"Every unit of arm {label!r} has a missing value, so the arm would vanish. Impute, use other "
                "columns, or leave the arm out yourself."
            )


def _cells(columns: list[Column]) -> Array:
    cell = _NO_CELLS
    for column in columns:
        codes, labels = as_codes(column)
        if column.levels is not None and not column.declared:
            check_spelling(column.name, labels)
        cell = as_codes(Column("", cell.astype(np.int64) * len(labels) + codes))[0] if len(cell) else codes
    return cell
