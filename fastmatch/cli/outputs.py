"""What `fastmatch estimate` gives: the text or JSON to print, and the files of --report, --matched and --pairs."""

import json
from argparse import Namespace
from contextlib import ExitStack

from fastmatch import Matching
from fastmatch.arrays import Label
from fastmatch.cli import exports
from fastmatch.cli.analyse_table import Design, Result, Results
from fastmatch.cli.inputs import InputTables
from fastmatch.files.write import check_outputs, replacing
from fastmatch.reporting.page import require_report_packages


def check_destinations(arguments: Namespace) -> None:
    """Refuse a file that could not be written, before the work of the analysis is spent."""
    check_outputs([arguments.pairs, arguments.matched, arguments.report], [arguments.file])
    if arguments.matched is not None:
        exports.check_matched_paths(source=arguments.file, destination=arguments.matched)
    if arguments.report is not None:
        require_report_packages()


def each_outcome(results: Results) -> list[Result]:
    return list(results.values()) if isinstance(results, dict) else [results]


def as_json(results: Results) -> str:
    """The result's JSON. Several outcomes make one object, from each name to what that outcome alone would print."""
    if isinstance(results, dict):
        return json.dumps({outcome: json.loads(result.to_json()) for outcome, result in results.items()})
    return results.to_json()


def as_text(arguments: Namespace, results: Results, design: Design | None, baseline: Label | None) -> str:
    """Each outcome's summary, and then Table 1 if --balance asks for it."""
    sensitivity = bool(arguments.sensitivity)
    parts = [str(result.summary(baseline=baseline, sensitivity=sensitivity)) for result in each_outcome(results)]
    if arguments.balance:
        assert design is not None
        heading = "" if arguments.imputations is None else "In the first imputed table:\n"
        parts.append(f"{heading}{design.balance(extra=arguments.balance_extra).by_arm}")
    return "\n\n\n".join(parts)


def write_files(
    arguments: Namespace, results: Results, design: Design, baseline: Label | None, tables: InputTables
) -> None:
    """Write the files that the flags name. None is moved into place until all are written, so a failure leaves none."""
    with ExitStack() as stack:
        if arguments.report is not None:
            page = design.report(
                results,
                source=arguments.file,
                command=arguments.command_line,
                baseline=baseline,
                extra=arguments.balance_extra,
            )
            temporary = stack.enter_context(replacing(arguments.report))
            temporary.write_bytes(page.encode(errors="backslashreplace"))  # a file's name need not be valid Unicode
        if arguments.matched is not None:
            temporary = stack.enter_context(replacing(arguments.matched))
            exports.write_matched(design, tables, arguments.matched_prefix or "", temporary)
        if arguments.pairs is not None:  # it comes last, so it can move itself into place
            assert isinstance(design, Matching)
            exports.write_pairs(design.pairs(), arguments.pairs)
