"""The stored form of a Survival: its curves, its log hazards, and the risks and means that were asked of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastmatch.results.codec.document import Kind, checked_format, from_text, to_text
from fastmatch.results.codec.effects import decode_effects, encode_effects
from fastmatch.results.codec.fields import Fields, codes_field, require
from fastmatch.results.codec.subgroups import decode_subgroups, encode_subgroups
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.answers import Answer, Question
from fastmatch.results.survival.curves import INFINITE_DF, ArmCurve, Curves
from fastmatch.results.survival.endpoint import MEAN, RISK, Endpoint
from fastmatch.results.survival.sources import TIE_RULES, FollowUp

SURVIVAL = Kind("Survival", newest_format=1, subject="This Survival is")


class StoredSurvival(NamedTuple):
    """All that a Survival keeps without its rows."""

    follow_up: FollowUp
    curves: Curves
    log_hazards: dict[str, Effects | str]  # by the rule for ties: the log hazards, or why there are none
    answers: Sequence[Answer]


def write_survival(survival: StoredSurvival) -> str:
    follow_up = survival.follow_up
    log_hazards = {
        ties: fit if isinstance(fit, str) else _encode_result(fit) for ties, fit in survival.log_hazards.items()
    }
    record = {
        "format": SURVIVAL.newest_format,
        "kind": SURVIVAL.name,
        **follow_up.endpoint._asdict(),
        "counts": follow_up.counts,
        "warnings": follow_up.warnings,
        "record": _encode_result(survival.curves.record),
        "ticks": survival.curves.ticks,
        "curves": [_encode_curve(curve) for curve in survival.curves.arms],
        "log_hazards": log_hazards,
        "results": [{**question._asdict(), "result": _encode_result(result)} for question, result in survival.answers],
        **codes_field("warning_codes", follow_up.warnings),
    }
    return to_text(record)


def _encode_result(result: Effects | Subgroups) -> dict[str, object]:
    if isinstance(result, Subgroups):
        return encode_subgroups(result._stored())
    return encode_effects(result._stored())


def _encode_curve(curve: ArmCurve) -> dict[str, object]:
    return curve._replace(df=np.minimum(curve.df, INFINITE_DF))._asdict()


def read_survival(text: str | bytes) -> StoredSurvival:
    return from_text(text, SURVIVAL, _decode_survival)


def _decode_survival(fields: Fields) -> StoredSurvival:
    checked_format(fields, SURVIVAL)
    curves = Curves(
        arms=[_decode_curve(curve) for curve in fields.nested_list("curves")],
        ticks=fields.numbers("ticks"),
        record=_decode_effects(fields.nested("record")),
    )
    arms = curves.record.arms
    require(len(curves.arms) == len(arms), "curves")
    require(curves.ticks.min() >= 0, "ticks")
    endpoint = Endpoint(
        time=fields.value("time", str),
        unit=fields.nullable("unit", str),
        event=fields.value("event", str),
        competing=fields.value("competing", bool),
    )
    follow_up = FollowUp(
        endpoint=endpoint,
        arms=arms,
        counts=fields.counts("counts", (len(arms), 3)),
        warnings=fields.diagnostics("warnings", "warning_codes"),
    )
    log_hazards = {ties: _decode_log_hazards(fields.nested("log_hazards"), ties) for ties in TIE_RULES}
    answers = [_decode_answer(answer) for answer in fields.nested_list("results")]
    return StoredSurvival(follow_up, curves, log_hazards, answers)


def _decode_effects(fields: Fields) -> Effects:
    return Effects._from_stored(decode_effects(fields))


def _decode_curve(fields: Fields) -> ArmCurve:
    time = fields.numbers("time")
    curve = ArmCurve(
        time=time,
        incidence=fields.numbers("incidence", time.shape),
        std_error=fields.numbers("std_error", time.shape),
        df=fields.numbers("df", time.shape),
        at_risk=fields.counts("at_risk", time.shape),
    )
    require(time[0] >= 0 and (np.diff(time) > 0).all(), "time")
    require(curve.incidence.min() >= 0 and curve.incidence.max() <= 1, "incidence")
    require(curve.std_error.min() >= 0, "std_error")
    require(curve.df.min() > 0, "df")
    return curve


def _decode_log_hazards(fields: Fields, ties: str) -> Effects | str:
    if fields.holds(ties, str):
        return fields.value(ties, str)
    return _decode_effects(fields.nested(ties))


def _decode_answer(fields: Fields) -> Answer:
    question = Question(
        quantity=fields.value("quantity", str),
        horizon=float(fields.value("horizon", int, float)),
        options=fields.value("options", dict),
    )
    require(question.quantity in (RISK, MEAN), "quantity")
    if "by" in question.options:
        return Answer(question, Subgroups._from_stored(decode_subgroups(fields.nested("result"))))
    return Answer(question, _decode_effects(fields.nested("result")))
