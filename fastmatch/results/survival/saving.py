"""A Survival as JSON. Text written in any format version must stay readable."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.answers import TIES, About, Question, Result, Saved
from fastmatch.results.survival.endpoint import MEAN, RISK, Endpoint
from fastmatch.results.survival.traces import Trace, Traces

FORMAT = 1
_NORMAL = 1e12  # degrees of freedom that stand for infinity

Asked = Sequence[tuple[Question, Result]]


def write(about: About, traces: Traces, hazards: dict[str, Effects | str], asked: Asked) -> str:
    curves = [trace._replace(df=np.minimum(trace.df, _NORMAL))._asdict() for trace in traces.arms]
    record = {
        "format": FORMAT,
        "kind": "Survival",
        **about.endpoint._asdict(),
        "counts": about.counts,
        "warnings": about.warnings,
        "record": traces.record,
        "ticks": traces.ticks,
        "curves": curves,
        "log_hazards": hazards,
        "results": [{**question._asdict(), "result": result} for question, result in asked],
    }
    return json.dumps(record, allow_nan=False, default=_plain)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else json.loads(value.to_json())


def read(text: str | bytes) -> tuple[About, Saved, Asked]:
    try:
        record = json.loads(text)
        if (kind := record.get("kind", "Effects")) != "Survival":
            raise ValueError(f"it is that of {kind}.to_json()" if "format" in record else "it has no format")
        if record["format"] <= FORMAT:
            return _parts(record)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"This is not the text of Survival.to_json(): {problem}.") from error
    raise InputError(
        f"This Survival is in format {record['format']}, and this version reads up to {FORMAT}. Upgrade fastmatch."
    )


def _require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"{name!r} is invalid")


def _numbers(record: Any, name: str, kinds: str = "if") -> Array:
    """None of which is negative."""
    numbers = np.array(record[name])
    _require(numbers.size and numbers.dtype.kind in kinds and ((numbers >= 0) & (numbers < np.inf)).all(), name)
    return numbers


def _trace(record: Any) -> Trace:
    trace = Trace(*(_numbers(record, name, "i" if name == "at_risk" else "if") for name in Trace._fields))
    _require({column.shape for column in trace} == {(len(trace.time),)}, "curves")
    _require((np.diff(trace.time) > 0).all() and trace.incidence.max() <= 1 and trace.df.all(), "curves")
    return trace


def _effects(record: Any) -> Effects:
    return Effects.from_json(json.dumps(record))


def _asked(record: Any) -> tuple[Question, Result]:
    question = Question(record["quantity"], float(record["horizon"]), dict(record["options"]))
    _require(question.quantity in (RISK, MEAN), "quantity")
    stored = record["result"]
    return question, Subgroups.from_json(json.dumps(stored)) if "by" in question.options else _effects(stored)


def _parts(record: dict[str, Any]) -> tuple[About, Saved, Asked]:
    endpoint = Endpoint(*(record[name] for name in Endpoint._fields))
    for name, kind in Endpoint.__annotations__.items():
        _require(isinstance(record[name], kind), name)
    traces = Traces(list(map(_trace, record["curves"])), _numbers(record, "ticks"), _effects(record["record"]))
    about = About(endpoint, traces.record.arms, _numbers(record, "counts", "i"), tuple(record["warnings"]))
    _require(all(isinstance(message, str) for message in about.warnings), "warnings")
    _require(about.counts.shape == (len(about.arms), 3), "counts")
    _require(len(traces.arms) == len(about.arms), "curves")
    _require(traces.ticks.ndim == 1, "ticks")
    stored = {ties: record["log_hazards"][ties] for ties in TIES}
    hazards = {ties: own if isinstance(own, str) else _effects(own) for ties, own in stored.items()}
    asked = list(map(_asked, record["results"]))
    return about, Saved(traces, hazards, [question for question, _ in asked]), asked
