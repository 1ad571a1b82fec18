"""Covariates written as a formula."""

import math
from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.limits import check_width
from fastmatch.tables.census import Survey
from fastmatch.tables.columns import Column, as_codes, label_order
from fastmatch.tables.spelling import check_text


def is_formula(covariates: Any) -> bool:
    return isinstance(covariates, str) and covariates.lstrip().startswith("~")


def _refusal(text: str, error: Exception) -> InputError:
    return InputError(f"The formula {text!r} cannot be used: {(str(error).splitlines() or [''])[0]}")


def _terms(text: str) -> Any:
    from formulaic import Formula

    try:
        return Formula(text.lstrip()[1:])
    except Exception as error:  # formulaic passes on whatever Python's parser raises
        raise _refusal(text, error) from error


def _variables(factor: Any) -> list[str]:
    """The names in a factor that are not called, imported or attributes."""
    import ast
    import re

    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = r"`([^`]*)`|Q\(['\"](.*?)['\"]\)"
    nodes = list(ast.walk(ast.parse(re.sub(quoted, "0", factor.expr))))
    used = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    calls = [node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C"]
    used |= {id(coding) for call in calls for coding in call.args[1:]}
    used |= {
        id(node.value)
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in TRANSFORMS
    }
    names = [node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in used]
    return names + [one or other for one, other in re.findall(quoted, factor.expr)]


def formula_columns(text: str) -> list[str]:
    """The data columns that a formula reads."""
    terms = _terms(text)
    try:
        return list(dict.fromkeys(name for term in terms for factor in term.factors for name in _variables(factor)))
    except (AttributeError, SyntaxError, TypeError) as error:
        raise _refusal(text, ValueError("write only the covariates, as in '~ age + C(site)'.")) from error


def evaluate(text: str, columns: list[Column], found: Survey, arms: int) -> tuple[Array, list[str]]:
    """The matrix and its column names. No value in `columns` is missing."""
    import pandas as pd

    terms, frame = _terms(text), {}
    factors = [factor for term in terms for factor in term.factors]
    as_categories = {name for factor in factors if factor.expr.startswith("C(") for name in _variables(factor)}
    for column in columns:
        if column.levels is None:  # narrow integers would overflow in a power
            whole = column.name in as_categories and column.values.dtype.kind != "f"
            frame[column.name] = pd.Series(column.values.astype(np.int64 if whole else np.float64))
            continue
        if not column.declared and column.name not in as_categories:
            check_text(column.name, found.levels[column.name].found)
        codes, labels = as_codes(column)
        series = pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object)))
        order = labels if column.ordered else sorted(labels, key=label_order)
        frame[column.name] = series.cat.reorder_categories(pd.Index(order, dtype=object))

    def width(factor: Any) -> int:
        names = _variables(factor)
        plain = len(names) == 1 and (
            factor.expr == names[0] or factor.expr.startswith((f"C({names[0]})", f"C({names[0]},"))
        )
        return int(frame[names[0]].nunique()) if plain and (factor.expr != names[0] or names[0] in found.levels) else 1

    for factor in factors:
        if width(factor) > max(20, len(columns[0].values) / 2):
            raise InputError(f"{factor.expr!r} has a different level in most rows, like an identifier. Leave it out.")
    remedy = "Use fewer terms, or merge rare levels."
    check_width(sum(math.prod(map(width, term.factors)) for term in terms) - 1, arms, "The formula makes", remedy)
    try:
        matrix = terms.get_model_matrix(pd.DataFrame(frame), context={}, na_action="ignore")
        matrix = matrix.drop(columns="Intercept", errors="ignore")
        values = np.ascontiguousarray(matrix.to_numpy(np.float64))
    except Exception as error:  # the formula is the user's code
        raise _refusal(text, error) from error
    if not values.shape[1]:
        raise InputError(f"The formula {text!r} gives no covariates. Name at least one that varies.")
    check_width(values.shape[1], arms, "The formula makes", remedy)
    return values, [str(name) for name in matrix.columns]
