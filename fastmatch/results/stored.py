"""Results as JSON. Text written in any format version must stay readable."""

import json
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.errors import InputError
from fastmatch.results.contrasts import same_arms, same_label
from fastmatch.results.record import Analysis
from fastmatch.results.rubin import Imputations

FORMAT = 2
_LABEL = (str, int, float, bool)
_SINCE_2 = {"model": None, "population": None, "df": None}
_OPTIONS_SINCE_2 = ("sampling_weights", "clusters", "outcome_covariates", "trim", "by", "cross_fit")

Parts = tuple[tuple[Label, ...], Array, Array, Analysis, Imputations | None]
SubgroupParts = tuple[str, dict[Label, Parts], Array, Parts, Imputations | None]
_T = TypeVar("_T")


def write(parts: Parts) -> str:
    return dumps(as_record(parts))


def as_record(parts: Parts) -> dict[str, Any]:
    arms, means, covariance, analysis, imputations = parts
    record = {"format": FORMAT, "arms": arms, "means": means, "covariance": covariance, **asdict(analysis)}
    record["imputations"] = None if imputations is None else asdict(imputations)
    for name in ("outcome_spread", "rank_sums"):  # any format may hold them: a reader that skips them misreads nothing
        if record[name] is None:
            del record[name]
    if all(record[name] is None for name in _SINCE_2) and not _has_newer_options(analysis.options):
        # So that older versions can read it too.
        record = {name: value for name, value in record.items() if name not in _SINCE_2} | {"format": 1}
    return record


def _has_newer_options(options: dict[str, Any]) -> bool:
    """Whether a reader of format 1 would describe another analysis than this."""
    return (
        any(options.get(name) for name in _OPTIONS_SINCE_2)
        or options.get("replace") is False
        or isinstance(options.get("caliper"), dict)
    )


def dumps(record: dict[str, Any]) -> str:
    try:
        return json.dumps(record, allow_nan=False, default=_plain)
    except ValueError as error:
        raise InputError("JSON cannot hold an arm, option or estimate that is infinite or not a number.") from error


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not a JSON value")


def read(text: str | bytes) -> Parts:
    return _read(text, "Effects", _parts)


def read_subgroups(text: str | bytes) -> SubgroupParts:
    return _read(text, "Subgroups", _subgroup_parts)


def _read(text: str | bytes, kind: str, parts: Callable[[dict[str, Any]], _T]) -> _T:
    try:
        record = json.loads(text, parse_constant=_refuse_constant)
        version = _field(record, "format", int)
        if version <= FORMAT:
            if (found := record.get("kind", "Effects")) != kind:
                raise ValueError(f"it is that of {found}.to_json()")
            return parts(record)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"This is not the text of {kind}.to_json(): {error}.") from error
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
    _require(1 <= _field(record, "format", int) <= FORMAT, "format")
    record = {"outcome_spread": None} | (_SINCE_2 if record["format"] == 1 else {}) | record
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
        outcome_spread=_field(record, "outcome_spread", int, float, type(None)),
        rank_sums=_numbers(record, "rank_sums", (count, count, 2)).tolist() if "rank_sums" in record else None,
    )
    _require(analysis.rank_sums is None or np.min(analysis.rank_sums) >= 0, "rank_sums")
    _require(analysis.outcome_spread is None or 0 <= analysis.outcome_spread < np.inf, "outcome_spread")
    _require(analysis.df is None or analysis.df > 0, "df")
    _require(analysis.reference is None or any(same_label(arm, analysis.reference) for arm in arms), "reference")
    _require(len(analysis.arm_sizes) == count, "arm_sizes")
    _require(all(type(units) is int for units in analysis.dropped.values()), "dropped")
    _require(analysis.outcome_kind in ("binary", "nonnegative", "real"), "outcome_kind")
    pooled = _field(record, "imputations", dict, type(None))
    return arms, means, covariance, analysis, None if pooled is None else _imputations(pooled, count)


def _subgroup_parts(record: dict[str, Any]) -> SubgroupParts:
    levels, overall = _items(record, "levels", *_LABEL), _parts(_field(record, "overall", dict))
    effects = [_parts(each) for each in _items(record, "effects", dict)]
    _require(len(set(levels)) == len(levels) > 0, "levels")
    _require(len(effects) == len(levels) and all(same_arms(each[0], overall[0]) for each in effects), "effects")
    count, pooled = len(levels) * len(overall[0]), _field(record, "imputations", dict, type(None))
    return (
        _field(record, "by", str),
        dict(zip(levels, effects, strict=True)),
        _covariances(record, "covariance", (count, count)),
        overall,
        None if pooled is None else _imputations(pooled, count),
    )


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
