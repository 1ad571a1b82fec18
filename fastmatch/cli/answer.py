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
    outcome = question.outcomes if len(question.outcomes) > 1 else question.outcomes[0]
    return design.estimate(outcome, **question.estimator), design
