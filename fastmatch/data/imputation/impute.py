"""Multiple imputation within each arm. Every gap is filled by copying an observed cell of its column and arm."""

import copy
import threading
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count, product
from numbers import Integral
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.imputation.chain import DONORS, Chain, Variable
from fastmatch.data.tables.amounts import read_amounts
from fastmatch.data.tables.column_summary import check_identifiers, check_length, check_values, survey
from fastmatch.data.tables.columns import Column, as_codes, label_order, native, read_column
from fastmatch.data.tables.spelling import check_labels
from fastmatch.errors import InputError, listed, warn
from fastmatch.running import RunOptions
from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.threads import Workers

_MOST_LEVELS = 100
_FEW_LEVELS = 20  # this many can be categories even if most appear once
_LEAVE_OUT = "A column that the analysis does not use can be left out of columns=[...]."


def impute(
    data: Any,
    treatment: Hashable,
    *,
    columns: Iterable[Hashable] | None = None,
    imputations: int = 20,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> list[Any]:
    """Completed copies of a table, by chained equations within each arm.

    Analyse each table, then combine the results with `pool`. Values are assumed missing at random, given the arm and
    `columns`.

    Args:
        data: a pandas, polars or Arrow table, or a dict of columns.
        treatment: the name of the column of arms.
        columns: those that are filled in, and predict one another; by default all. Include the outcome and every
            covariate of the analysis. Other columns come back as they were.
        imputations: how many tables.
        seed: of the draws. Row order and threads do not change them.
        threads: None for all the cores that this process may use.
        progress: whether to show a bar; None shows one for long work on a terminal or in a notebook.
    """
    running = RunOptions(threads, progress)
    for option, value, least in (("imputations", imputations, 2), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    data = native(data)
    names = _names_in_use(data, treatment, columns)
    labels = _column(data, treatment, "treatment")
    arm_codes, arms = _arms(labels)
    try:
        variables = [_variable(_column(data, name, "imputed"), labels) for name in names]
    except InputError as error:
        raise InputError(f"{error} {_LEAVE_OUT}") from error.__cause__
    # Ordering rows by their values makes the draws independent of the order they came in.
    order = _value_order(variables)
    arm_rows = [order[arm_codes[order] == arm] for arm in range(len(arms))]
    _check_donors(names, variables, arms, arm_rows)
    chains = [Chain([variable.within(rows) for variable in variables]) for rows in arm_rows]
    with running.workers("Imputing") as workers, one_blas_thread():
        drawn = _draws(chains, imputations, seed, workers)
    tables = []
    for imputation in range(imputations):
        sources = {at: np.arange(len(order)) for chain in chains for at in chain.gaps}
        for arm, (rows, chain) in enumerate(zip(arm_rows, chains, strict=True)):
            for at, donors in drawn.pop((imputation, arm)).items():
                sources[at][rows[chain.gaps[at]]] = rows[donors]
        tables.append(_completed(data, {names[at]: rows for at, rows in sources.items()}))
    return tables


def _value_order(variables: Sequence[Variable]) -> Array:
    """The rows sorted by the last variable, then the one before: a few are usually enough."""
    keys = np.zeros(len(variables[0].codes), np.int64)
    for variable in reversed(variables):
        width = int(variable.codes.max()) + 2
        if int(keys.max()) >= 2**62 // width:
            distinct, keys = np.unique(keys, return_inverse=True)
            if len(distinct) == len(keys):
                break
        keys = keys * width + variable.codes + 1
    return np.argsort(keys, kind="stable")


def _draws(
    chains: list[Chain], imputations: int, seed: int, workers: Workers
) -> dict[tuple[int, int], dict[int, Array]]:
    tasks = list(product(range(imputations), range(len(chains))))
    caller, done, total = threading.get_ident(), count(1), imputations * sum(chain.cycles for chain in chains)

    def after_cycle() -> None:
        cycles = next(done)
        if threading.get_ident() == caller:
            workers.report(cycles, total)

    def draw(task: tuple[int, int]) -> dict[int, Array]:
        return chains[task[1]].draw(np.random.default_rng([*task, seed]), after_cycle)

    heavy = sum(len(gaps) for chain in chains for gaps in chain.gaps.values()) > 5_000
    return dict(zip(tasks, Workers(workers.threads).map(draw, tasks, heavy), strict=True))


def _library(value: object) -> str:
    """The package that a table or column comes from, seen through any subclass."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow", "dask", "dask_expr")), "")


def _column_names(data: Any) -> list[Any]:
    library = _library(data)
    if library.startswith("dask"):
        raise InputError(
            "impute needs the table in memory, not a Dask frame. "
            'Analyse it with missing="drop", or impute a sample in memory: data.sample(frac=0.1).compute().'
        )
    if library == "polars" and hasattr(data, "collect"):
        raise InputError("impute needs the table in memory, not a lazy frame. Call .collect() first.")
    if library == "pyarrow" and hasattr(data, "column_names"):
        return list(data.column_names)
    if library in ("pandas", "polars") and hasattr(data, "columns"):
        return list(data.columns)
    if isinstance(data, Mapping):
        return list(data)
    raise InputError(f"data must be a pandas, polars or Arrow table, or a dict of columns, not {type(data).__name__}.")


def _names_in_use(data: Any, treatment: Hashable, columns: Iterable[Hashable] | None) -> list[Any]:
    present = _column_names(data)
    if columns is None:
        columns = present
    asked = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    for name in (treatment, *asked):
        if not isinstance(name, Hashable):
            raise InputError(f"treatment and columns must be column names, not a {type(name).__name__}.")
        if name not in present:
            raise InputError(f"There is no column {name!r}. The columns are {listed(present)}.")
        if present.count(name) > 1:
            raise InputError(f"More than one column is called {name!r}. Rename them.")
    names = sorted({name for name in present if name in asked} - {treatment}, key=repr)
    if not names:
        raise InputError(f"There is no column to impute besides the treatment {treatment!r}.")
    return names


def _column(data: Any, name: Hashable, role: str) -> Column:
    values = data[name]
    if isinstance(values, Mapping | set):
        raise InputError(f"Column {name!r} must be a list or an array, not a {type(values).__name__}.")
    return read_column(str(name), values, role)


def _coded(column: Column) -> tuple[Array, Array]:
    """Each row's position among the sorted distinct values (−1 if missing), and those values."""
    present = slice(None) if column.missing is None else ~column.missing
    values, codes = column.values[present], np.full(len(column.values), -1)
    if column.levels is None:
        distinct, codes[present] = np.unique(values, return_inverse=True)
        return codes, distinct
    found, labels = as_codes(replace(column, values=values))
    order = sorted(range(len(labels)), key=lambda at: label_order(labels[at]))
    codes[present] = np.argsort(order)[found]
    return codes, np.array(labels, object)[order]


def _arms(column: Column) -> tuple[Array, list[Label]]:
    if not len(column.values):
        raise InputError("The table has no rows.")
    if column.missing is not None:
        raise InputError(
            f"The treatment {column.name!r} is missing in {column.missing.sum():,} rows, first at position "
            f"{column.missing.argmax()}. Imputation is within each arm, so remove those rows first."
        )
    codes, arms = _coded(column)
    return codes, arms.tolist()


def _variable(column: Column, treatment: Column) -> Variable:
    name = column.name
    check_length(name, len(column.values), treatment.name, len(treatment.values))
    found = survey([], [column])
    if amounts := found.amounts_in_text():
        column = read_amounts(column, amounts[name])
    codes, levels = _coded(column)
    if found.kept is None or found.kept.any():
        check_values(found, drop_missing=True)
    check_identifiers(found)
    if column.levels is None:
        return Variable(codes, None if levels.dtype.kind == "b" else levels.astype(np.float64))
    if not column.declared:
        check_labels(name, found.levels[name].found)
    if len(levels) > min(_MOST_LEVELS, max(_FEW_LEVELS, np.count_nonzero(codes >= 0) / 2)):
        raise InputError(f"{name!r} has {len(levels):,} labels, like an identifier: too many to impute. Merge them.")
    return Variable(codes, None)


def _check_donors(
    names: Sequence[Any], variables: Sequence[Variable], arms: list[Label], arm_rows: Sequence[Array]
) -> None:
    thin = []
    for name, variable in zip(names, variables, strict=True):
        for arm, rows in zip(arms, arm_rows, strict=True):
            observed = int((variable.codes[rows] >= 0).sum())
            if not observed:
                raise InputError(f"Column {name!r} has no value in arm {arm!r} to impute from. {_LEAVE_OUT}")
            if observed < min(len(rows), 2 * DONORS):
                thin.append(
                    f"Column {name!r} is imputed from only {observed} observed in arm {arm!r}, "
                    "so pooled intervals may be too narrow."
                )
    warn(*thin)


def _completed(data: Any, sources: Mapping[Any, Array]) -> Any:
    """A copy of the table, in which each column of `sources` is read from the given rows."""
    library = _library(data)
    if library == "pandas":
        table = data.copy()
        for name, rows in sources.items():
            table[name] = _taken(data[name], rows)
        return table
    if library == "polars":
        return data.with_columns([_taken(data[name], rows) for name, rows in sources.items()])
    if library == "pyarrow":
        for name, rows in sources.items():
            data = data.set_column(data.column_names.index(name), data.schema.field(name), _taken(data[name], rows))
        return data
    return {name: _taken(data[name], sources[name]) if name in sources else copy.copy(data[name]) for name in data}


def _taken(column: Any, rows: Array) -> Any:
    if _library(column) == "polars":
        return column.gather(rows)
    if _library(column) == "pyarrow":
        return _taken_from_arrow(column, rows)
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype") and hasattr(column, "iloc"):
        taken = type(column.array)(_taken_from_arrow(column.array.__arrow_array__(), rows))
        return type(column)(taken, index=column.index, name=column.name)
    if hasattr(column, "iloc"):
        return column.iloc[rows].set_axis(column.index)
    if hasattr(column, "take"):
        return column.take(rows)
    values = [column[row] for row in rows.tolist()]
    return tuple(values) if isinstance(column, tuple) else values


def _taken_from_arrow(column: Any, rows: Array) -> Any:
    """Arrow cannot take from runs or from views."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return pc.run_end_encode(pc.run_end_decode(column).take(rows), run_end_type=kind.run_end_type)
    return column.cast(pa.large_string()).take(rows).cast(kind) if kind == pa.string_view() else column.take(rows)
