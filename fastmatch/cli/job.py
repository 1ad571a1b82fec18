"""The steps of `fastmatch estimate`: check, read, analyse, write."""

import contextlib
import json
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

from fastmatch import InputError, Matching, Weighting, impute, pool
from fastmatch.cli import console, exports
from fastmatch.cli.answer import analyse
from fastmatch.cli.arms import find_arm
from fastmatch.cli.inputs import read_file, read_folder, refusing_damage
from fastmatch.cli.pooled import analyse_each, open_executor
from fastmatch.cli.question import Question, is_folder, read_question
from fastmatch.distributed.cluster import dask_client
from fastmatch.files.write import check_outputs, replacing
from fastmatch.reporting.page import require_report_packages
from fastmatch.running import RunOptions


class Answer(NamedTuple):
    text: str
    warnings: list[str]


def answer(arguments: Namespace, early: list[str]) -> Answer:
    """What to print, once the files asked for are written. `early` gathers the warnings of reading and imputing."""
    question, running = read_question(arguments), RunOptions(arguments.threads, arguments.progress)
    _check_output(arguments)
    with contextlib.ExitStack() as stack:
        stack.enter_context(console.held_warnings(early))
        whole, notes = None, []
        if is_folder(arguments):
            table = read_folder(arguments, question)
            stack.enter_context(dask_client(arguments.scheduler, arguments.threads))
            stack.enter_context(refusing_damage(arguments.file))
        else:
            table = read_file(arguments, question)
            whole = None if arguments.matched is None else exports.every_column(arguments, table)
        if arguments.matched is not None:
            exports.check_names(arguments, (table if whole is None else whole).columns)
        baseline = _baseline(arguments.baseline, table[question.treatment])
        result: Any
        design: Matching | Weighting | None
        if arguments.imputations is None:
            before = list(early)  # the analysis keeps its own warnings
            result, design = analyse(question, table, **vars(running))
        else:
            executor = stack.enter_context(open_executor(arguments.scheduler, arguments.threads))
            tables = impute(
                table, question.treatment, columns=_imputed_columns(question, table),
                imputations=arguments.imputations, seed=arguments.seed or 0, **vars(running),
            )  # fmt: skip
            before = list(early)
            result = pool(analyse_each(question, tables, executor, running), test=arguments.test or "D1")
            if "clusters" in question.estimator:
                notes = ["The imputations treat units as independent, whatever their cluster."]
            described = arguments.report is not None or arguments.balance
            design = analyse(question, tables[0], **vars(running))[1] if described else None
        if isinstance(result, dict):
            result = {name: own.annotated(notes=notes, warnings=before) for name, own in result.items()}
        else:
            result = result.annotated(notes=notes, warnings=before)
        text = _json(result) if arguments.json else _text(arguments, result, design, baseline)
        if design is not None:
            _write_files(arguments, result, design, baseline, (table, whole))
    return Answer(text, [message for own in _each(result) for message in own.warnings])


def _check_output(arguments: Namespace) -> None:
    in_text_only = arguments.json and arguments.report is None
    for flag, needless, reason in (
        ("baseline", in_text_only, "applies to text and --report, and --json holds every arm's mean"),
        ("sensitivity", arguments.json, "applies to text. --report always has E-values, and --json all they need"),
        ("balance", arguments.json, "applies to text. --report always has Table 1"),
        ("balance_extra", not arguments.balance and arguments.report is None, "applies to --balance and --report only"),
        ("matched", arguments.imputations, "does not apply to --imputations, where each table has its own weights"),
        ("matched_prefix", arguments.matched is None, "applies to --matched only"),
    ):
        if needless and getattr(arguments, flag) not in (None, False):
            raise InputError(f"--{flag.replace('_', '-')} {reason}. Leave it out.")
    check_outputs([arguments.pairs, arguments.matched, arguments.report], [arguments.file])
    if arguments.matched is not None:
        exports.check_matched(arguments)
    if arguments.report is not None:
        require_report_packages()


def _imputed_columns(question: Question, table: Any) -> list[str]:
    """Not a column that is only shown, which must move no estimate; nor the clusters, which are only names."""
    others = {name: value for name, value in question.estimator.items() if name != "clusters"}
    left_out = set(question.columns).difference(replace(question, estimator=others).analysed)
    return [name for name in table.columns if name not in left_out]


def _baseline(typed: str | None, treatment: Any) -> Any:
    try:
        return None if typed is None else find_arm(typed, treatment)
    except InputError as error:
        raise InputError(str(error).replace("--reference", "--baseline", 1)) from None


def _each(result: Any) -> list[Any]:
    return list(result.values()) if isinstance(result, dict) else [result]


def _json(result: Any) -> str:
    """Several outcomes are one object, from each name to what that outcome alone would print."""
    if isinstance(result, dict):
        return json.dumps({name: json.loads(own.to_json()) for name, own in result.items()})
    return str(result.to_json())


def _text(arguments: Namespace, result: Any, design: Any, baseline: Any) -> str:
    parts = [str(own.summary(baseline=baseline, sensitivity=arguments.sensitivity)) for own in _each(result)]
    if arguments.balance:
        first = "" if arguments.imputations is None else "In the first imputed table:\n"
        parts.append(f"{first}{design.balance(extra=arguments.balance_extra).by_arm}")
    return "\n\n\n".join(parts)


def _write_files(
    arguments: Namespace, result: Any, design: Matching | Weighting, baseline: Any, tables: tuple[Any, Any]
) -> None:
    """None is moved into place until all are written, so that a failure of one leaves none."""
    with contextlib.ExitStack() as stack:
        if arguments.report is not None:
            shown = {"source": arguments.file, "command": arguments.command_line, "extra": arguments.balance_extra}
            page = design.report(result, baseline=baseline, **shown)
            stack.enter_context(replacing(arguments.report)).write_bytes(page.encode(errors="backslashreplace"))
        if arguments.matched is not None:
            path = stack.enter_context(replacing(arguments.matched))
            exports.write_matched(design, tables[0], tables[1], arguments.matched_prefix or "", path)
        if arguments.pairs is not None:
            assert isinstance(design, Matching)
            exports.write_pairs(design.pairs(), arguments.pairs)
