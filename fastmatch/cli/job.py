"""The steps of `fastmatch estimate`: check, read, analyse, write."""

import contextlib
from argparse import Namespace

from fastmatch import Effects, Matching, Weighting, impute, pool
from fastmatch.cli import console
from fastmatch.cli.answer import analyse
from fastmatch.cli.cluster import dask_client
from fastmatch.cli.imputed import analyse_each, open_executor
from fastmatch.cli.inputs import read_file, read_folder, refusing_damage
from fastmatch.cli.pairs_file import write_pairs
from fastmatch.cli.question import is_folder, read_question
from fastmatch.files.write import check_outputs, replacing
from fastmatch.report.page import require_report_packages
from fastmatch.running import Running


def answer(arguments: Namespace, early: list[str]) -> Effects:
    """The effects, once the files asked for are written. `early` gathers the warnings of reading and imputing."""
    question, running = read_question(arguments), Running(arguments.threads, arguments.progress)
    check_outputs([arguments.pairs, arguments.report], [arguments.file])
    if arguments.report is not None:
        require_report_packages()
    with contextlib.ExitStack() as stack:
        stack.enter_context(console.held_warnings(early))
        if is_folder(arguments):
            table = read_folder(arguments, question)
            stack.enter_context(dask_client(arguments.scheduler, arguments.threads))
            stack.enter_context(refusing_damage(arguments.file))
        else:
            table = read_file(arguments, question)
        design: Matching | Weighting | None
        if arguments.imputations is None:
            before = list(early)  # the analysis keeps its own warnings
            effects, design = analyse(question, table, **vars(running))
        else:
            executor = stack.enter_context(open_executor(arguments.scheduler, arguments.threads))
            tables = impute(table, question.treatment, imputations=arguments.imputations, seed=arguments.seed or 0)
            before = list(early)
            effects = pool(analyse_each(question, tables, executor, running), test=arguments.test or "D1")
            design = analyse(question, tables[0], **vars(running))[1] if arguments.report is not None else None
        effects = effects.annotated(warnings=before)
        if design is not None:
            _write_files(arguments, effects, design)
    return effects


def _write_files(arguments: Namespace, effects: Effects, design: Matching | Weighting) -> None:
    """The report is moved into place last, so that a failure of either file leaves neither."""
    with contextlib.ExitStack() as stack:
        if arguments.report is not None:
            page = design.report(effects, source=arguments.file, command=arguments.command_line)
            stack.enter_context(replacing(arguments.report)).write_bytes(page.encode(errors="backslashreplace"))
        if arguments.pairs is not None:
            assert isinstance(design, Matching)
            write_pairs(design.pairs(), arguments.pairs)
