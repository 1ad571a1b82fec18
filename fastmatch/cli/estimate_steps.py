"""The steps of `fastmatch estimate`: check the flags, read the table, analyse it, and write the outputs."""

import os
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

import pandas as pd

from fastmatch.cli import console, exports, inputs, outputs
from fastmatch.cli.analyse_imputed import analyse_and_pool, impute_table, open_executor
from fastmatch.cli.analyse_table import Design, Results, analyse_table
from fastmatch.cli.analysis_plan import AnalysisPlan, plan_from_flags
from fastmatch.cli.arms import find_arm
from fastmatch.cli.cluster import open_cluster
from fastmatch.cli.flag_rules import check_output_flags, is_folder
from fastmatch.diagnostics import Diagnostic
from fastmatch.distributed.lazy_tables import AnyFrame
from fastmatch.errors import InputError
from fastmatch.running import RunOptions

_CLUSTERS_IGNORED = Diagnostic(
    "imputation-ignores-clusters", "The imputations treat units as independent, whatever their cluster."
)


class Printout(NamedTuple):
    text: str
    warnings: list[str]  # of all outcomes


def run_steps(arguments: Namespace, held_warnings: list[Diagnostic]) -> Printout:
    """Write the files that the flags ask for, and return what to print.

    Warnings are gathered in `held_warnings` instead of being shown, so the caller has them even after a refusal.
    """
    plan = plan_from_flags(arguments)
    running = RunOptions(arguments.threads, arguments.progress)
    check_output_flags(arguments)
    outputs.check_destinations(arguments)
    # The stack keeps a cluster open until the outputs are written, since they too may need its rows.
    with console.held_warnings(held_warnings), ExitStack() as stack:
        plan, in_use = _read_columns_in_use(arguments, plan)
        tables = _prepare(arguments, plan, in_use, stack)
        baseline = None
        if arguments.baseline is not None:
            baseline = find_arm("--baseline", arguments.baseline, tables.in_use[plan.treatment])

        design: Design | None
        if arguments.imputations is None:
            reading_warnings = list(held_warnings)
            results, design = analyse_table(plan, tables.in_use, running)
            results = _annotated(results, notes=[], warnings=reading_warnings)
        else:
            results, design = _impute_and_analyse(arguments, plan, tables.in_use, running, held_warnings)

        text = outputs.as_json(results) if arguments.json else outputs.as_text(arguments, results, design, baseline)
        if design is not None:
            outputs.write_files(arguments, results, design, baseline, tables)
    return Printout(text, [warning for result in outputs.each_outcome(results) for warning in result.warnings])


def _read_columns_in_use(arguments: Namespace, plan: AnalysisPlan) -> tuple[AnalysisPlan, AnyFrame]:
    """The plan that fits the input's columns, and those columns.

    `--by "Site, region"` may name two columns or one. If the input does not have the two, it is tried as one.
    """
    read = inputs.read_folder if is_folder(arguments) else inputs.read_file
    try:
        return plan, read(arguments, plan)
    except InputError:
        unsplit_plan = plan_from_flags(arguments, split_groupings=False)
        can_read_again = is_folder(arguments) or os.path.isfile(os.path.expanduser(arguments.file))
        if can_read_again and unsplit_plan.columns != plan.columns:
            with suppress(InputError):
                return unsplit_plan, read(arguments, unsplit_plan)
        raise


def _prepare(arguments: Namespace, plan: AnalysisPlan, in_use: AnyFrame, stack: ExitStack) -> inputs.InputTables:
    """Read what --matched needs, and open a folder's cluster, which stays open for as long as `stack` does."""
    all_columns = None
    if arguments.matched is not None:
        all_columns = exports.read_all_columns(arguments, in_use)
        exports.check_added_names(all_columns.names, arguments.matched_prefix or "", has_sets=plan.makes_sets)
    if is_folder(arguments):
        stack.enter_context(open_cluster(arguments.scheduler, arguments.threads))
        stack.enter_context(inputs.refusing_damage(arguments.file))
    return inputs.InputTables(in_use=in_use, all_columns=all_columns)


def _impute_and_analyse(
    arguments: Namespace,
    plan: AnalysisPlan,
    table: pd.DataFrame,
    running: RunOptions,
    held_warnings: Sequence[Diagnostic],
) -> tuple[Results, Design | None]:
    """The pooled results; and the design of the first imputed table, if an output will describe it."""
    with open_executor(arguments.scheduler, arguments.threads) as executor:
        imputed_tables = impute_table(plan, table, arguments.imputations, arguments.seed or 0, running)
        reading_and_imputing_warnings = list(held_warnings)
        results = analyse_and_pool(plan, imputed_tables, arguments.test or "D1", executor, running)
    design = None
    if arguments.report is not None or arguments.balance:
        _, design = analyse_table(plan, imputed_tables[0], running)
    notes = [] if plan.estimate.clusters is None else [_CLUSTERS_IGNORED]
    return _annotated(results, notes=notes, warnings=reading_and_imputing_warnings), design


def _annotated(results: Results, *, notes: Sequence[Diagnostic], warnings: Sequence[Diagnostic]) -> Results:
    """The results with what came up before the analysis. What the analysis itself warned of, they already hold."""
    if isinstance(results, dict):
        return {outcome: result.annotated(notes=notes, warnings=warnings) for outcome, result in results.items()}
    return results.annotated(notes=notes, warnings=warnings)
