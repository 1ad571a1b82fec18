"""Answers a question on one table, through the public interface."""

from typing import Any

import fastmatch as fm
from fastmatch.cli.arms import find_arm
from fastmatch.cli.question import Question


def analyse(question: Question, table: Any, **running: Any) -> tuple[Any, fm.Matching | fm.Weighting]:
    """`running` holds the options `threads` and `progress`."""
    reference = None if question.reference is None else find_arm(question.reference, table[question.treatment])
    design = (fm.weight if question.weighting else fm.match)(
        question.treatment, question.covariates,
        data=table, reference=reference, reserved=question.reserved, **question.design, **running,
    )  # fmt: skip
    if "strata" in question.design and len(design.arms) == 2:
        raise fm.InputError("--strata does not apply to two arms, which leave no score to stratify on. Leave it out.")
    if question.survival is not None:
        options = dict(question.estimator)
        survival = design.survival(*question.outcomes, clusters=options.pop("clusters", None), **question.survival)
        if options["correction"] == (None if question.weighting else "auto"):
            del options["correction"]  # so that the stored result answers a plain risk(at)
        for time in question.at:  # it keeps each result, to print and to store
            survival.risk(time, **options)
            survival.restricted_mean(time, **options)
        return survival, design
    outcome = question.outcomes if len(question.outcomes) > 1 else question.outcomes[0]
    return design.estimate(outcome, **question.estimator), design
