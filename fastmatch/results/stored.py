"""Effects as JSON. Text written in any format version must stay readable."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError
from fastmatch.results.contrasts import same_label
from fastmatch.results.record import Analysis
from fastmatch.results.rubin import Imputations

FORMAT = 2
_LABEL = (str, int, float, bool)
_SINCE_2 = {"model": None, "population": None, "df": None}

Parts = tuple[tuple[Label, ...], Array, Array, Analysis, Imputations | None]


def write(parts: Parts) -> str:
    arms, means, covariance, analysis, imputations = parts
    record = {"format": FORMAT, "arms": arms, "means": means, "covariance": covariance, **asdict(analysis)}
    record["imputations"] = None if imputations is None else asdict(imputations)
    if all(record[name] is None for name in _SINCE_2):  # so that older versions can read it too
        record = {name: value for name, value in record.items() if name not in _SINCE_2} | {"format": 1}
    try:
        return json.dumps(record, allow_nan=False, default=_plain)
    except ValueError as error:
        raise InputError("JSON cannot hold an arm, option or estimate that is infinite or not a number.") from error


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not a JSON value")


def read(text: str | bytes) -> Parts:
    try:
        record = json.loads(text, parse_constant=_refuse_constant)
        version = _field(record, "format", int)
        if version <= FORMAT:
            return _parts(record if version > 1 else _SINCE_2 | record)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"This is not the text of Effects.to_json(): {error}.") from error
    raise InputError(
        f"These effects are in format {version}, and this version reads up to {FORMAT}. Upgrade fastmatch."
    )


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it holds {name}")


def _require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"{name!r} is missing or invalid")


def _field(record: Any, name: str, *types: type) -> Any:
    _require(isinstance(record, dict) and name in record and type(record[name]) in types, name)
    return record[name]


def _items(record: Any, name: str, *types: type) -> tuple[Any, ...]:
    items = tuple(_field(record, name, list))
    _require(all(type(item) in types for item in items), name)
    return items


def _numbers(record: Any, name: str, shape: tuple[int, ...]) -> Array:
    cells = np.array(_field(record, name, list), dtype=object)
    _require(cells.shape == shape and all(type(cell) in (int, float) for cell in cells.flat), name)
    numbers = cells.astype(float)
    _require(np.isfinite(numbers).all(), name)
    return numbers


def _covariances(record: Any, name: str, shape: tuple[int, ...]) -> Array:
    matrices = _numbers(record, name, shape)
    slack = 1e-8 * np.abs(matrices).max()
    _require(np.abs(matrices - matrices.swapaxes(-1, -2)).max() <= slack, name)
    _require(np.linalg.eigvalsh(matrices).min() >= -slack, name)
    return matrices


def _parts(record: dict[str, Any]) -> Parts:
    _require(record["format"] >= 1, "format")
    arms = _items(record, "arms", *_LABEL)
    count = len(arms)
    _require(count >= 2 and len({(type(arm) is bool, arm) for arm in arms}) == count, "arms")
    means, covariance = _numbers(record, "means", (count,)), _covariances(record, "covariance", (count, count))
    analysis = Analysis(
        outcome=_field(record, "outcome", str),
        treatment=_field(record, "treatment", str),
        covariates=_items(record, "covariates", str),
        reference=_field(record, "reference", *_LABEL, type(None)),
        estimator=_field(record, "estimator", str),
        options=_field(record, "options", dict),
        rows=_field(record, "rows", int),
        arm_sizes=_items(record, "arm_sizes", int),
        targets=_field(record, "targets", int),
        dropped=_field(record, "dropped", dict),
        outcome_kind=_field(record, "outcome_kind", str),
        notes=_items(record, "notes", str),
        warnings=_items(record, "warnings", str),
        model=_field(record, "model", str, type(None)),
        population=_field(record, "population", str, type(None)),
        df=_field(record, "df", int, float, type(None)),
    )
    _require(analysis.df is None or analysis.df > 0, "df")
    _require(analysis.reference is None or any(same_label(arm, analysis.reference) for arm in arms), "reference")
    _require(len(analysis.arm_sizes) == count, "arm_sizes")
    _require(all(type(units) is int for units in analysis.dropped.values()), "dropped")
    _require(analysis.outcome_kind in ("binary", "nonnegative", "real"), "outcome_kind")
    pooled = _field(record, "imputations", dict, type(None))
    return arms, means, covariance, analysis, None if pooled is None else _imputations(pooled, count)


def _imputations(record: dict[str, Any], arms: int) -> Imputations:
    tables = len(_field(record, "means", list))
    _require(tables >= 2, "imputations")
    _require(_field(record, "test", str) in ("D1", "D2"), "test")
    return Imputations(
        _numbers(record, "means", (tables, arms)),
        _covariances(record, "covariances", (tables, arms, arms)),
        record["test"],
        _field(record, "counts_differ", bool),
    )
