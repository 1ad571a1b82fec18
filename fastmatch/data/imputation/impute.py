"""Multiple imputation within each arm. Every missing cell, or *gap*, gets an observed value of its column and arm.

Imputing each arm apart lets every relation differ between the arms, so the imputations impose no effect of their own.
`variables` reads the columns, `chain` draws the row that each gap is copied from, and `tables` makes the copies.
"""

import itertools
import threading
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.imputation.chain import DONORS, Chain, Variable
from fastmatch.data.imputation.tables import completed_copy
from fastmatch.data.imputation.variables import HOW_TO_LEAVE_OUT, CodedTable, read_variables
from fastmatch.data.tables.columns import native
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, warn
from fastmatch.input_types import TableLike
from fastmatch.options import is_whole
from fastmatch.running import RunOptions
from fastmatch_kernels.blas import one_blas_thread
from fastmatch_kernels.threads import Workers

_Table = TypeVar("_Table", bound=TableLike)

# With fewer observed values than this in an arm, each gap draws from over half of them, and so few cannot show how
# widely the missing values may range. A higher limit would warn of more small arms.
_FEW_OBSERVED = 2 * DONORS
# With fewer gaps than this, the draws stay on one thread: they are mostly Python, which threads cannot share.
_GAPS_WORTH_THREADS = 5_000
_LARGEST_SORT_KEY = 2**62  # safely within int64


class _Task(NamedTuple):
    imputation: int
    arm: int


def impute(
    data: _Table,
    treatment: Hashable,
    *,
    columns: Iterable[Hashable] | None = None,
    imputations: int = 20,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> list[_Table]:
    """Fill in the missing values of a table several times, by chained equations within each arm.

    Analyse each table, then combine the results with `pool`. Values are assumed missing at random, given the arm and
    `columns`. Each imputed value is one that was observed in the same column and arm.

    Args:
        data: a pandas, polars or Arrow table, or a dict of columns.
        treatment: the name of the column of arms, which must have no missing value.
        columns: the columns that are filled in, and that predict one another; by default all. Include the outcome and
            every covariate of the analysis. Other columns come back as they were.
        imputations: how many completed tables to make.
        seed: the seed of the draws. Row order and threads do not change them.
        threads: how many threads to use, or None for all the cores that this process may use.
        progress: whether to show a bar; None shows one for long work on a terminal or in a notebook.

    Returns:
        The completed copies, each of the same kind as `data`, with the same rows, columns and types.

    Examples:
        >>> import fastmatch as fm
        >>> from causaldata import nhefs_complete
        >>> smokers = nhefs_complete.load_pandas().data
        >>> covariates = ["age", "wt71", "income"]
        >>> int(smokers["income"].isna().sum())
        59
        >>> tables = fm.impute(smokers, "qsmk", columns=["wt82_71", *covariates], imputations=5)
        >>> [int(table["income"].isna().sum()) for table in tables]
        [0, 0, 0, 0, 0]
        >>> pooled = fm.pool([fm.estimate("wt82_71", "qsmk", covariates, data=table) for table in tables])
        >>> pooled.versus(0)[["estimate", "std_error"]].round(1)
           estimate  std_error
        0       3.5        0.7
    """
    running = RunOptions(threads, progress)
    imputations = _checked_count("imputations", imputations, least=2)
    seed = _checked_count("seed", seed, least=0)
    data = native(data)
    table = read_variables(data, treatment, columns)
    # Taking the rows in the order of their values makes the draws independent of the order that they came in.
    order = _order_by_values(table.variables)
    arm_rows = [order[table.arm_codes[order] == arm] for arm in range(len(table.arms))]
    _check_donors(table, arm_rows)
    chains = [Chain([variable.within(rows) for variable in table.variables]) for rows in arm_rows]
    with running.workers("Imputing") as workers, one_blas_thread():
        draws = _draw_all(chains, imputations, seed, workers)

    completed = []
    for imputation in range(imputations):
        # Each cell is read from its own row, unless it is a gap. A chain counts rows within its arm.
        source_rows = {table.names[position]: np.arange(len(order)) for chain in chains for position in chain.gaps}
        for arm, (rows, chain) in enumerate(zip(arm_rows, chains, strict=True)):
            for position, donors in draws.pop(_Task(imputation, arm)).items():
                gaps = rows[chain.gaps[position]]
                source_rows[table.names[position]][gaps] = rows[donors]
        completed.append(completed_copy(data, source_rows))
    return completed


def _checked_count(option: str, value: object, *, least: int) -> int:
    if not is_whole(value) or value < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _order_by_values(variables: Sequence[Variable]) -> Array:
    """The rows, sorted by the last variable, then by the one before it, and so on.

    A row's codes are packed into one key, like the digits of a number, so that one sort serves. Before the keys would
    overflow they are replaced by their ranks. If they all differ by then, the other variables cannot matter.
    """
    keys = np.zeros(len(variables[0].codes), np.int64)
    for variable in reversed(variables):
        base = int(variable.codes.max()) + 2  # the codes start at −1
        if int(keys.max()) >= _LARGEST_SORT_KEY // base:
            distinct, keys = np.unique(keys, return_inverse=True)
            if len(distinct) == len(keys):
                break
        keys = keys * base + variable.codes + 1
    return np.argsort(keys, kind="stable")


def _check_donors(table: CodedTable, arm_rows: Sequence[Array]) -> None:
    """Refuse a column that has no value in some arm, and warn of one that has gaps and few values there."""
    warnings = []
    for name, variable in zip(table.names, table.variables, strict=True):
        for arm, rows in zip(table.arms, arm_rows, strict=True):
            observed = int((variable.codes[rows] >= 0).sum())
            if not observed:
                raise InputError(f"Column {name!r} has no value in arm {arm!r} to impute from. {HOW_TO_LEAVE_OUT}")
            has_gaps = observed < len(rows)
            if has_gaps and observed < _FEW_OBSERVED:
                warnings.append(
                    Diagnostic(
                        "few-values-to-impute-from",
                        f"Column {name!r} is imputed from only {observed} observed in arm {arm!r}, "
                        "so pooled intervals may be too narrow.",
                    )
                )
    warn(*warnings)


def _draw_all(chains: Sequence[Chain], imputations: int, seed: int, workers: Workers) -> dict[_Task, dict[int, Array]]:
    """What `Chain.draw` gives for each imputation of each arm. Each has its own seed, so threads change nothing."""
    tasks = [_Task(imputation, arm) for imputation in range(imputations) for arm in range(len(chains))]
    total_cycles = imputations * sum(chain.cycles for chain in chains)
    cycle_counter = itertools.count(1)
    calling_thread = threading.get_ident()

    def after_cycle() -> None:
        cycles_done = next(cycle_counter)
        if threading.get_ident() == calling_thread:  # only that thread may draw the bar
            workers.report(cycles_done, total_cycles)

    def draw(task: _Task) -> dict[int, Array]:
        generator = np.random.default_rng([task.imputation, task.arm, seed])
        return chains[task.arm].draw(generator, after_cycle)

    gap_count = sum(len(gaps) for chain in chains for gaps in chain.gaps.values())
    # The bar counts cycles, so the workers that run the tasks must not report tasks too.
    silent_workers = Workers(workers.threads)
    draws = silent_workers.map(draw, tasks, heavy=gap_count > _GAPS_WORTH_THREADS)
    return dict(zip(tasks, draws, strict=True))
